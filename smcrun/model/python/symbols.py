"""Stand-ins for numbers, which write down what is done to them as nodes of the graph."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from smcrun.model import graph
from smcrun.model.graph import Node, equal, log, where

# From the name of a function of NumPy or scipy.special to its name in the table of operations.
_NAMES = {
    **{
        name: name
        for name in (
            *("add", "subtract", "multiply", "divide", "negative", "square", "sqrt", "cbrt"),
            *("remainder", "fmod", "floor_divide", "floor", "ceil", "sign", "hypot"),
            *("less", "less_equal", "equal", "not_equal", "minimum", "maximum"),
            *("exp", "expm1", "log", "log1p", "logaddexp", "logit"),
            *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
            *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
            *("erf", "erfc", "j0", "j1", "i0", "i1"),
        )
    },
    **dict.fromkeys(["absolute", "fabs"], "abs"),
    **dict.fromkeys(["logical_and", "bitwise_and"], "and"),
    **dict.fromkeys(["logical_or", "bitwise_or"], "or"),
    **dict.fromkeys(["logical_not", "invert"], "not"),
    "rint": "round",
    "expit": "logistic",
    "gamma": "gamma_function",
    "gammaln": "lgamma",
    "psi": "digamma",
    "ndtr": "normal_cdf",
    "log_ndtr": "log_normal_cdf",
}


def _power(base: Node, exponent: Node) -> Node:
    # The table multiplies out whole and half powers, and leaves the rest to the C library, which
    # takes one particle at a time.
    is_fraction = exponent.op == "number" and exponent.attribute % 0.5 > 0
    return graph.exp(exponent * log(base)) if is_fraction else base**exponent


# Every function that can be traced, as a function of nodes.
FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{name: partial(graph.apply, op) for name, op in _NAMES.items()},
    "where": where,
    "power": _power,
    "positive": lambda x: x,
    "reciprocal": lambda x: 1 / x,
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "isnan": lambda x: graph.apply("not_equal", x, x),
    "isfinite": lambda x: abs(x) < math.inf,
    "isinf": lambda x: equal(abs(x), math.inf),
    "trunc": lambda x: where(x < 0, graph.apply("ceil", x), graph.apply("floor", x)),
    "xlogy": lambda a, b: where(equal(a, 0), 0, a * log(b)),
    # The table leaves these two to the C library as well.
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
}


class Untraceable(Exception):
    """The model does something that cannot be written down as a formula."""


class Recorder:
    """Makes the symbols of one trace. `decide` answers an `if` on a node."""

    def __init__(self, decide: Callable[[Node], bool]) -> None:
        self.decide = decide
        # The keys are the nodes that symbols have stood for, in the order of their first use.
        self.seen: dict[Node, None] = {}

    def symbol(self, node: Node) -> "Symbol":
        self.seen[node] = None
        return Symbol(self, node)

    def apply(self, name: str, *operands: Any) -> Any:
        """One of FUNCTIONS, of symbols, numbers, or arrays of them."""
        if any(np.ndim(operand) for operand in operands):
            each = np.frompyfunc(lambda *items: self.apply(name, *items), len(operands), 1)
            return each(*(np.asarray(operand, dtype=object) for operand in operands))
        nodes = [node_of(operand) for operand in operands]
        if name not in FUNCTIONS:
            raise Untraceable(f"'{name}' has no compiled form")
        return self.symbol(FUNCTIONS[name](*nodes))


def node_of(value: Any) -> Node:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, Real | np.bool_):
        return graph.as_node(float(value))
    raise Untraceable(f"it uses a {type(value).__name__} where one number is needed")


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """One number of one particle. Operators and NumPy's functions add to the graph."""

    shape = ()
    ndim = 0

    def __init__(self, recorder: Recorder, node: Node) -> None:
        self.recorder = recorder
        self.node = node

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # `x += 1` names x as the output, and must give a new symbol as it would a new float.
        (target,) = options.pop("out", (self,))
        if method != "__call__" or options:
            raise Untraceable(f"this use of '{ufunc.__name__}' has no compiled form")
        result = self.recorder.apply(ufunc.__name__, *inputs)
        if isinstance(target, np.ndarray):
            target[...] = result
            return target
        return result

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        if function in (np.ndim, np.shape):
            return getattr(self, function.__name__)
        if function is np.where and len(inputs) == 3:
            return self.recorder.apply("where", *inputs)
        if function is np.clip and len(inputs) == 3 and not options:
            value, low, high = inputs
            value = value if low is None else self.recorder.apply("maximum", value, low)
            return value if high is None else self.recorder.apply("minimum", value, high)
        raise Untraceable(f"'{function.__name__}' has no compiled form")

    def __getattr__(self, name: str) -> Any:
        # On an array of symbols, np.exp calls each one's method `exp`.
        if name in FUNCTIONS:
            return lambda *others: self.recorder.apply(name, self, *others)
        raise AttributeError(f"a number has no attribute '{name}'")

    def __bool__(self) -> bool:
        return self.recorder.decide(self.node)

    def __float__(self) -> float:
        raise Untraceable("it needs the value itself, as float() and scipy.stats do")

    def __index__(self) -> int:
        raise Untraceable("it uses a value as an index or a count")
