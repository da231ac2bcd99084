"""The real parameters that are best for one subset or ordering, by SciPy's SLSQP (Kraft 1988).

A search solves thousands of these small problems. So the slopes come from one batch of differences,
linear constraints are differentiated once, and the coordinates are whitened by the curvature, which
SLSQP would otherwise spend most of its iterations on. A quadratic problem then takes one step.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smcrun.execution.job import Job
from smcrun.problems.common.base import Objective
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import RunError
from smcrun.support.finite_differences import ROUNDING

Function = Callable[[Floats], Floats]
Constraint = tuple[str, Function, Function]
"""SLSQP's type of constraint, the margins, and their Jacobian."""

_PASSES = 6
# Curvature is measured over this share of a coordinate's range.
_PROBE, _SHORTENINGS = 1e-3, 4
# A pass ends when an iteration gains this share of what the whole pass was expected to.
_TOLERANCE = 1e-11
# A pass that gains a smaller share of the height is the last.
_LEAST_GAIN = 1e-9
# With more coordinates, their pairs cost more evaluations than they save.
_MOST_PAIRED = 30
# Whitening stretches no direction by more than the root of one over this.
_FLATTEST = 1e-4
# Constraints can be met if the square of their violation falls to this share.
_MENDED = 1e-6
_SHRINKING = np.array([1, 0.3, 0.1, 1e-2, 1e-3, 1e-5, 0])


@dataclass(frozen=True)
class Subproblem:
    """A box in coordinates, closed along those that must stay. `margins` has a column for each
    other constraint, which must not be negative, or must be zero if it `is_equation`."""

    low: Floats
    high: Floats
    margins: Function
    is_equation: Array

    def violations(self, points: Floats) -> Floats:
        margins = np.nan_to_num(self.margins(points), nan=-1e100)
        return (np.where(self.is_equation, margins, np.minimum(margins, 0)) ** 2).sum(axis=1)


@dataclass(frozen=True)
class Parabolas:
    """The cost at a point, and its slope and curvature along some axes. If it was asked for, the
    lower triangle of `twists` has the curvature between each two of them."""

    cost: float
    slopes: Floats
    bends: Floats
    twists: Floats | None

    @classmethod
    def of(
        cls, costs: Function, point: Floats, axes: Array, steps: Floats, is_paired: bool = False
    ) -> "Parabolas":
        """A step that proves far too long, as within an exponential, is shortened."""
        for _ in range(_SHORTENINGS):
            found, is_long = cls._measured(costs, point, axes, steps, is_paired)
            if not is_long.any():
                break
            steps = np.where(is_long, 0.01 * steps, steps)
        return found

    @classmethod
    def _measured(
        cls, costs: Function, point: Floats, axes: Array, steps: Floats, is_paired: bool
    ) -> tuple["Parabolas", Array]:
        count, ahead = len(axes), stepped(point, axes, steps)
        one, other = np.nonzero(np.tri(count * is_paired, k=-1))
        pairs = ahead[one] + (ahead[other] - point)
        found = costs(np.vstack([point, ahead, stepped(point, axes, 2 * steps), pairs]))
        near, far, both = np.split(found[1:] - found[0], [count, 2 * count])
        slopes, bend = (2 * near - far / 2) / steps, far - 2 * near
        is_bent = np.isfinite(bend) & (bend > 100 * ROUNDING * abs(found[0]))
        twists = None
        if is_paired:
            twists, twist = np.zeros((count, count)), both - near[one] - near[other]
            is_known = is_bent[one] & is_bent[other] & np.isfinite(twist)
            twists[one, other] = np.where(is_known, twist / steps[one] / steps[other], 0)
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        is_long = ~(np.abs(bend) <= 0.01 * abs(found[0])) & np.isfinite(found[0])
        is_long &= np.abs(steps) > 1e7 * np.spacing(np.abs(point[axes]))
        return cls(found[0], slopes, np.where(is_bent, bend / steps**2, 0), twists), is_long


