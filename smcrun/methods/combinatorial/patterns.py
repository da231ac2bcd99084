"""The value of a subset: its real parameters solved for, and remembered."""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.methods.combinatorial.continuous import (
    ContinuousSolver,
    Parabolas,
    Subproblem,
    inward,
    stepped,
)
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.parameters.sparsity import Sparsity
from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Array, Floats

Table = dict[str, Array]
"""A row of `patterns`, `points` and `heights` for each pattern that was solved."""

# A pattern that breaks a count is farther from feasible than any whose reals fall short.
_FORBIDDEN = 1e3
# Where a subset has several optima, a local search starts from the best of so many points.
_SCREENED = 24


@dataclass
class Solutions:
    """The best point and height known for each pattern. `own` are those found by this search."""

    inherited: dict[bytes, tuple[Floats, float]] = field(default_factory=dict)
    own: dict[bytes, tuple[Floats, float]] = field(default_factory=dict)

    @staticmethod
    def read(*tables: Table) -> dict[bytes, tuple[Floats, float]]:
        return {
            pattern.tobytes(): (point, height)
            for one in tables
            for pattern, point, height in zip(
                one["patterns"], one["points"], one["heights"].tolist(), strict=True
            )
        }

    def table(self) -> Table:
        return {
            "patterns": np.array([np.frombuffer(key) for key in self.own]),
            "points": np.array([point for point, _ in self.own.values()]),
            "heights": np.array([height for _, height in self.own.values()]),
        }


