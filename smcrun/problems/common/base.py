"""The base classes of every problem, and what a method may ask of one."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from numpy.random import Generator

from smcrun.execution.batches import Traits
from smcrun.execution.evaluator import Evaluator, ParameterFunction
from smcrun.execution.job import Job
from smcrun.execution.journal import Tally
from smcrun.parameters.priors import Prior, PriorFunction
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.capabilities import (
    ByRows,
    ExactDerivatives,
    External,
    LeastSquares,
    Pointwise,
)
from smcrun.problems.common.peak import Peak
from smcrun.problems.common.predictor import Predictor, Response
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

if TYPE_CHECKING:
    from smcrun.data.table import Table
    from smcrun.model.graph import Node
    from smcrun.smc.hamiltonian.dynamics import Slopes

Columns = dict[str, Any]
"""A table as equally long lists or arrays, by heading."""

# Arrays of this many numbers stay in the processor's cache.
_CHUNK_CELLS = 2**15


@dataclass
class Findings:
    """Parts of a run's folder: `summary` joins summary.json, and the rest become NAME.csv,
    NAME.npz and NAME.json."""

    summary: dict[str, Any] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    tables: dict[str, Columns] = field(default_factory=dict)
    arrays: dict[str, dict[str, Array]] = field(default_factory=dict)
    documents: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, other: "Findings") -> None:
        self.summary |= other.summary
        self.notices += other.notices
        self.tables |= other.tables
        self.arrays |= other.arrays
        self.documents |= other.documents


@dataclass(frozen=True)
class Answer:
    """What a run found. `draws` are from the posterior, or else the estimate followed by draws from
    its normal approximation, if it has one. `around` lie a little farther out. `failures` counts
    the points at which the run found the objective undefined."""

    draws: Values
    around: Values
    is_posterior: bool
    failures: int


class Problem:
    """What a kind's `build` returns, and all that a run needs of one whatever its method.

    `table` holds the columns in use, which the run stores; `files` are the user's code, whose
    checksums guard a resume. A problem is pickled for workers, and building it again from the same
    config and table must give the same numbers.
    """

    table: "Table | None" = None
    files: tuple[Path, ...] = ()

    @property
    def objective(self) -> "Objective | None":
        """The problem as a function of parameters. A choice among subsets is none."""
        return None

    @property
    def external(self) -> External | None:
        return None

    @property
    def notices(self) -> list[Notice]:
        """What was done to the input. It is read when the run ends."""
        return list(self.table.notes) if self.table else []

    def value_of(self, height: Any) -> Any:
        """A height, or an array of them, in the user's terms."""
        return height

    def predictions(self, table: "Table", summary: dict[str, Any]) -> Findings:
        """Of a kind that predicts but has no `predictors`: the table `predictions` for new rows,
        with `line`, the prediction, then anything else."""
        raise InputError(
            "A model with hidden states forecasts as part of its run, in states.csv. Set "
            "problem.forecast, or add rows with an empty response to the data."
        )

    def check(self, job: Job) -> list[str]:
        """Try the problem out briefly, and say in a few lines what was found."""
        return []

    def so_far(self, tally: Tally) -> Findings:
        """What a run that was stopped short can say, beyond what it can of any objective."""
        return Findings()

    def close(self) -> None:
        """End whatever the problem has started."""


