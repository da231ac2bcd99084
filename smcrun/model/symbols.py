"""Stand-ins for numbers, which write down what is done to them."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

# An operation and its operands, which are positions of earlier nodes. The operand of a leaf is a
# number: a constant's value, or which parameter, state, cell of the row or draw it is.
Node = tuple[Any, ...]
LEAVES = ("constant", "parameter", "row", "state", "normal", "uniform")

# Operations with a vector form (codegen.py), under NumPy's names.
VECTOR_OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "exp", "log", "log1p", "sqrt", "absolute"),
    *("floor", "ceil", "trunc", "rint", "less", "less_equal", "equal", "not_equal", "where"),
)
# Operations that numba compiles for one number at a time.
SCALAR_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in (
            *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinh", "cosh"),
            *("tanh", "arcsinh", "arccosh", "arctanh", "expm1", "power", "remainder"),
            *("floor_divide", "hypot", "logaddexp"),
        )
    },
    "gammaln": math.lgamma,
    "gamma": math.gamma,
    "erf": math.erf,
    "erfc": math.erfc,
}
# Operations that are written with the others.
_COMPOSITES: dict[str, Callable[..., Any]] = {
    "negative": lambda x: -1.0 * x,
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "fabs": abs,
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "isnan": lambda x: x != x,
    "isfinite": lambda x: abs(x) < math.inf,
    "isinf": lambda x: abs(x) == math.inf,
    "logical_and": lambda a, b: (a != 0) * (b != 0),
    "logical_or": lambda a, b: (a != 0) + (b != 0) > 0,
    "logical_not": lambda x: x == 0,
    "maximum": lambda a, b: np.where((a > b) | (a != a), a, b),
    "minimum": lambda a, b: np.where((a < b) | (a != a), a, b),
    "sign": lambda x: np.where(x > 0, 1.0, np.where(x < 0, -1.0, x)),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "expit": lambda x: 1.0 / (1.0 + np.exp(-x)),
    "logit": lambda p: np.log(p / (1.0 - p)),
    "ndtr": lambda x: 0.5 * x.graph.apply("erfc", x * -math.sqrt(0.5)),
    "xlogy": lambda a, b: np.where(a == 0, 0.0, a * np.log(b)),
}
_COMPOSITES |= {
    "bitwise_and": _COMPOSITES["logical_and"],
    "bitwise_or": _COMPOSITES["logical_or"],
    "invert": _COMPOSITES["logical_not"],
}
_LARGEST_REPEATED_PRODUCT = 8


class Untraceable(Exception):
    """The model does something that cannot be written down as a formula."""


class Graph:
    """The distinct operations seen so far, each after its operands."""

    def __init__(self, decide: Callable[["Symbol"], bool]) -> None:
        self.nodes: list[Node] = []
        self.decide = decide
        self._positions: dict[str, int] = {}

    def add(self, *node: Any) -> "Symbol":
        # Keyed by text, under which NaN equals itself and the two zeros differ.
        position = self._positions.setdefault(repr(node), len(self.nodes))
        if position == len(self.nodes):
            self.nodes.append(node)
        return Symbol(self, position)

    def symbol(self, value: Any) -> "Symbol":
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, Symbol):
            return value
        if isinstance(value, Real | np.bool_):
            return self.add("constant", float(value))
        raise Untraceable(f"it uses a {type(value).__name__} where one number is needed")

    def apply(self, name: str, *operands: Any) -> Any:
        if any(np.ndim(operand) for operand in operands):
            each = np.frompyfunc(lambda *items: self.apply(name, *items), len(operands), 1)
            return each(*(np.asarray(operand, dtype=object) for operand in operands))
        symbols = [self.symbol(operand) for operand in operands]
        if name in _COMPOSITES:
            return _COMPOSITES[name](*symbols)
        if name == "power" and (exponent := self.nodes[symbols[1].position])[0] == "constant":
            return self._constant_power(symbols[0], exponent[1])
        if name not in VECTOR_OPERATIONS and name not in SCALAR_OPERATIONS:
            raise Untraceable(f"'{name}' has no compiled form")
        return self.add(name, *(symbol.position for symbol in symbols))

    def _constant_power(self, base: "Symbol", exponent: float) -> Any:
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if not exponent.is_integer():
            return self.apply("exp", exponent * self.apply("log", base))
        if not 0 < abs(exponent) <= _LARGEST_REPEATED_PRODUCT:
            return self.add("power", base.position, self.symbol(exponent).position)
        product = math.prod([base] * (int(abs(exponent)) - 1), start=base)
        return product if exponent > 0 else 1.0 / product


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """One number of one particle. Operators and NumPy's functions add to the graph."""

    shape = ()
    ndim = 0

    def __init__(self, graph: Graph, position: int) -> None:
        self.graph = graph
        self.position = position

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # `x += 1` names x as the output, and must give a new symbol as it would a new float.
        (target,) = options.pop("out", (self,))
        if method != "__call__" or options:
            raise Untraceable(f"this use of '{ufunc.__name__}' has no compiled form")
        result = self.graph.apply(ufunc.__name__, *inputs)
        if isinstance(target, np.ndarray):
            target[...] = result
            return target
        return result

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        if function in (np.ndim, np.shape):
            return getattr(self, function.__name__)
        if function is np.where and len(inputs) == 3:
            return self.graph.apply("where", *inputs)
        if function is np.clip and len(inputs) == 3 and not options:
            value, low, high = inputs
            value = value if low is None else self.graph.apply("maximum", value, low)
            return value if high is None else self.graph.apply("minimum", value, high)
        raise Untraceable(f"'{function.__name__}' has no compiled form")

    def __getattr__(self, name: str) -> Any:
        # On an array of symbols, np.exp calls each one's method `exp`.
        if name in VECTOR_OPERATIONS or name in SCALAR_OPERATIONS or name in _COMPOSITES:
            return lambda *others: self.graph.apply(name, self, *others)
        raise AttributeError(f"a number has no attribute '{name}'")

    def __bool__(self) -> bool:
        return self.graph.decide(self)

    def __float__(self) -> float:
        raise Untraceable("it needs the value itself, as float() and scipy.stats do")

    def __index__(self) -> int:
        raise Untraceable("it uses a value as an index or a count")
