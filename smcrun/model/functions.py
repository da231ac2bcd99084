"""What an expression may call, and how it indexes.

Every value has two axes: particles first, then the elements of a vector or the rows of the data.
Either may have length one.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from smcrun.support.arrays import Array


def as_number(value: Array) -> Array:
    """Truth values count as 0 and 1, and integers as floats, so that nothing wraps around."""
    if value.dtype.kind in "OUS":
        raise TypeError("text can only be compared with == or !=")
    return value if value.dtype.kind == "f" else value.astype(float)


def _special(name: str) -> Callable[[Array], Array]:
    def call(value: Array) -> Array:
        from scipy import special

        return getattr(special, name)(value)

    return call


def _over_elements(reducer: Callable[..., Array]) -> Callable[[Array], Array]:
    return lambda value: reducer(value, axis=1, keepdims=True)


def _extreme(pairwise: np.ufunc) -> Callable[..., Array]:
    def call(*values: Array) -> Array:
        if len(values) == 1:
            return pairwise.reduce(values[0], axis=1, keepdims=True)
        return reduce(pairwise, values)

    return call


_ELEMENTWISE = (
    "exp expm1 log log1p log2 log10 sqrt cbrt sin cos tan arcsin arccos arctan "
    "sinh cosh tanh arcsinh arccosh arctanh abs sign floor ceil round"
)

# Name: (function, fewest arguments, most arguments).
FUNCTIONS: dict[str, tuple[Callable[..., Array], int, float]] = {
    **{name: (getattr(np, name), 1, 1) for name in _ELEMENTWISE.split()},
    **{name: (getattr(np, name), 2, 2) for name in ("arctan2", "hypot", "logaddexp")},
    **{name: (_over_elements(getattr(np, name)), 1, 1) for name in ("sum", "prod", "mean")},
    "all": (_over_elements(np.all), 1, 1),
    "any": (_over_elements(np.any), 1, 1),
    "min": (_extreme(np.minimum), 1, np.inf),
    "max": (_extreme(np.maximum), 1, np.inf),
    "pow": (np.power, 2, 2),
    "clip": (np.clip, 3, 3),
    "where": (np.where, 3, 3),
    "cumsum": (lambda value: np.cumsum(value, axis=1), 1, 1),
    "diff": (lambda value: np.diff(value, axis=1), 1, 1),
    "len": (lambda value: np.array([[float(value.shape[1])]]), 1, 1),
    "logistic": (lambda value: 1 / (1 + np.exp(-value)), 1, 1),
    "logit": (lambda value: np.log(value) - np.log1p(-value), 1, 1),
    "erf": (_special("erf"), 1, 1),
    "lgamma": (_special("gammaln"), 1, 1),
    "normal_cdf": (_special("ndtr"), 1, 1),
}


# With one argument, each of these looks along a whole vector or column.
ACROSS_ELEMENTS = frozenset(
    {"sum", "prod", "mean", "all", "any", "min", "max", "cumsum", "diff", "len"}
)


def pick(value: Array, index: Array) -> Array:
    """`value[index]` for each particle; the index may itself be a parameter or a column."""
    index = as_number(index)
    length = value.shape[1]
    wrong = (index != np.floor(index)) | (index < -length) | (index >= length)
    if wrong.any():
        raise IndexError(
            f"index {index[wrong][0]:g} is not a whole number from 0 to {length - 1}, "
            f"as {length} element(s) need"
        )
    whole = index.astype(int)
    return value[:, whole[0]] if len(whole) == 1 else np.take_along_axis(value, whole, axis=1)


def cut(value: Array, *ends: Any) -> Array:
    """`value[start:stop:step]` for each particle."""
    if any(end is not None and (end.size != 1 or end.item() % 1) for end in ends):
        raise IndexError("the ends of a slice must be whole numbers, the same for every point")
    return value[:, slice(*(None if end is None else int(end.item()) for end in ends))]


def join(*elements: Array) -> Array:
    """The vector `[a, b, c]`."""
    particles = max(len(element) for element in elements)
    return np.hstack([np.broadcast_to(one, (particles, one.shape[1])) for one in elements])
