"""The native code of one elementwise operation."""

from collections.abc import Callable
from functools import partial
from importlib import import_module

from smcrun.model.native.control import called, from_c
from smcrun.model.native.lanes import Lanes
from smcrun.model.operations import OPERATIONS

_SIGNS = {"less": "<", "less_equal": "<=", "equal": "==", "not_equal": "!="}


def has_form(op: str) -> bool:
    is_built_in = op in _SIGNS or op in ("and", "or", "not", "where", "spread")
    return is_built_in or bool(OPERATIONS[op].native or OPERATIONS[op].c_name)


def is_short(op: str) -> bool:
    """Whether its code is worth writing out at each use within a loop."""
    return op in OPERATIONS and OPERATIONS[op].native.startswith("fastmath.")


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
