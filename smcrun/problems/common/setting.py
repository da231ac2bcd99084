"""What a kind of problem is given to build itself from, beside its own keys."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from smcrun.data.mentions import Mentions
from smcrun.data.options import DataOptions
from smcrun.model.unknowns import Unknown
from smcrun.parameters.options import ParameterOptions, overridden
from smcrun.parameters.space import EQUALITY_TOLERANCE, Space
from smcrun.support.errors import InputError

if TYPE_CHECKING:
    from smcrun.data.table import Table


@dataclass
class Setting:
    """The sections of a config beside `problem`. A stored run passes its own copy as `loaded`.

    `is_maximum` says that the run seeks the maximum of the objective alone, with no prior, and
    `is_sampled` that it draws from a posterior. `filter` is the one that the config asks for, by
    name or through its method, if the problem has hidden states.
    A kind reads data only through `table`, so that a resume or an update can supply other rows.
    A config with `data` that the kind never asks for is refused.
    """

    parameters: Mapping[str, ParameterOptions] = field(default_factory=dict)
    constraints: list[str] = field(default_factory=list)
    data: DataOptions | None = None
    equality_tolerance: float = EQUALITY_TOLERANCE
    loaded: "Table | None" = None
    kind: str = ""
    is_maximum: bool = False
    is_sampled: bool = False
    mentions: Mentions = field(default_factory=Mentions)
    filter: Literal["auto", "kalman", "particle"] = "auto"

    def table(self) -> "Table":
        if self.loaded is None:
            from smcrun.data.reader import read_table

            if self.data is None:
                raise InputError(
                    "this problem needs data. Add data: {path: FILE} or pass --data FILE.",
                    ("problem",),
                )
            self.loaded = read_table(self.data, self.mentions)
        return self.loaded

    def space(self, defaults: Mapping[str, ParameterOptions] | None = None) -> Space:
        """The user's parameters, or a built-in problem's with the user's settings over them."""
        parameters = overridden(defaults, self.parameters) if defaults else self.parameters
        unknowns = {name: self._shape(name, one) for name, one in parameters.items()}
        return Space(parameters, self.constraints, self.equality_tolerance, unknowns)

    def _shape(self, name: str, options: ParameterOptions) -> Unknown:
        if options.by is None:
            return Unknown(options.size)
        from smcrun.model.columns import labels_of

        axis = labels_of(
            self.table(), [self.table().resolve(options.by, ("parameters", name, "by"))]
        )
        if options.size not in (None, len(axis.labels)):
            message = f"{axis.name} has {len(axis.labels):,} labels."
            raise InputError(message, ("parameters", name, "size"))
        return Unknown(len(axis.labels), axis)
