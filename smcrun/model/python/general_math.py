"""Lets a model that is written with `math` take symbols and arrays, as NumPy does by itself."""

import copy
import inspect
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from smcrun.model.python.symbols import Symbol

_ROUNDING = ("floor", "ceil", "trunc")
# From a name in `math` to the same function's name in NumPy or scipy.special.
_NAMES = {
    **{name: name for name in ("exp", "log", "log1p", "log2", "log10", "sqrt", "fabs", *_ROUNDING)},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "expm1", "hypot")},
    **{name: name for name in ("erf", "erfc", "gamma", "isnan", "isinf", "isfinite")},
    **{name: f"arc{name[1:]}" for name in ("asin", "acos", "atan", "atan2")},
    "lgamma": "gammaln",
    "pow": "power",
}


def _general(name: str) -> Callable[..., Any]:
    # NumPy's functions give NaN where those of `math` raise, as compiled code does.
    kinds = np.ndarray if name in _ROUNDING else (np.ndarray, np.floating)

    def function(*values: Any) -> Any:
        if name == "log" and len(values) == 2:
            return function(values[0]) / function(values[1])
        for value in values:
            if isinstance(value, Symbol):
                return value.recorder.apply(_NAMES[name], *values)
        if not any(isinstance(value, kinds) for value in values):
            return getattr(math, name)(*values)
        if hasattr(np, _NAMES[name]):
            return getattr(np, _NAMES[name])(*values)
        from scipy import special

        return getattr(special, _NAMES[name])(*values)

    return function


_TWINS = {name: _general(name) for name in _NAMES}
_REPLACEMENTS: dict[int, Any] = {
    id(math): types.SimpleNamespace(**(vars(math) | _TWINS)),
    **{id(getattr(math, name)): twin for name, twin in _TWINS.items()},
}


def with_general_math(model: Any) -> Any:
    """A copy of a model whose functions, and the helpers in their files, see a general `math`."""
    scopes: dict[int, dict[str, Any]] = {}

    def rescoped(value: Any, home: dict[str, Any] | None = None) -> Any:
        if isinstance(value, staticmethod):
            return staticmethod(rescoped(value.__func__))
        # A helper that the user has compiled with numba is read from its source.
        if type(value).__module__.startswith("numba."):
            value = getattr(value, "py_func", value)
        if not isinstance(value, types.FunctionType):
            return _REPLACEMENTS.get(id(value), value)
        names = value.__globals__
        if home is not None and names is not home:
            return value
        if id(names) not in scopes:
            scope = scopes[id(names)] = {"__builtins__": names.get("__builtins__")}
            scope.update({name: rescoped(one, names) for name, one in names.items()})
        twin = types.FunctionType(
            value.__code__, scopes[id(names)], value.__name__, value.__defaults__, value.__closure__
        )
        twin.__kwdefaults__ = value.__kwdefaults__
        twin.__dict__.update(value.__dict__)
        return twin

    kind = type(model)
    members = {name: inspect.getattr_static(kind, name) for name in dir(kind)}
    functions = {
        name: rescoped(member)
        for name, member in members.items()
        if isinstance(member, types.FunctionType | staticmethod) and not name.startswith("__")
    }
    twin = copy.copy(model)
    object.__setattr__(
        twin, "__class__", type(kind.__name__, (kind,), functions | {"__slots__": ()})
    )
    return twin
