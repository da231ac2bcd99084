"""Loops, branches and calls in emitted code.

Each takes the values that it changes and returns the new ones, so the code is in registers as it
is written and needs no optimiser, which would take longer than all the rest of compiling.

Lanes share one path through the code. So that none depends on its neighbours, whatever runs only
for the sake of some lanes must leave the others as they were, by `choose`.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from smcrun.model.native.lanes import FLOAT, WORD, Lanes, declared

State = list[Lanes]
# The bytes in a line of the cache.
ALIGNMENT = 64


def repeat(
    builder: Any,
    start: Any,
    stop: Any,
    state: Sequence[Lanes],
    body: Callable[[Any, State], Sequence[Lanes]],
    step: int = 1,
    unfinished: Callable[[State], Lanes] | None = None,
) -> State:
    """`state = body(index, state)` for each index from `start` to before `stop`, or until no lane
    is `unfinished`. The ends are whole numbers, or words in the emitted code."""
    start, stop = (WORD(end) if isinstance(end, int) else end for end in (start, stop))
    before = builder.block
    inside, after = builder.append_basic_block(), builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", start, stop), inside, after)
    builder.position_at_end(inside)
    first = [start, *(one.value for one in state)]
    current = [builder.phi(value.type) for value in first]
    changed = body(current[0], [Lanes(builder, phi) for phi in current[1:]])
    changed = [new.spread(old.width) for new, old in zip(changed, state, strict=True)]
    index = builder.add(current[0], WORD(step), flags=["nsw"])
    goes_on = builder.icmp_signed("<", index, stop)
    if unfinished:
        goes_on = builder.and_(goes_on, unfinished(changed).any())
    last = builder.block
    for phi, old, new in zip(current, first, [index, *(one.value for one in changed)], strict=True):
        phi.add_incoming(old, before)
        phi.add_incoming(new, last)
    builder.cbranch(goes_on, inside, after)
    return _met(builder, after, (state, before), (changed, last))


def while_any(needed: Callable[[], Lanes], body: Callable[[], None]) -> None:
    """For code that keeps what it changes in memory."""
    first = needed()
    builder = first.builder
    inside, after = builder.append_basic_block(), builder.append_basic_block()
    builder.cbranch(first.any(), inside, after)
    builder.position_at_end(inside)
    body()
    builder.cbranch(needed().any(), inside, after)
    builder.position_at_end(after)


def if_any(
    needed: Lanes,
    state: Sequence[Lanes],
    body: Callable[[], Sequence[Lanes]],
    is_rare: bool = False,
) -> State:
    """What `body` gives in the lanes where it is `needed`, and `state` in the others."""
    builder = needed.builder
    before = builder.block
    inside, after = builder.append_basic_block(), builder.append_basic_block()
    state = [one.spread(needed.width) for one in state]
    branch = builder.cbranch(needed.any(), inside, after)
    if is_rare:
        branch.set_weights([1, 1000])
    builder.position_at_end(inside)
    changed = [needed.choose(new, old) for new, old in zip(body(), state, strict=True)]
    last = builder.block
    builder.branch(after)
    return _met(builder, after, (state, before), (changed, last))


def _met(builder: Any, block: Any, *ways: tuple[Sequence[Lanes], Any]) -> State:
    builder.position_at_end(block)
    phis = [builder.phi(one.value.type) for one in ways[0][0]]
    for state, source in ways:
        for phi, one in zip(phis, state, strict=True):
            phi.add_incoming(one.value, source)
    return [Lanes(builder, phi) for phi in phis]


def lane_by_lane(function: Callable[..., Any], *operands: Lanes) -> Lanes:
    """Emit a loop that calls `function` on scalars, for what has no vector form."""
    builder, width = operands[0].builder, max(one.width for one in operands)
    wide = [one.spread(width) for one in operands]

    def body(index: Any, state: State) -> State:
        value = function(*(one.lane(index) for one in wide))
        return [Lanes(builder, builder.insert_element(state[0].value, value, index))]

    return repeat(builder, 0, width, [Lanes.full(builder, 0.0, width)], body)[0]


def from_c(name: str, *operands: Lanes) -> Lanes:
    """A function of the C library, of floats."""
    builder = operands[0].builder
    function = declared(builder.module, name, FLOAT, [FLOAT] * len(operands))
    return lane_by_lane(lambda *values: builder.call(function, values), *operands)


def defined(module: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    """A function that is yet to be written."""
    function = ir.Function(module, ir.FunctionType(result, arguments), name)
    function.linkage = "internal"
    function.attributes.add("nounwind")
    # Or vectors that leave the registers would straddle lines of the cache.
    function.attributes.alignstack = ALIGNMENT
    return function


def called(name: str, function: Callable[..., Lanes], *operands: Lanes) -> Lanes:
    """`function(*operands)`, emitted once for the whole module, which is quicker to compile."""
    builder, width = operands[0].builder, max(one.width for one in operands)
    module, label, kind = builder.module, f"{name}.{width}", ir.VectorType(FLOAT, width)
    if label not in module.globals:
        definition = defined(module, label, kind, [kind] * len(operands))
        inner = ir.IRBuilder(definition.append_basic_block())
        inner.ret(function(*(Lanes(inner, one) for one in definition.args)).spread(width).value)
    values = [one.spread(width).value for one in operands]
    return Lanes(builder, builder.call(module.globals[label], values))


def called_with(name: str, write: Callable[..., None], builder: Any, *values: Any) -> None:
    """The same for `write(builder, *values)`, whose values are addresses and words."""
    if name not in builder.module.globals:
        definition = defined(builder.module, name, ir.VoidType(), [one.type for one in values])
        inner = ir.IRBuilder(definition.append_basic_block())
        write(inner, *definition.args)
        inner.ret_void()
    builder.call(builder.module.globals[name], values)
