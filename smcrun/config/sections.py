"""The top-level keys of a config."""

from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from smcrun.data.options import Data
from smcrun.parameters.options import Entry
from smcrun.parameters.space import EQUALITY_TOLERANCE
from smcrun.problems.common.prior_function import PriorOptions
from smcrun.support.options import Count, Number, Options

if TYPE_CHECKING:
    pass


class Sections(Options):
    """A config for smcrun. Paths are relative to its own folder."""

    problem: dict[str, Any] = Field(description="What to solve: a `kind`, and that kind's keys.")
    parameters: dict[str, Entry] | None = Field(default=None, description="The unknowns, by name.")
    prior: PriorOptions | None = Field(
        default=None, description="A prior that `parameters` cannot express, as a Python function."
    )
    posterior_mode: bool | None = Field(
        default=None, description="`optimize` maximises likelihood times prior, not the likelihood."
    )
    constraints: list[str] | None = Field(
        default=None, description="Conditions on the parameters, such as `x + y <= 1`."
    )
    equality_tolerance: Number = Field(
        default=EQUALITY_TOLERANCE,
        gt=0,
        description="How far apart the two sides of an `==` constraint may be.",
    )
    hypotheses: list[str] | None = Field(
        default=None,
        description="For Wald tests after `optimize`: equations such as `a == 0 and b == c`.",
    )
    intervals: Literal["wald", "profile"] | None = Field(
        default=None,
        description="After `optimize`, `profile` gives 95% profile-likelihood intervals. Default: "
        "`wald`, which is the estimate plus or minus about two standard errors.",
    )
    derived: dict[str, str] | None = Field(
        default=None,
        description="Formulas in the parameters, by name, such as `half_life: log(2)/k`. Each is "
        "reported with its uncertainty.",
    )
    data: Data = Field(default=None, description="The table that the problem uses, or its path.")
    method: dict[str, Any] | None = Field(
        default=None, description="How to solve it: a `kind` (default `auto`), and its keys."
    )
    seed: Count | None = Field(
        default=None, ge=0, description="Fixes every random number. Default: drawn and recorded."
    )
    parent: str | None = Field(
        default=None, description="The run that this one went on from; only a record."
    )
