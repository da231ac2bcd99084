"""Profile-likelihood intervals: all values that a likelihood-ratio test does not reject.

Each profile is followed outward from the optimum, and every refit starts where the last ones point
(Bates and Watts 1988, chapter 6).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.analysis.profile_interval import Refit, Side, follow_profile
from smcrun.execution.job import Job, Tally
from smcrun.methods.common.examination.lines import Probe
from smcrun.methods.common.examination.recovery import local_at
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.polish import polish
from smcrun.model import graph
from smcrun.model.graph import Node
from smcrun.model.syntax import SourceText
from smcrun.parameters.constraints import Equation
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Objective
from smcrun.problems.common.capabilities import ExactDerivatives
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

# A refit expects to gain this much log-likelihood, and is smooth out to this share of a spread.
_GAIN, _SMOOTH = 0.01, 1e-4
# Where the last refits point to nothing feasible, so many starts are tried at each of these
# multiples of the spread.
_SCATTERED, _DISTANCES = 32, (0.1, 1.0, 10.0)
# A profile is endless if it has not fallen within this multiple of the estimate or its error.
_REACH = 1e4
# The same for a logarithm: the greater of a distance and a number of standard errors.
_LOG_REACH, _LOG_STEPS = 30.0, 10
# An end within this share of the estimate from zero is sought again by the logarithm.
_NEAR_ZERO = 1e-4
# A coordinate may be on its bound if it has this share of the room that it had at the optimum.
_PRESSED = 1e-6


@dataclass(frozen=True)
class Quantity:
    """What a profile holds fixed: the coordinate `axis`, or else the formula `node`.

    `estimate`, `step` and `limits` are of that coordinate or formula. A `step` is about one
    standard error. With a `sign`, they are of the logarithm of its magnitude.
    """

    label: str
    estimate: float
    step: float
    limits: tuple[float, float]
    axis: int | None = None
    node: Node | None = None
    sign: float = 0.0

    def by_logarithm(self) -> "Quantity":
        sign, size = math.copysign(1, self.estimate), abs(self.estimate)
        low, high = np.sort(np.log(np.maximum(sign * np.array(self.limits), 0))).tolist()
        step = min(self.step / size, _LOG_REACH)
        return replace(self, estimate=math.log(size), step=step, limits=(low, high), sign=sign)

    def value_at(self, position: float) -> float:
        return self.sign * float(np.exp(position)) if self.sign else position


@dataclass(frozen=True)
class Profiler:
    """Around the optimum `point`. `power` turns heights into log-likelihoods, `axes` are the
    peak's, and the coordinates in `held` never move."""

    problem: Objective
    region: InitialRegion
    point: Floats
    height: float
    power: float
    axes: Floats
    held: tuple[int, ...]
    critical: float

    @property
    def spreads(self) -> Floats:
        """A standard error for each coordinate, or a guess where it has none."""
        units = np.abs(self.axes).max(axis=1, initial=0)
        errors = units * np.linalg.norm(self.axes / np.where(units > 0, units, 1)[:, None], axis=1)
        guesses = np.where(self.problem.space.is_log, 1.0, np.abs(self.point))
        return np.where(errors > 0, errors, 0.1 * np.maximum(guesses, 0.01 * self.region.width))

    def profile(self, quantity: Quantity, job: Job) -> dict[str, Any]:
        """Both sides, as plain data for the journal, in the user's units."""
        try:
            sides = [self._side(quantity, sign, job) for sign in (-1, 1)]
            pressed = [self._pressed(quantity, side, job) for side in sides]
        finally:
            keep_only_count(job)
        refits = [*sides[0].refits[::-1], *sides[1].refits[1:]]
        best = min(refits, key=lambda one: one.drop)
        in_units = partial(self._in_units, quantity)
        return {
            "values": [in_units(one.position) for one in refits],
            "drops": [one.drop for one in refits],
            "interval": [in_units(side.position) for side in sides],
            "ends": [side.end for side in sides],
            "held_back_by": pressed,
            "best": best.point,
            "gain": -best.drop,
        }

    def _pressed(self, quantity: Quantity, side: Side, job: Job) -> str:
        """Another coordinate that has run into its bound on the way to this end, if any has."""
        space = self.problem.space
        end = min(side.refits, key=lambda one: abs(one.position - side.position))
        bounds = np.where(end.point - space.low < space.high - end.point, space.low, space.high)
        room = np.abs(self.point - bounds)
        is_near = (np.abs(end.point - bounds) < _PRESSED * room) & (room > _PRESSED * self.spreads)
        for at in np.flatnonzero(is_near & ~space.is_discrete) if side.end == "falls" else ():
            # A factor can be near zero and still matter.
            moved = np.where(np.arange(len(bounds)) == at, bounds, end.point)
            height = Probe(self.problem, self.region, job).heights(moved[None, :])[0]
            if at != quantity.axis and self.power * (self.height - height) < end.drop + _GAIN:
                return space.names[at]
        return ""

    def _in_units(self, quantity: Quantity, position: float) -> float:
        is_log = quantity.axis is not None and self.problem.space.is_log[quantity.axis]
        return float(np.exp(position)) if is_log else position

    def _side(self, quantity: Quantity, sign: int, job: Job) -> Side:
        """An interval that spans many orders of magnitude defeats a walk in even steps."""
        if quantity.axis is not None and self.problem.space.is_log[quantity.axis]:
            return self._walk(quantity, sign, job, is_log=True)
        side, estimate = self._walk(quantity, sign, job, is_log=False), quantity.estimate
        is_outward = sign * estimate > 0
        is_lost = is_outward and side.end == "unknown"
        is_at_zero = abs(side.position) < _NEAR_ZERO * abs(estimate) and side.position != 0
        if not (is_lost or is_at_zero):
            return side
        logged = quantity.by_logarithm()
        again = self._walk(logged, 1 if is_outward else -1, job, is_log=True)
        if not (is_lost or again.end == "falls"):
            return side
        refits = [replace(one, position=logged.value_at(one.position)) for one in again.refits]
        return Side(again.end, logged.value_at(again.position), refits)

    def _walk(self, quantity: Quantity, sign: int, job: Job, is_log: bool) -> Side:
        step = min(quantity.step, _LOG_REACH) if is_log else quantity.step
        reach = _REACH * max(abs(quantity.estimate), step)
        return follow_profile(
            partial(self._refit, quantity, job, job.seed.child(f"side {sign}").rng()),
            Refit(quantity.estimate, 0.0, self.point),
            sign * step,
            quantity.limits[sign > 0],
            max(_LOG_REACH, _LOG_STEPS * step) if is_log else reach,
            self.critical,
        )

    def _refit(
        self, quantity: Quantity, job: Job, rng: Generator, position: float, near: list[Refit]
    ) -> Refit:
        problem, held, value = self.problem, self.held, quantity.value_at(position)
        if quantity.axis is None:
            problem = _Restricted(problem, quantity, value)
        else:
            held = (*held, quantity.axis)
        keep_only_count(job)
        probe, space = Probe(problem, self.region, job), problem.space
        for starts in self._starts(quantity, position, near, rng):
            starts[:, self.held] = self.point[list(self.held)]
            if quantity.axis is not None:
                starts[:, quantity.axis] = value
            starts = space.settled(np.clip(starts, space.low, space.high), held)
            heights = probe.heights(starts)
            if heights.max() > -math.inf and probe.enter(starts[heights.argmax()]) > -math.inf:
                self.polish_best(problem, job, held)
                drop = self.power * (self.height - job.tally.best_height)
                return Refit(position, drop, np.asarray(job.tally.best_point))
        return Refit(position, math.inf, near[-1].point)

    def polish_best(self, problem: Objective, job: Job, held: tuple[int, ...]) -> None:
        """Polish the job's best point."""
        local = local_at(problem, job, self.region)
        # Far along a ridge, each coordinate's scale has grown with the distance.
        spread = np.minimum(self.spreads, self.region.width)
        spread = np.maximum(spread, 0.1 * np.abs(local.point - self.point))
        try:
            local = replace(local, held=held, spread=spread, may_step_outside=True)
            polish(local, _GAIN / self.power, _SMOOTH)
        except RunError:
            # The user's code may fail this far out. The best point before that still stands.
            pass

    def _starts(
        self, quantity: Quantity, position: float, near: list[Refit], rng: Generator
    ) -> Iterator[Floats]:
        """First those on a line through the nearest refits, and then scattered ones."""
        last, space = near[-1], self.problem.space
        guesses, move = [last.point], 0 * last.point
        if len(near) > 1:
            before = near[-2]
            share = (position - last.position) / (last.position - before.position)
            move, ratios = share * (last.point - before.point), last.point / before.point
            # Along a ridge, a factor may grow exponentially, or as a power of the position.
            steps = np.divide([position, last.position], [last.position, before.position])
            guesses += [last.point * ratios**one for one in (share, np.divide(*np.log(steps)))]
        elif quantity.axis is not None:
            error = self.spreads[quantity.axis]
            errors = (position - last.position) / quantity.step * (quantity.sign or 1)
            move = errors * self.axes @ (self.axes[quantity.axis] / error)
            guesses.append(last.point * np.exp(move / last.point))
        starts = np.where(np.isfinite(guesses), guesses, last.point + move)
        yield np.where(space.is_discrete, last.point, [*starts, last.point + move])
        spread = np.maximum(self.spreads, np.abs(move)) * ~space.is_discrete
        for distance in _DISTANCES:
            draws = rng.standard_normal((_SCATTERED, len(spread)))
            yield (
                np.where(space.is_discrete, last.point, last.point + move)
                + distance * spread * draws
            )


def keep_only_count(job: Job) -> None:
    """What a refit meets is no news of the objective, and must not become the best point."""
    job.tally = Tally(job.tally.evaluations, cut_by=job.tally.cut_by)


class _Restricted(Objective):
    """A problem under one more equation, which holds a formula at a value."""

    def __init__(self, whole: Objective, quantity: Quantity, value: float) -> None:
        assert quantity.node is not None
        self._whole, self.chunk = whole, whole.chunk
        unit = abs(value) if quantity.sign else min(quantity.step, abs(value))
        gap = (quantity.node - value) / (unit or quantity.step)
        source = SourceText(f"{quantity.label} == {value!r}", ("derived",))
        self.space = whole.space.with_equation(Equation(source, graph.equal(gap, 0)))

    def heights(self, values: Values, rng: Generator) -> Floats:
        return self._whole.heights(values, rng)

    @property
    def exact(self) -> ExactDerivatives | None:
        return self._whole.exact
