"""Where particles live: the free coordinates of all parameters, with bounds and constraints."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from smcrun.model.evaluate import Inputs
from smcrun.model.formulas import Formulas
from smcrun.model.graph import Node
from smcrun.model.syntax import SourceText
from smcrun.model.unknowns import Unknown
from smcrun.model.values import Value
from smcrun.parameters import equations
from smcrun.parameters.constraints import BoundedFunction, Equation, Inequality, conditions
from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.parameters import Parameter
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, first_few

Values = dict[str, Array]

EQUALITY_TOLERANCE = 1e-8


class Space:
    """Points have one row per particle and one column per free coordinate.

    Fixed elements have no coordinate, and neither have those that a linear equation determines.
    `labels` names every element, and `free` gives the position there of each coordinate.

    A model adds its `unknowns`, which are then all the parameters, and its `derived` quantities.
    `known` is what each of those names means in a formula.
    """

    def __init__(
        self,
        parameters: Mapping[str, ParameterOptions],
        constraints: Sequence[str | BoundedFunction] = (),
        tolerance: float = EQUALITY_TOLERANCE,
        unknowns: Mapping[str, Unknown] | None = None,
        derived: Mapping[str, Node] | None = None,
    ) -> None:
        if not (parameters or unknowns):
            raise InputError(
                "there are no parameters. List them under 'parameters', as in x: {bounds: [0, 1]}.",
                ("parameters",),
            )
        self.parameters = [
            Parameter(name, parameters.get(name, ParameterOptions()), (unknowns or {}).get(name))
            for name in unknowns or parameters
        ]
        self.derived = dict(derived or {})
        self.known: dict[str, Value] = {one.name: one.value for one in self.parameters}
        self.known |= self.derived
        for one in self.parameters:
            one.read_distributions(self.known)
        self.labels = [label for one in self.parameters for label in one.labels]
        self.tolerance = tolerance
        ends = np.cumsum([one.size for one in self.parameters])
        self.spans = [
            slice(end - one.size, end) for one, end in zip(self.parameters, ends, strict=True)
        ]
        shares = [one.name for one in self.parameters if one.is_simplex and one.free.any()]
        real = [one.name for one in self.parameters if one.free.any() and not one.is_discrete]
        texts = [*constraints, *(f"sum({name}) == 1" for name in shares)]
        self._lay_out(
            [
                part
                for index, text in enumerate(texts)
                for part in conditions(text, ("constraints", index), self.known, real)
            ]
        )

    def _lay_out(self, parts: Sequence[Inequality | Equation], eliminates: bool = True) -> None:
        self.__dict__.pop("linear_margins", None)
        self._limits = np.hstack([one.coordinate_limits() for one in self.parameters])
        self._number_limits = np.hstack([(one.low, one.high) for one in self.parameters])
        self._unfixed = np.flatnonzero(np.hstack([one.free for one in self.parameters]))
        self._elimination: equations.Elimination | None = None
        self._choose_coordinates(self._unfixed)
        self.inequalities = [one for one in parts if isinstance(one, Inequality)]
        self.equations = [one for one in parts if isinstance(one, Equation)]
        self.constrained_names = {name for one in parts for name in one.names}
        self._curved = [] if eliminates else self.equations
        if eliminates and self.equations:
            self._eliminate()

    def with_every_coordinate(self) -> "Space":
        """A copy in which no equation removes a coordinate, so any element can be exactly zero."""
        space = copy.copy(self)
        space._lay_out([*self.inequalities, *self.equations], eliminates=False)
        return space

    def within(
        self, low: Floats, high: Floats, start: Floats, parts: Sequence[Inequality | Equation]
    ) -> "Space":
        """A copy with these bounds and starting values for the labels, and these constraints."""
        space, pairs = copy.copy(self), zip(self.parameters, self.spans, strict=True)
        space.parameters = [one.within(low[at], high[at], start[at]) for one, at in pairs]
        space._lay_out(parts)
        return space

    def unconstrained(self) -> "Space":
        """The same coordinates, for a local search that must step over a constraint."""
        space = copy.copy(self)
        space.inequalities, space.equations, space._curved = [], [], []
        return space

    def _choose_coordinates(self, free: Array) -> None:
        sizes = [one.size for one in self.parameters]
        self.free, self.dimension = free, len(free)
        self.names = [self.labels[index] for index in free]
        self.low, self.high = self._limits[:, free]
        self.is_discrete = np.repeat([one.is_discrete for one in self.parameters], sizes)[free]
        self.is_log = np.repeat([one.is_log for one in self.parameters], sizes)[free]
        self._is_plain = len(free) == len(self.labels) and not any(self.is_discrete | self.is_log)

    def _eliminate(self) -> None:
        probes = self._probes()
        plain = ~(self.is_discrete | self.is_log)
        forms = []
        for one in self.equations:
            if form := equations.linear_form(self._residuals_of([one]), probes, plain):
                forms.append(form)
            else:
                self._curved.append(one)
        if forms:
            matrix, constant = (np.concatenate(part) for part in zip(*forms, strict=True))
            self._elimination = equations.eliminate(matrix, constant, self.widths)
            self._choose_coordinates(self._unfixed[self._elimination.kept])

    def derive(self, name: str, text: str) -> None:
        """Add a derived quantity, which may use the parameters and the earlier ones."""
        source = SourceText(text, ("derived", name))
        if name in self.known or name in self.labels:
            raise InputError("a parameter or a definition has this name already.", source.key)
        self.derived[name] = self.known[name] = Formulas(source, self.known).number(source.parse())

    def with_equation(self, equation: Equation) -> "Space":
        """A copy with the same coordinates, in which points must meet one more equation."""
        space = copy.copy(self)
        space.equations, space._curved = [*self.equations, equation], [*self._curved, equation]
        return space

    def _probes(self) -> Floats:
        """Points scattered over the box, the same for every run."""
        centre = np.clip(0.0, self.low, self.high)
        low = np.where(np.isfinite(self.low), self.low, centre - 10)
        high = np.where(np.isfinite(self.high), self.high, centre + 10)
        return np.random.default_rng(0).uniform(low, high, (64, self.dimension))

    @property
    def widths(self) -> Floats:
        """The width of the box, or one where it is open."""
        widths = self.high - self.low
        return np.where(np.isfinite(widths), widths, 1.0)

    @property
    def permutations(self) -> list[slice]:
        """The coordinates of each free permutation."""
        pairs = zip(self.parameters, self.spans, strict=True)
        spans = [span for one, span in pairs if one.is_permutation and one.free.any()]
        return [slice(*np.searchsorted(self.free, [x.start, x.stop]).tolist()) for x in spans]

    @property
    def is_constrained(self) -> bool:
        return bool(self.inequalities or self.equations)

    @property
    def has_curved_equations(self) -> bool:
        return bool(self._curved)

    @property
    def solved(self) -> list[tuple[int, Floats, float]]:
        """Each element that linear equations determine: its position, slopes and offset."""
        if not (found := self._elimination):
            return []
        return list(zip(self._unfixed[found.solved], found.slopes.T, found.offset, strict=True))

    def _expanded(self, points: Floats) -> Floats:
        return self._elimination.expand(points) if self._elimination else points

    def numbers(self, points: Floats) -> Floats:
        """Every element in the user's units, a column for each label; a choice is its position."""
        if self._is_plain:
            return points
        numbers = np.zeros((len(points), len(self.labels)), order="F")
        numbers[:, self._unfixed] = self._expanded(points)
        for one, span in zip(self.parameters, self.spans, strict=True):
            numbers[:, span] = one.to_numbers(numbers[:, span])
        # This sets the fixed elements, and keeps those that equations determine within bounds.
        return np.clip(numbers, *self._number_limits)

    def points(self, numbers: Floats) -> Floats:
        """The inverse of `numbers`."""
        if self._is_plain:
            return numbers
        pairs = zip(self.parameters, self.spans, strict=True)
        return np.hstack([one.to_coordinates(numbers[:, at]) for one, at in pairs])[:, self.free]

    def values(self, points: Floats) -> Values:
        """Each parameter by name, as an objective receives it, with a leading particle axis."""
        numbers = self.numbers(points)
        pairs = zip(self.parameters, self.spans, strict=True)
        return {one.name: one.to_values(numbers[:, span]) for one, span in pairs}

    def inputs(self, values: Values) -> dict[str, Floats]:
        """The same as a program takes them."""
        return {one.name: one.to_input(values[one.name]) for one in self.parameters}

    def tangents(self, point: Floats) -> Floats:
        """How each element (a column) moves with each coordinate (a row) at this point."""
        moves = np.zeros((self.dimension, len(self.labels)))
        moves[np.arange(self.dimension), self.free] = ~self.is_discrete
        if self._elimination:
            moves[:, self._unfixed[self._elimination.solved]] = self._elimination.slopes
        moves[:, self.free[self.is_log]] *= np.exp(point[self.is_log])
        return moves

    def describe(self, point: Floats) -> dict[str, Any]:
        """One point by label, in plain Python values."""
        values = self.values(point[None, :]).values()
        elements = [element for value in values for element in value.ravel().tolist()]
        return dict(zip(self.labels, elements, strict=True))

    def point_of(self, described: Mapping[str, Any]) -> Floats:
        """The inverse of `describe`."""
        numbers = [
            described[label]
            if one.choices is None
            else one.choices.tolist().index(described[label])
            for one in self.parameters
            for label in one.labels
        ]
        return self.points(np.array([numbers], dtype=float))[0]

    def log_jacobian(self, points: Floats) -> Floats:
        """What turns a log density in the user's units into one in coordinates."""
        total = points[:, self.is_log & ~self.is_discrete].sum(axis=1)
        if (counts := self.is_log & self.is_discrete).any():
            whole = self.numbers(points)[:, self.free[counts]]
            total -= np.log(np.log((whole + 0.5) / (whole - 0.5))).sum(axis=1)
        return total

    def in_bounds(self, points: Floats) -> Array:
        low, high = self._limits[:, self._unfixed] if self._elimination else (self.low, self.high)
        whole = self._expanded(points)
        return ((whole >= low) & (whole <= high) & np.isfinite(whole)).all(axis=1)

    def feasible(self, points: Floats) -> Array:
        """Within the bounds and every constraint."""
        feasible = self.in_bounds(points)
        if self.is_constrained:
            for _, holds in self.verdicts(points):
                feasible &= holds
        return feasible

    def verdicts(self, points: Floats) -> list[tuple[str, Array]]:
        """The text of each constraint, and where it holds."""
        scope = self._scope(points)
        found = [(one.text, one.holds(scope)) for one in self.inequalities]
        for one in self.equations:
            # Rounding alone can exceed the tolerance where both sides are huge.
            residual, left = one.residual_and_left(scope)
            allowed = self.tolerance + 1e-13 * np.abs(left)
            found.append((one.text, (np.abs(residual) - allowed).max(axis=1) <= 0))
        return found

    def margins(self, points: Floats) -> list[tuple[str, Floats]]:
        """For each inequality, values that are negative where it fails."""
        scope = self._scope(points)
        found = [(one.text, one.margin(scope)) for one in self.inequalities]
        if self._elimination:
            solved = self._elimination.solved
            for element, value in zip(
                self._unfixed[solved], self._expanded(points).T[solved], strict=True
            ):
                low, high = self._limits[:, element]
                label = self.labels[element]
                ends = [(f">= {low:g}", value - low, low), (f"<= {high:g}", high - value, high)]
                found += [
                    (f"{label} {text}", gap[:, None]) for text, gap, end in ends if np.isfinite(end)
                ]
        return [(text, np.broadcast_to(gap, (len(points), gap.shape[1]))) for text, gap in found]

    @cached_property
    def linear_margins(self) -> list[tuple[Floats, float]]:
        """The slopes and the constant of each margin that is linear in the plain coordinates."""
        probes = self._probes()
        found: list[tuple[Floats, float]] = []
        for index in range(len(self.margins(probes))):

            def margin(points: Floats, index: int = index) -> Floats:
                return self.margins(points)[index][1]

            if form := equations.linear_form(margin, probes, ~(self.is_discrete | self.is_log)):
                found += zip(form[0], form[1].tolist(), strict=True)
        return found

    def residuals(self, points: Floats) -> Floats:
        """How far each point is from meeting the equations that are not linear."""
        return self._residuals_of(self._curved)(points)

    def residuals_and_margins(self, points: Floats) -> Floats:
        """The columns of `residuals`, and then those of every margin."""
        return np.hstack([self.residuals(points), *(gaps for _, gaps in self.margins(points))])

    def settled(self, points: Floats, held: Sequence[int] = ()) -> Floats:
        """The points, moved onto the equations that are not linear, but not along `held` axes."""
        if not self._curved:
            return points
        steps = self.widths * ~self.is_discrete
        steps[list(held)] = 0
        goal = 1e-3 * self.tolerance
        return equations.project(self.residuals, points, steps, self.low, self.high, goal)

    def _residuals_of(self, chosen: list[Equation]) -> equations.Residuals:
        def residuals(points: Floats) -> Floats:
            scope = self._scope(points)
            parts = [one.residual_and_left(scope)[0] for one in chosen]
            return np.hstack([np.empty((len(points), 0)), *parts])

        return residuals

    def _scope(self, points: Floats) -> Inputs:
        if not np.isfinite(points).all():
            points = np.nan_to_num(points)
        with np.errstate(invalid="ignore"):
            return self.inputs(self.values(points))


def spelled(values: Mapping[str, Any]) -> str:
    """Parameter values for a message, in full, so that a user can try them again."""
    return first_few((f"{name} = {value!r}" for name, value in values.items()), 30)


def count_of(values: Values) -> int:
    """How many points there are."""
    return len(next(iter(values.values())))