class PatternSolver:
    """Once it `is_rugged`, a pattern is solved afresh at every visit, and what other searches found
    is ignored, since their value for a pattern may be only a local optimum."""

    def __init__(
        self, problem: Objective, sparsity: Sparsity, region: InitialRegion, job: Job
    ) -> None:
        self.sparsity, self.space, self.region, self._job = sparsity, problem.space, region, job
        self._solver = ContinuousSolver(problem, job, region.width)
        self.solutions, self.is_rugged = Solutions(), False
        self._open, self._closed = (sparsity.extreme(is_open) for is_open in (True, False))

    def subproblem(self, pattern: Floats) -> Subproblem | None:
        """None if the box is empty."""
        self._job.check_time()
        low, high = self.sparsity.box(pattern)
        if (low > high).any():
            return None
        low, high = self.space.points(np.array([low, high]))
        margins = self.sparsity.margins
        return Subproblem(low, high, lambda x: margins(x, pattern), self.sparsity.is_equation)

    def known(self, pattern: Floats) -> tuple[Floats, float] | None:
        key, solutions = pattern.tobytes(), self.solutions
        return solutions.own.get(key) or (None if self.is_rugged else solutions.inherited.get(key))

    def value(
        self, pattern: Floats, point: Floats, parent: Floats | None, rng: Generator
    ) -> tuple[Floats, float]:
        """From the point of a `parent` pattern, or else from a mere guess."""
        if not self.is_rugged and (known := self.known(pattern)):
            return known
        if not (sub := self.subproblem(pattern)):
            return point, -np.inf
        if parent is None:
            return self.solve(pattern, self._solver.tamed(sub, point, 0 * point))
        is_entering = self._is_entering(pattern, parent)
        if self.is_rugged:
            return self.solve(pattern, self._screened(sub, point, is_entering, rng))
        # An element that enters starts a little way off its rest, which may be a saddle.
        drawn = self.region.centre + self.region.width * rng.uniform(-0.5, 0.5, len(point))
        start = point + 0.1 * (drawn - point) * is_entering
        return self.solve(pattern, self._solver.tamed(sub, start, point))

    def _is_entering(self, pattern: Floats, parent: Floats) -> Array:
        """By coordinate."""
        slots, elements = self.sparsity.governed.T
        return np.isin(self.space.free, elements[(pattern != parent)[self.sparsity.binary][slots]])

    def _screened(
        self, sub: Subproblem, point: Floats, is_redrawn: Array, rng: Generator
    ) -> Floats:
        """The best of some points that have these coordinates drawn afresh."""
        drawn = self.region.sampler.draw(rng, _SCREENED)
        return self._solver.best_of(sub, np.where(is_redrawn & np.isfinite(drawn), drawn, point))

    def solve(
        self, pattern: Floats, start: Floats, is_thorough: bool = False
    ) -> tuple[Floats, float]:
        """The better of what this start leads to and what was known."""
        return self._kept(pattern, self._afresh(pattern, start, is_thorough))

    def restart(
        self, pattern: Floats, point: Floats, precision: float, rng: Generator
    ) -> tuple[Floats, float]:
        """As `solve`, from elsewhere. It notes whether the pattern has another optimum, and from
        then on redraws only some of the reals, to keep what is right in the others."""
        sub = self.subproblem(pattern)
        assert sub
        if self.is_rugged:
            keys = np.where(sub.low < sub.high, rng.random(len(point)), np.inf)
            is_redrawn = keys <= max(keys.min(), rng.random() ** 2)
            start = self._screened(sub, point, is_redrawn, rng)
        else:
            drawn = self.region.sampler.draw(rng, 1)[0]
            start = self._solver.tamed(sub, np.where(np.isfinite(drawn), drawn, point), 0 * point)
        known, found = self.known(pattern), self._afresh(pattern, start, False)
        if known and not self.is_rugged and precision < abs(found[1] - known[1]) < np.inf:
            # The lower of the two may only have stopped short.
            lower, found = sorted([known, found], key=lambda one: one[1])
            again = self._afresh(pattern, lower[0], True)
            self._kept(pattern, max(found, again, key=lambda one: one[1]))
            self.is_rugged = bool(abs(again[1] - found[1]) > precision)
        return self._kept(pattern, found)

    def _afresh(self, pattern: Floats, start: Floats, is_thorough: bool) -> tuple[Floats, float]:
        sub = self.subproblem(pattern)
        return self._solver.solve(sub, start, is_thorough) if sub else (start, -np.inf)

    def _kept(self, pattern: Floats, found: tuple[Floats, float]) -> tuple[Floats, float]:
        if (known := self.known(pattern)) and known[1] >= found[1]:
            return known
        self.solutions.own[pattern.tobytes()] = found
        return found

    def closest(self, pattern: Floats, start: Floats) -> tuple[Floats, float]:
        """For a pattern that is not known to be feasible: the point that comes closest, and minus
        the logarithm of its violation."""
        shortfall = self.sparsity.shortfalls(pattern[None, :]).sum()
        if shortfall or not (sub := self.subproblem(pattern)):
            return start, -_FORBIDDEN - shortfall
        point = self._solver.nearest_feasible(sub, start)
        return point, -float(np.log(sub.violations(point[None, :])[0] + 1e-20))

    def promise(self, pattern: Floats, point: Floats) -> Floats:
        """For each flag or switch, roughly what changing it alone would gain.

        That is from a parabola along each element, with the slope reduced by the multipliers of the
        constraints that bind. It ignores how the elements interact, and only guides proposals.
        """
        sparsity, sub, space = self.sparsity, self.subproblem(pattern), self.space
        assert sub
        low, high = space.points(np.array(self._open))
        wide = Subproblem(
            np.fmin(low, sub.low), np.fmax(high, sub.high), sub.margins, sub.is_equation
        )
        axes = np.flatnonzero(~space.is_discrete & (wide.low < wide.high))
        reach = self._solver.reach(wide, point)[axes]
        steps = inward(wide, point, axes, 1e-3 * reach)
        parabolas = Parabolas.of(self._solver.costs, point, axes, steps)
        slopes = self._reduced(parabolas.slopes, sub, point, axes, steps)
        bends = np.maximum(parabolas.bends, np.abs(slopes) / reach) + 1e-300
        has_room = np.where(slopes < 0, (point < wide.high)[axes], (point > wide.low)[axes])
        rest = np.clip(point, *space.points(np.array(self._closed)))
        gains, losses = np.zeros((2, len(space.labels)))
        gains[space.free[axes]] = np.where(has_room, 1, -1) * slopes**2 / bends
        losses[space.free[axes]] = np.nan_to_num(bends * (point - rest)[axes] ** 2)
        slots, elements = sparsity.governed.T
        is_closed = (pattern[sparsity.binary] == sparsity.closed)[slots]
        each = np.where(is_closed, gains[elements], -losses[elements])
        return np.bincount(slots, each, len(sparsity.binary)).astype(float)

    @staticmethod
    def _reduced(
        slopes: Floats, sub: Subproblem, point: Floats, axes: Array, steps: Floats
    ) -> Floats:
        margins = np.nan_to_num(sub.margins(np.vstack([point, stepped(point, axes, steps)])))
        changes = margins[1:] - margins[0]
        binds = sub.is_equation | (margins[0] < 1e-3 * np.abs(changes).sum(axis=0))
        is_inside = ((point > sub.low) & (point < sub.high))[axes]
        if not (binds.any() and is_inside.any()):
            return slopes
        normals = changes[:, binds] / steps[:, None]
        multipliers = np.linalg.lstsq(normals[is_inside], slopes[is_inside], rcond=None)[0]
        return slopes - normals @ multipliers
