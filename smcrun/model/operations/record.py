"""All that the compiler knows of one elementwise operation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from smcrun.model.graph import Node, Operand
from smcrun.support.arrays import Array


@dataclass(frozen=True)
class Operation:
    """To add a function to the language, add one of these to the table.

    `compute` takes and gives NumPy floats. It defines the operation: native code must agree with
    it to rounding, at NaN and the infinities too. If it is None, `expansion` defines it.

    `slopes` takes the result and then the operands, as nodes, and gives the partial derivative in
    each operand. It is None for an operation that is flat wherever it is smooth.

    Native code comes from the first of these that gives any. Without any, NumPy runs the model.
    `expansion` rewrites it in other operations, after differentiating, or gives None to decline.
    `native` names a function of `Lanes` as `module.function` within `model/native/`.
    `c_name` names a function of the C library, which is called for one lane at a time.

    A user may call it by its name in the table if it `is_public`.
    """

    compute: Callable[..., Array] | None
    slopes: Callable[..., Sequence[Operand]] | None = None
    expansion: Callable[..., Node | None] | None = None
    native: str = ""
    c_name: str = ""
    arity: int = 1
    is_public: bool = True


def from_scipy(name: str) -> Callable[..., Array]:
    """A function of scipy.special, which is slow to import and seldom needed."""

    def compute(*values: Array) -> Array:
        from scipy import special

        return getattr(special, name)(*values)

    return compute
