"""The native code of one elementwise operation."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

from smcrun.model.native.control import State, called, called_with, from_c, repeat
from smcrun.model.native.lanes import Lanes
from smcrun.model.native.memory import load, offset, store
from smcrun.model.operations import OPERATIONS

# Several of the processor's vectors at once, since one would mostly wait on its own results.
_WIDTH = 16
_SIGNS = {"less": "<", "less_equal": "<=", "equal": "==", "not_equal": "!="}


def has_form(op: str) -> bool:
    is_built_in = op in _SIGNS or op in ("and", "or", "not", "where", "spread")
    return is_built_in or bool(OPERATIONS[op].native or OPERATIONS[op].c_name)


def is_short(op: str) -> bool:
    """Whether its code is worth writing out at each use within a loop."""
    return op in OPERATIONS and OPERATIONS[op].native.startswith("fastmath.")


def is_costly(op: str) -> bool:
    """Whether it is a function, and not one instruction."""
    if op not in OPERATIONS:
        return False
    return not OPERATIONS[op].native.startswith("forms.") and bool(
        OPERATIONS[op].native or OPERATIONS[op].c_name
    )


def test(op: str, *operands: Lanes) -> Lanes:
    """A condition as a mask: a comparison of floats, or `and`, `or` or `not` of masks."""
    if op in _SIGNS:
        return operands[0].compare(_SIGNS[op], operands[1])
    if op == "not":
        return ~operands[0]
    return operands[0] & operands[1] if op == "and" else operands[0] | operands[1]


def compute(op: str, *operands: Lanes, is_inline: bool) -> Lanes:
    """Any operation but a condition or `where`."""
    operation = OPERATIONS[op]
    module, _, name = operation.native.partition(".")
    function: Callable[..., Lanes] = partial(from_c, operation.c_name)
    if name:
        function = getattr(import_module(f"{__package__}.{module}"), name)
    if is_inline or module == "forms":
        return function(*operands)
    return called(operation.native or operation.c_name, function, *operands)


def over_buffers(op: str, builder: Any, count: Any, target: Any, *sources: Any) -> None:
    """A costly operation on `count` numbers, and on the spare ones up to a whole vector."""

    def write(builder: Any, count: Any, target: Any, *sources: Any) -> None:
        def body(at: Any, _: State) -> State:
            operands = [load(builder, offset(builder, one, at), _WIDTH) for one in sources]
            store(offset(builder, target, at), compute(op, *operands, is_inline=is_short(op)))
            return []

        repeat(builder, 0, count, [], body, step=_WIDTH)

    called_with(f"buffers.{op}", write, builder, count, target, *sources)
