"""What only some objectives can do.

A method asks through a property of the problem, which gives the capability or None, and never by
`isinstance`: the answer can depend on the config. Each protocol here brings its own property, so an
objective gains the capability by naming the protocol before `Objective` among its bases.
They are abstract classes, because in Python 3.11 a `typing.Protocol` swallows `super().__init__`.
"""

from abc import ABC, abstractmethod

from numpy.random import Generator

from smcrun.execution.call_log import Call
from smcrun.parameters.space import Values
from smcrun.problems.common.noise import Noise
from smcrun.support.arrays import Array, Floats


class ByRows(ABC):
    """An objective that can be evaluated on some of its `rows` alone.

    If `is_additive`, the heights of disjoint rows are known to add up; otherwise a method that
    needs that tests it. If `is_row_wise`, appending rows leaves the earlier ones' heights alone.
    """

    rows: int
    is_additive: bool = True
    is_row_wise: bool = True

    @property
    def by_rows(self) -> "ByRows | None":
        return self if self.rows else None

    @abstractmethod
    def heights_on(self, values: Values, rows: Array | slice, rng: Generator) -> Floats:
        """A height for each point, from the rows at these positions. All rows give `heights`."""

    def derivatives(self, point: Floats, rows: slice) -> tuple[Floats, Floats] | None:
        """The gradient and the negated Hessian of `heights_on`, in coordinates, if known."""
        return None


class Pointwise(ABC):
    """A log-likelihood that is a sum of terms, each the density of some data given earlier ones.

    A term is usually one row of the table. Where effects are integrated out it is a whole group.
    If `is_independent`, each term is one row, and no term depends on another's observations.
    """

    is_independent: bool = False

    @property
    def pointwise(self) -> "Pointwise | None":
        return self

    @abstractmethod
    def log_densities(self, values: Values, rng: Generator) -> Floats:
        """A row for each point and a column for each term, before any `term_counts`.

        What belongs to no term, such as a penalty, is left out.
        """

    @property
    @abstractmethod
    def term_of_row(self) -> Array:
        """For each row of the table, the column of its term; -1 if it has none."""

    @property
    def term_counts(self) -> Floats | None:
        """How many independent observations each term stands for, unless that is always one."""
        return None


class LeastSquares(ABC):
    """An objective whose height is minus the sum of its squared residuals.

    Those are its misfits, after the scales and the loss of its `noise`. With two `parts` they are
    complex, and all the real parts come first. `observed` has a row for each part of the response,
    if that is known.
    """

    noise: Noise = Noise()
    parts: int = 1
    observed: Floats | None = None

    @property
    def least_squares(self) -> "LeastSquares | None":
        return self

    @abstractmethod
    def residuals(self, values: Values, rng: Generator) -> Floats:
        """A row for each point and a column for each observation."""

    @abstractmethod
    def misfits(self, values: Values, rng: Generator) -> Floats:
        """Observed less fitted, or the reverse, laid out like the residuals."""


class ExactDerivatives(ABC):
    """Slopes are in the user's units, with a column for each label; so is each row of `directions`.

    All but `slopes` and `normal_equations` take the values of one point.
    """

    @property
    def exact(self) -> "ExactDerivatives | None":
        return self

    @abstractmethod
    def slopes(self, values: Values) -> tuple[Floats, Floats]:
        """The heights, and their gradients."""

    @abstractmethod
    def information(self, values: Values, directions: Floats) -> Floats:
        """Minus the Hessian of the height between each two directions; for least squares, its
        expected value."""

    def residual_slopes(self, values: Values, directions: Floats) -> Floats:
        """Of a least-squares problem: a row for each direction."""
        raise TypeError("only a sum of squares has residuals")

    def normal_equations(self, values: Values, labels: Array) -> tuple[Floats, Floats] | None:
        """Of a least-squares problem, for the elements at these positions: at each point X'X and
        X'r, where X is the slope of the fitted values. None if that would be slow."""
        return None


class External(ABC):
    """An objective that waits for another program, so that threads can run several calls."""

    @property
    def external(self) -> "External | None":
        return self

    @abstractmethod
    def call(self, values: Values, rng: Generator) -> Call:
        """The height of a single point, with how the call ended. It must be safe in a thread."""
