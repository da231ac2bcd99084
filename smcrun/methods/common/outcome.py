"""What a method hands back to be written and shown."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from smcrun.analysis.cloned import Clone
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Columns, Findings
from smcrun.problems.common.peak import Flag
from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import Notice

Status = Literal["converged", "limit", "interrupted", "failed"]
_PER_PARTICLE = ("points", "derived", "values", "groups")


@dataclass
class Outcome(Findings):
    """`state` is plain data from which `refine` and `update` can go on.

    `held` has a flag for each coordinate that inference must keep where it is.
    """

    status: Status = "converged"
    state: dict[str, Any] = field(default_factory=dict)
    held: dict[int, Flag] = field(default_factory=dict)

    def stop_short(self, limit: str | None, lacking: str | None = None) -> None:
        """Say that the named limit, or else the user, ended the run before it converged.

        `lacking` ends the sentence "The run stopped before ...", where there is more to say.
        """
        self.status = "limit" if limit else "interrupted"
        why = f"reached method.{limit}" if limit else "was interrupted"
        message = (
            f"The run {why} before it converged, so its answer may be far off."
            if lacking is None
            else f"The run {why} before {lacking}."
        )
        self.notices.insert(0, Notice(self.status, message))


@dataclass
class ClonedOutcome(Outcome):
    """With the rounds that standard errors can be taken from. Their powers are of the height."""

    clones: list[Clone] = field(default_factory=list)


def particle_arrays(
    space: Space, points: Floats, weights: Floats, values: Floats, groups: Array | None = None
) -> dict[str, Array]:
    """The content of particles.npz. A choice is stored as its position in `choices_COLUMN`."""
    arrays = {
        "names": np.array(space.labels),
        "points": np.ascontiguousarray(space.numbers(points)),
        "weights": weights,
        "values": values,
        "is_integer": np.repeat(
            [one.is_discrete for one in space.parameters], [one.size for one in space.parameters]
        ),
    }
    for one, span in zip(space.parameters, space.spans, strict=True):
        if one.choices is not None:
            choices = one.choices.astype(str) if one.choices.dtype == object else one.choices
            arrays |= {f"choices_{column}": choices for column in range(span.start, span.stop)}
    return arrays if groups is None else arrays | {"groups": groups}


def chosen_particles(particles: dict[str, Array], rows: Array) -> dict[str, Array]:
    """The content of particles.npz with only these rows, equally weighted."""
    kept = {name: particles[name][rows] for name in _PER_PARTICLE if name in particles}
    return particles | kept | {"weights": np.full(len(rows), 1 / len(rows))}


def rows_as_columns(rows: list[dict[str, Any]]) -> Columns:
    """A table from rows that need not all have every heading."""
    headings = dict.fromkeys(heading for row in rows for heading in row)
    return {heading: [row.get(heading) for row in rows] for heading in headings}


def with_parameters(row: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    """A parameter that has the name of another heading gains an underscore."""
    return row | {f"{name}_" if name in row else name: one for name, one in parameters.items()}


def history_table(stages: Sequence[Stage], value_of: Any = None) -> Columns:
    """The content of history.csv. `value_of` adds the best value so far, in the user's terms."""
    table = rows_as_columns(
        [
            ({"group": group} if len(stages) > 1 else {}) | line
            for group, stage in enumerate(stages, start=1)
            for line in stage.history
        ]
    )
    if value_of is None:
        table.pop("best", None)
    elif table:
        table["best"] = [value_of(height) for height in table["best"]]
    # Programs read these columns, even of a run that had one group or never moved.
    for heading, cell in {"acceptance": None, "moves": None, "group": 1}.items() if table else ():
        table.setdefault(heading, [cell] * len(table["stage"]))
    return table
