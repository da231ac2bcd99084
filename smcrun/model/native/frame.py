"""What every part of one emitted function shares."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from smcrun.model.graph import Node
from smcrun.model.native.lanes import Lanes
from smcrun.model.native.memory import Constants, Workspace
from smcrun.model.native.schedule import Schedule


@dataclass
class Frame:
    """`rows` points to the `row_count` chosen rows, and `flag` to the mark of an index out of
    range. `write` stores an element of an output, and `scalars` has the single numbers so far."""

    builder: Any
    width: int
    schedule: Schedule
    constants: Constants
    settings: Constants
    work: Workspace
    rows: Any
    row_count: Any
    flag: Any
    write: Callable[[Node, Any, Lanes], None]
    scalars: dict[Node, Lanes] = field(default_factory=dict)