class Objective(Problem):
    """A function of real, integer or categorical parameters.

    A subclass sets `space` and defines `heights`. Searches maximise the height: the value itself,
    negated if the `goal` is to minimise it. `label` names the value in messages, `chunk` is the
    most points in one call, and `rows` counts the rows of data, if there are any.

    The flags say what the heights are. If `is_likelihood`, they are log-likelihoods, constants
    included. If `is_noisy`, they are random. If `is_users_code`, they may be slow, or random
    without saying so. What an objective can do besides is in capabilities.py; each property for
    that gives None where it cannot.
    """

    space: Space
    goal: Literal["minimize", "maximize"] = "maximize"
    label = "objective"
    is_noisy = False
    is_users_code = False
    is_likelihood = False
    chunk = _CHUNK_CELLS
    prior_function: PriorFunction | None = None
    rows = 0
    # What the config asks of inference.
    hypotheses: tuple[str, ...] = ()
    has_profiles = False
    has_robust_errors = False
    errors_by: str | None = None

    def heights(self, values: Values, rng: Generator) -> Floats:
        """A height for each point. Methods reach this only through `evaluator`.

        `values` maps each parameter to an array in the user's units, with a row for each point,
        and must not be changed. Minus infinity or NaN marks an impossible point. No height may
        depend on the other points, and all randomness must come from `rng`.
        """
        raise NotImplementedError

    @property
    def objective(self) -> "Objective":
        return self

    @property
    def by_rows(self) -> ByRows | None:
        return None

    @property
    def pointwise(self) -> Pointwise | None:
        return None

    @property
    def least_squares(self) -> LeastSquares | None:
        return None

    @property
    def exact(self) -> ExactDerivatives | None:
        return None

    @property
    def marginal(self) -> "Marginal | None":
        return None

    @property
    def exact_states(self) -> "ExactStates | None":
        return None

    @property
    def differentiable(self) -> "Node | Slopes | None":
        """The height as a graph in the parameters' leaves, or else a function with its slopes."""
        return None

    @property
    def has_standard_errors(self) -> bool:
        """Whether `optimize` gives them, so that hypotheses can be tested."""
        return bool(self.is_likelihood or self.least_squares) and not self.is_noisy

    @property
    def peak(self) -> Peak | None:
        """The global maximum, for a concave problem that can solve for it."""
        return None

    @property
    def joint_tests(self) -> dict[str, list[str]]:
        """Named groups of labels, for Wald tests that all in a group are zero."""
        return {}

    def predictors(self, table: "Table") -> list[Predictor]:
        """One for each response, at new rows. Any notice goes in the table's notes."""
        return []

    @property
    def responses(self) -> list[Response]:
        """The observations of a likelihood, by which to check the fit."""
        return []

    def value_of(self, height: Any) -> Any:
        return -height + 0.0 if self.goal == "minimize" else height

    def findings(self, point: Floats) -> Findings:
        """What else there is to say about the optimum, which is given in coordinates."""
        return Findings()

    @property
    def has_equations(self) -> bool:
        """Whether its heights come from a solver, so that a run must end with `review`."""
        return False

    def review(self, answer: Answer) -> Findings:
        """Whether the solver can be trusted near the answer, and the solutions there."""
        raise NotImplementedError

    def from_estimates(self, estimates: Columns) -> Findings:
        """What follows from the finished table of estimates, of an optimum or a posterior."""
        return Findings()

    def within(self, space: Space) -> "Objective":
        """The same function on another space of the same parameters, such as one with some fixed.

        Whatever a subclass keeps in coordinates must therefore be a `cached_property`.
        """
        other = copy.copy(self)
        other.space = space
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                vars(other).pop(name, None)
        return other

    def prior(self) -> Prior:
        return Prior(self.space, self.prior_function)

    @property
    def traits(self) -> Traits:
        return Traits(is_random=self.is_noisy)

    def evaluator(self, job: Job, function: ParameterFunction | None = None) -> Evaluator:
        """The way to the objective, or to another function that counts as an evaluation."""
        if function and function != self.heights:
            return Evaluator(job, self.space, function, self.chunk, is_objective=False)
        own: Any = self.external.call if self.external else self.heights
        return Evaluator(job, self.space, own, self.chunk, function is None, self.traits)

    def rows_evaluator(self, job: Job, rows: Array | slice) -> Evaluator:
        """The way to `heights_on`, for an objective that has `by_rows`."""
        by_rows = self.by_rows
        assert by_rows
        count = len(range(self.rows)[rows]) if isinstance(rows, slice) else len(rows)
        is_cheaper = by_rows.is_additive and by_rows.is_row_wise
        chunk = max(self.chunk, chunk_for(count) if is_cheaper else 1)

        def heights(values: Values, rng: Generator) -> Floats:
            return by_rows.heights_on(values, rows, rng)

        return Evaluator(job, self.space, heights, chunk, False, self.traits)

    def check(self, job: Job) -> list[str]:
        from smcrun.problems.common.trial import trial

        return trial(self, job)


class Marginal(ABC):
    """The capability of a likelihood whose random effects are integrated out.

    `conditional` is the model that has them as parameters, with `effect_count` elements in all.
    """

    conditional: Objective
    effect_count: int

    @property
    def marginal(self) -> "Marginal | None":
        return self

    @property
    @abstractmethod
    def rough(self) -> Objective:
        """A quicker approximation with the same parameters and exact slopes, or else itself."""

    @property
    @abstractmethod
    def pooled(self) -> Objective | None:
        """The model in which all groups are alike, with those parameters that it still needs."""

    @abstractmethod
    def with_effects(self, values: Values, scores: Floats) -> Values:
        """Values for `conditional`, with a point for each row of `scores`. `values` has as many
        points, or one. `scores` has `effect_count` columns: zeros give the effects' conditional
        modes, and standard normal draws give draws from the normal about those. The effects are
        NaN where the data are impossible."""


class ExactStates(ABC):
    """The capability of a likelihood whose hidden states a Kalman filter integrates out."""

    @property
    def exact_states(self) -> "ExactStates | None":
        return self

    @abstractmethod
    def state_findings(self, points: Floats, rng: Generator) -> Findings:
        """states.csv, from equally weighted draws of the parameters, given in coordinates."""


def chunk_for(width: int) -> int:
    """How many points to evaluate at once, where each makes arrays of this many numbers."""
    return max(1, _CHUNK_CELLS // width)