def stepped(point: Floats, axes: Array, steps: Floats) -> Floats:
    """A row for each axis."""
    points = np.repeat(point[None, :], len(axes), axis=0)
    points[np.arange(len(axes)), axes] += steps
    return points


def inward(sub: Subproblem, point: Floats, axes: Array, sizes: Floats) -> Floats:
    """Steps of these sizes toward the farther bound."""
    return np.where((sub.high - point >= point - sub.low)[axes], sizes, -sizes)


class ContinuousSolver:
    """`width` is each coordinate's range in the first cloud."""

    def __init__(self, problem: Objective, job: Job, width: Floats) -> None:
        self._space, self._width, self._rng = problem.space, width, job.seed.rng()
        self._exact = problem.evaluator(job)
        # Its points may miss an equation by the tolerance, so none of them may count as the best.
        loose = problem.evaluator(job, problem.heights)
        self._loose = replace(loose, space=self._space.unconstrained())

    def costs(self, points: Floats) -> Floats:
        """A failure outside the constraints is no news of the objective, and goes unreported."""
        tally = self._loose.job.tally
        counts = tally.undefined, tally.unbounded
        try:
            costs = -self._loose(points, self._rng)
        except RunError:
            if self._space.feasible(points).all():
                raise
            return np.full(len(points), np.inf)
        if np.isinf(costs).any() and not self._space.feasible(points[np.isinf(costs)]).any():
            tally.undefined, tally.unbounded = counts
        return costs

    def reach(self, sub: Subproblem, point: Floats) -> Floats:
        """How far each coordinate may have to move."""
        return np.minimum(np.maximum(self._width, np.abs(point)), sub.high - sub.low)

    def solve(
        self, sub: Subproblem, start: Floats, is_thorough: bool = False
    ) -> tuple[Floats, float]:
        """A point and its height, which is minus infinity if no feasible point was reached.

        If `is_thorough`, SLSQP's word that it has converged is not taken.
        """
        point, height = np.clip(start, sub.low, sub.high), -np.inf
        if not (sub.low < sub.high).any():
            return point, self._height(point)
        best, sizes, slack = point, self.reach(sub, point), 10 * _TOLERANCE
        for number in range(_PASSES):
            descent = _Descent(self.costs, sub, point, self.reach(sub, point), sizes, slack)
            is_undefined = not np.isfinite(descent.start.cost)
            if number and is_undefined:
                break
            # SLSQP is slow to give up on curved constraints that cannot be met.
            if not number and (is_undefined or descent.is_curved):
                best = self.nearest_feasible(sub, point)
                before, after = sub.violations(np.array([point, best]))
                if (height := self._height(best)) == -np.inf and after > _MENDED * before + 1e-12:
                    break
                point = best
                continue
            point, is_converged = descent.run()
            reached, sizes = self._height(point), descent.sizes
            is_idle = reached - height <= _LEAST_GAIN * abs(reached)
            if reached > height:
                best, height = point, reached
            if reached == -np.inf:
                if not descent.is_nearly_feasible(point):
                    break
                slack *= 100
            elif is_idle or (is_converged and not is_thorough and descent.gap < 100 * abs(height)):
                break
        return best, height

    def best_of(self, sub: Subproblem, starts: Floats) -> Floats:
        starts = np.clip(starts, sub.low, sub.high)
        return starts[self.costs(starts).argmin()]

    def tamed(self, sub: Subproblem, start: Floats, anchor: Floats) -> Floats:
        """The start, drawn toward `anchor` for as long as its cost is astronomical."""
        ladder = np.clip(anchor + (start - anchor) * _SHRINKING[:, None], sub.low, sub.high)
        costs = self.costs(ladder)
        return ladder[(costs <= costs.min() + 100 * abs(costs.min())).argmax()]

    def nearest_feasible(self, sub: Subproblem, start: Floats) -> Floats:
        """The point of the box that breaks the constraints least. It costs no evaluation."""
        point = np.clip(start, sub.low, sub.high)
        if not ((sub.low < sub.high).any() and sub.violations(point[None, :])[0]):
            return point
        box = Subproblem(sub.low, sub.high, lambda x: x[:, :0], sub.is_equation[:0])
        reach = self.reach(sub, point)
        return _Descent(sub.violations, box, point, reach, reach, 0.0).run()[0]

    def _height(self, point: Floats) -> float:
        return float(self._exact(point[None, :], self._rng)[0])


