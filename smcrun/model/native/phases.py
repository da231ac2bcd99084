"""Splits a loop at its costly functions (strip mining and loop fission; Allen and Kennedy 2001).

A row's arithmetic, its exp and what follows form a chain longer than the processor can look ahead.
So the loop takes a strip of rows at a time: one phase puts the arguments in buffers, the function
runs over them, and the next phase reads its results. Each is a short chain in few registers.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from smcrun.model.graph import Node, is_condition, ordered
from smcrun.model.native.elementwise import is_costly
from smcrun.model.native.schedule import Action, Schedule


@dataclass
class Segment:
    """First the `functions` run over whole buffers. Then, for each row, the phase does its `tasks`
    with the help of what it `reads` from buffers, and `writes` what later ones need."""

    functions: list[Node] = field(default_factory=list)
    tasks: list[Action] = field(default_factory=list)
    reads: list[Node] = field(default_factory=list)
    writes: list[Node] = field(default_factory=list)


def phases_of(schedule: Schedule, stage: int, tasks: Sequence[Action]) -> list[Segment]:
    """`tasks` are those of one loop, with the scans first."""

    def parts(node: Node) -> Sequence[Node]:
        return schedule.parts(node, stage)

    scans = [x.node for x in tasks if x.kind == "scan"]
    levels: defaultdict[Node, int] = defaultdict(int)
    phases: defaultdict[int, Segment] = defaultdict(Segment)
    # The phase that first computes each node.
    homes: dict[Node, int] = {}
    for node in ordered([x for task in tasks for x in task.operands], lambda x: bool(parts(x))):
        is_state = node.op == "state" and node.operands[0] in scans
        sources = node.operands[0].operands if is_state else parts(node)
        levels[node] = max((levels[one] for one in sources), default=0)
        if is_state:
            homes[node] = levels[node]
        elif sources and not node.is_open and is_costly(node.op):
            homes[node] = levels[node] = levels[node] + 1
            phases[levels[node]].functions.append(node)
    last = max(levels.values())
    for task in tasks:
        # Two may add to one cell, in an order that must not depend on the length of a strip.
        level = last if task.kind == "accumulate" else max(levels[x] for x in task.operands)
        phases[level].tasks.append(task)

    buffered = {node for phase in phases.values() for node in phase.functions}

    def keep(node: Node, number: int) -> None:
        if node not in buffered:
            buffered.add(node)
            phases[homes.get(node, number)].writes.append(node)

    for number in range(last + 1):
        phase = phases[number]
        arguments = [x for node in phases[number + 1].functions for x in node.operands]
        functions = set(phase.functions)

        def is_read(node: Node, number: int = number, functions: set[Node] = functions) -> bool:
            return node in functions or homes.get(node, number) < number

        roots = [*(x for task in phase.tasks for x in task.operands), *arguments]
        for node in ordered(roots, lambda x: bool(parts(x)) and not is_read(x)):
            if is_read(node):
                keep(node, number)
                phase.reads.append(node)
            elif parts(node) and _is_worth_keeping(node):
                homes.setdefault(node, number)
        for node in arguments:
            keep(node, number)
    return [phases[number] for number in range(last + 1)]


def _is_worth_keeping(node: Node) -> bool:
    """The others are as quick to compute again, or have another meaning in another scan."""
    return not (node.is_open or is_condition(node) or node.op in ("gather", "spread"))
