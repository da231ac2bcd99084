"""What every problem is built from, and what a method may ask of one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol

from numpy.random import Generator

from smcrun.data.options import DataOptions
from smcrun.execution.batches import Traits
from smcrun.execution.evaluator import Evaluator, ParameterFunction
from smcrun.execution.job import Job
from smcrun.execution.journal import Tally
from smcrun.model.unknowns import Unknown
from smcrun.parameters.parameters import ParameterOptions, overridden
from smcrun.parameters.priors import Prior, PriorFunction
from smcrun.parameters.space import EQUALITY_TOLERANCE, Space, Values
from smcrun.problems.common.peak import Peak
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
class Setting:
    """The sections of a config beside `problem`. A stored run passes its own copy as `loaded`.

    `is_maximum` says that the run seeks the maximum of the objective alone, with no prior.
    """

    parameters: Mapping[str, ParameterOptions] = field(default_factory=dict)
    constraints: list[str] = field(default_factory=list)
    data: DataOptions | None = None
    equality_tolerance: float = EQUALITY_TOLERANCE
    loaded: "Table | None" = None
    kind: str = ""
    is_maximum: bool = False

    def table(self) -> "Table":
        if self.loaded is None:
            from smcrun.data.reader import read_table

            if self.data is None:
                raise InputError(
                    "this problem needs data. Add data: {path: FILE} or pass --data FILE.",
                    ("problem",),
                )
            self.loaded = read_table(self.data)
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
class Predictor:
    """For some new rows: `linear` has a column for each, and `link` turns that into `name`."""

    name: str
    linear: Callable[[Values], Floats]
    link: Callable[[Floats], Floats] = lambda linear: linear


class ExactDerivatives(Protocol):
    """Slopes are in the user's units, with a column for each label; so is each row of `directions`.

    All but `slopes` and `normal_equations` take the values of one point.
    """

    def slopes(self, values: Values) -> tuple[Floats, Floats]:
        """The heights, and their gradients."""

    def information(self, values: Values, directions: Floats) -> Floats:
        """Minus the Hessian of the height between each two directions; for least squares, its
        expected value."""

    def residual_slopes(self, values: Values, directions: Floats) -> Floats:
        """Of a least-squares problem: a row for each direction."""

    def normal_equations(self, values: Values, labels: Array) -> tuple[Floats, Floats] | None:
        """Of a least-squares problem, for the elements at these positions: at each point X'X and
        X'r, where X is the slope of the fitted values. None if that would be slow."""


class Problem:
    """`table` holds the columns in use, which the run stores; `files` are the user's code.

    One that `is_external` spends its time waiting for another program.
    """

    table: "Table | None" = None
    files: tuple[Path, ...] = ()
    is_external = False

    @property
    def notices(self) -> list[Notice]:
        """What was done to the input. It is read when the run ends."""
        return list(self.table.notes) if self.table else []

    def value_of(self, height: Any) -> Any:
        """A height, or an array of them, in the user's terms."""
        return height

    def predictions(self, table: "Table", summary: dict[str, Any]) -> Findings:
        """The table `predictions` for new rows: `line`, the prediction, then anything else."""
        raise NotImplementedError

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

    Searches maximise its height: the value itself, negated if it is to be minimised.

    One that is built from data has `rows`. If `is_additive`, the heights of disjoint rows add up,
    and if `is_row_wise`, appending rows leaves the heights of the earlier ones as they were.
    One that `is_users_code` may be slow, or random without saying so.
    """

    space: Space
    goal: Literal["minimize", "maximize"] = "maximize"
    label = "objective"
    is_noisy = False
    is_users_code = False
    is_likelihood = False
    is_least_squares = False
    chunk = _CHUNK_CELLS
    prior_function: PriorFunction | None = None
    rows = 0
    hypotheses: tuple[str, ...] = ()
    is_additive = True
    is_row_wise = True

    def heights(self, values: Values, rng: Generator) -> Floats:
        raise NotImplementedError

    def call(self, values: Values, rng: Generator) -> Any:
        """Of one that `is_external`: a `Call` for a single point, which says how it ended."""
        raise NotImplementedError

    def heights_on(self, values: Values, rows: Array | slice, rng: Generator) -> Floats:
        """The heights that some of the rows give alone."""
        raise NotImplementedError

    def derivatives(self, point: Floats, rows: slice) -> tuple[Floats, Floats] | None:
        """The gradient and the negated Hessian of `heights_on`, if the problem knows them."""
        return None

    @property
    def peak(self) -> Peak | None:
        """The global maximum, for a concave problem that can solve for it."""
        return None

    @property
    def joint_tests(self) -> dict[str, list[str]]:
        """Named groups of labels, for Wald tests that all in a group are zero."""
        return {}

    def predictor(self, table: "Table") -> Predictor | None:
        """Predictions for new rows, if the problem makes any."""
        return None

    def residuals(self, values: Values, rng: Generator) -> Floats:
        """Of a least-squares problem: a row for each particle."""
        raise NotImplementedError

    @property
    def exact(self) -> "ExactDerivatives | None":
        return None

    @property
    def differentiable(self) -> "Node | Slopes | None":
        """The height as a graph in the parameters' leaves, or else a function with its slopes."""
        return None

    @property
    def residual_count(self) -> int:
        return self.rows

    def value_of(self, height: Any) -> Any:
        return -height + 0.0 if self.goal == "minimize" else height

    def findings(self, point: Floats) -> Findings:
        """What else there is to say about the optimum."""
        return Findings()

    def prior(self) -> Prior:
        return Prior(self.space, self.prior_function)

    @property
    def traits(self) -> Traits:
        return Traits(is_random=self.is_noisy)

    def evaluator(self, job: Job, function: ParameterFunction | None = None) -> Evaluator:
        """The way to the objective, or to another function that counts as an evaluation."""
        if function and function != self.heights:
            return Evaluator(job, self.space, function, self.chunk, is_objective=False)
        own = self.call if self.is_external else self.heights
        return Evaluator(job, self.space, own, self.chunk, function is None, self.traits)

    def rows_evaluator(self, job: Job, rows: Array | slice) -> Evaluator:
        """The way to `heights_on`."""
        count = len(range(self.rows)[rows]) if isinstance(rows, slice) else len(rows)
        is_cheaper = self.is_additive and self.is_row_wise
        chunk = max(self.chunk, chunk_for(count) if is_cheaper else 1)

        def heights(values: Values, rng: Generator) -> Floats:
            return self.heights_on(values, rows, rng)

        return Evaluator(job, self.space, heights, chunk, False, self.traits)

    def check(self, job: Job) -> list[str]:
        from smcrun.problems.common.trial import trial

        return trial(self, job)


def chunk_for(width: int) -> int:
    """How many points to evaluate at once, where each makes arrays of this many numbers."""
    return max(1, _CHUNK_CELLS // width)