class _Descent:
    """One run of SLSQP, from the origin, in units in which the curvature and the expected gain,
    `gap`, are about one. It keeps `slack` such units inside each inequality, clear of rounding."""

    def __init__(
        self,
        costs: Function,
        sub: Subproblem,
        point: Floats,
        reach: Floats,
        sizes: Floats,
        slack: float,
    ) -> None:
        self._costs, self._sub, self._point, self._slack = costs, sub, point, slack
        self._axes = axes = np.flatnonzero(sub.low < sub.high)
        self._low, self._high, self._reach = sub.low[axes], sub.high[axes], reach[axes]
        self._finest = 1e3 * np.spacing(np.abs(point[axes]))
        probes = np.maximum(_PROBE * sizes[axes], 1e3 * self._finest)
        steps, is_paired = inward(sub, point, axes, probes), len(axes) <= _MOST_PAIRED
        self.start = start = Parabolas.of(costs, point, axes, steps, is_paired)
        slopes = np.abs(start.slopes)
        gains = np.fmin(slopes**2 / start.bends, slopes * self._reach)
        self.gap = max(gains.sum(), 1e-4 * abs(start.cost), 1e-300)
        units = np.where(start.bends > 0, np.sqrt(self.gap / start.bends), self.gap / slopes)
        self._units = np.fmax(np.fmin(units, self._reach), self._finest)
        self.sizes = reach.copy()
        self.sizes[axes] = self._units
        self._latest, self._cost = np.zeros(len(axes)), start.cost
        self._norms, self.is_curved = np.ones(len(sub.is_equation)), False
        self._conditions = self._constraints()

    def _whitening(self) -> Floats:
        """From SLSQP's variables to multiples of the units."""
        matrix = np.eye(len(self._axes))
        if self.start.twists is not None:
            matrix += np.clip(
                self.start.twists * self._units * (self._units / self.gap)[:, None], -1, 1
            )
        values, vectors = np.linalg.eigh(matrix)
        return vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))

    def run(self) -> tuple[Floats, bool]:
        from scipy.optimize import minimize

        origin = self._point[self._axes]
        low, high = (self._low - origin) / self._units, (self._high - origin) / self._units
        if (constraints := self._conditions) is None:
            return self._point, False
        rooms, identity = np.append(-low, high), np.eye(len(origin))
        if (is_finite := np.isfinite(rooms)).any():
            walls = np.vstack([identity, -identity])[is_finite]
            constraints.append(_linear("ineq", rooms[is_finite], walls))
        turn = self._whitening()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = minimize(
                lambda y: min((self._cost_at(turn @ y) - self.start.cost) / self.gap, 1e30),
                np.zeros(len(origin)),
                jac=lambda y: self._gradient(turn @ y) @ turn,
                method="SLSQP",
                constraints=[_turned(turn, *one) for one in constraints],
                options={"maxiter": 50 + 5 * len(origin), "ftol": _TOLERANCE},
            )
        end = turn @ np.nan_to_num(found.x)
        point = self._place(end)
        # An element that has run to zero must be exactly zero, or it would still count.
        for bound, gaps in ((self._low, end - low), (self._high, high - end)):
            point[self._axes] = np.where(gaps < _TOLERANCE, bound, point[self._axes])
        return point, bool(found.success)

    def is_nearly_feasible(self, point: Floats) -> bool:
        margins = self._sub.margins(point[None, :])[0] / self._norms
        shortfalls = np.where(self._sub.is_equation, np.abs(margins), -margins)
        return 0 < shortfalls.max(initial=0) < 1e-4

    def _place(self, x: Floats) -> Floats:
        point = self._point.copy()
        moved = point[self._axes] + self._units * x
        point[self._axes] = np.minimum(np.maximum(moved, self._low), self._high)
        return point

    def _cost_at(self, x: Floats) -> float:
        if (x != self._latest).any():
            self._latest, self._cost = x.copy(), self._costs(self._place(x)[None, :])[0]
        return self._cost

    def _steps(self, point: Floats, share: float) -> Floats:
        return inward(self._sub, point, self._axes, np.maximum(share * self._units, self._finest))

    def _gradient(self, x: Floats) -> Floats:
        if not x.any():
            return self.start.slopes * self._units / self.gap
        cost, point = self._cost_at(x), self._place(x)
        steps = self._steps(point, 10 * np.sqrt(ROUNDING * max(abs(cost) / self.gap, 1)))
        rises = self._costs(stepped(point, self._axes, steps)) - cost
        # The known curvature takes the leading error out of a forward difference.
        slopes = (rises / steps - self.start.bends * steps / 2) * self._units / self.gap
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def _margin_slopes(self, point: Floats, steps: Floats) -> tuple[Floats, Floats]:
        found = self._sub.margins(np.vstack([point, stepped(point, self._axes, steps)]))
        return found[0], np.nan_to_num((found[1:] - found[0]).T * (self._units / steps))

    def _constraints(self) -> list[Constraint] | None:
        """None if one fails that no free coordinate can mend."""
        sub, point, axes = self._sub, self._point, self._axes
        if not len(sub.is_equation):
            return []
        at, slopes = self._margin_slopes(point, inward(sub, point, axes, self._reach / 2))
        # Two far corners, on either side of any kink, tell whether the margins are linear.
        far = self._reach / self._units * np.linspace(0.7, 1, len(axes))
        corners = np.array([self._place(far), self._place(-far)])
        moves = (corners - point)[:, axes] / self._units
        errors = np.abs(sub.margins(corners) - at - moves @ slopes.T).max(axis=0)
        is_linear = errors <= 1e-13 * (np.abs(at) + np.abs(slopes) @ far)
        norms = np.linalg.norm(slopes, axis=1)
        is_moving = (norms > 0) | ~is_linear
        if (np.where(sub.is_equation, np.abs(at) > 1e-8, at < 0) & ~is_moving).any():
            return None
        self._norms = norms = np.where(norms > 0, norms, 1.0)
        self.is_curved = not is_linear.all()

        def constraint(kind: str, rows: Array, slack: float) -> Constraint:
            if is_linear[rows].all():
                matrix, first = slopes[rows] / norms[rows, None], at[rows] / norms[rows] - slack
                return _linear(kind, first, matrix)

            def margins(x: Floats) -> Floats:
                found = sub.margins(self._place(x)[None, :])[0] / norms - slack
                return np.nan_to_num(found[rows], nan=-1.0)

            def jacobian(x: Floats) -> Floats:
                place = self._place(x)
                return (self._margin_slopes(place, self._steps(place, 1e-7))[1].T / norms).T[rows]

            return kind, margins, jacobian

        kinds = [("eq", sub.is_equation, 0.0), ("ineq", ~sub.is_equation, self._slack)]
        return [
            constraint(kind, rows & is_moving, slack)
            for kind, rows, slack in kinds
            if (rows & is_moving).any()
        ]


def _linear(kind: str, constant: Floats, matrix: Floats) -> Constraint:
    return kind, lambda x: constant + matrix @ x, lambda x: matrix


def _turned(turn: Floats, kind: str, margins: Function, jacobian: Function) -> dict[str, Any]:
    return {
        "type": kind,
        "fun": lambda y: margins(turn @ y),
        "jac": lambda y: jacobian(turn @ y) @ turn,
    }
