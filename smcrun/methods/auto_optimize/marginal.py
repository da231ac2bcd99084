"""The search of a likelihood whose random effects are integrated out.

Each value costs an integral, so the clouds search only the pooled model, which is cheap. Local
searches then follow the likelihood's slopes, from the pooled optima and from scattered points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.agreement import Agreement, agreement_findings
from smcrun.methods.auto_optimize.search import Search
from smcrun.methods.auto_optimize.target import typical_gap
from smcrun.methods.common.convergence import few_searches
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.local_problem import LocalProblem
from smcrun.methods.common.local_search.polish import polish
from smcrun.methods.common.optimum import optimum_outcome
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.updating import normal_cloud
from smcrun.problems.common.base import Marginal, Objective
from smcrun.smc.cloud import Cloud, Stage
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import RunError

# Evaluations of the pooled model for each of its coordinates, and its most share of a budget.
_POOLED_COST, _POOLED_SHARE = 800, 0.3
_POOLED_OPTIMA = 3
# So many searches suffice if all agree. Otherwise they go on until that many have, or to the most.
_AGREEING, _FEWEST_IN_DOUBT, _MOST_SEARCHES = 4, 8, 16
_MOST_PASSES = 8
# In log-likelihood: a gain that calls for another pass, and a loss that is only rounding.
_GAIN, _LEVEL = 1e-4, 1e-8
# A spread is tried at these multiples of its first range, above its lower bound.
_MULTIPLES = np.geomspace(1e-9, 1e7, 17)
# The last cloud is for `refine` to go on from. It is this many standard errors wide.
_CLOUD, _CLOUD_WIDTH = 60, 1 / 256
_NO_CLOUD = "The searches followed the slopes of the likelihood, and left no cloud on its peak."

Polish = Literal["on", "feasible", "off"]
GlobalSearch = Callable[[Objective, Job], Outcome]


def optimize_marginal(
    problem: Objective, globally: GlobalSearch, polishing: Polish, job: Job
) -> Outcome:
    marginal, space = problem.marginal, problem.space
    assert marginal
    region = InitialRegion.of(space, job.seed.rng())
    pooled = marginal.pooled
    centres = job.once("pooled", partial(_pooled_optima, problem, globally))
    is_spread = ~np.isin(space.names, pooled.space.names if pooled else [])
    climber = _Climber(problem, marginal, region, is_spread, polishing == "on")
    searches: list[Search] = []
    limit = None
    try:
        while not _are_enough(searches, region, len(centres)):
            task = partial(climber.search, centres, len(searches))
            searches.append(job.once(f"search {len(searches) + 1}", task))
    except Stopped as stopped:
        if not searches:
            raise
        limit = stopped
    job.allow_overtime()
    agreement = Agreement(searches, region)
    point, stage = np.asarray(job.tally.best_point), agreement.best["stage"]
    if job.remaining > _CLOUD + 2 * space.dimension + 1:
        stage = job.once("last cloud", partial(climber.cloud, point), _CLOUD + 2 * space.dimension)
    outcome = optimum_outcome(problem, job, stage, is_polished=True, obstacle=_NO_CLOUD)
    outcome.add(agreement_findings(problem, job, agreement))
    outcome.summary["optimum"] |= {"searches": len(searches), "found_by": len(agreement.finders)}
    if limit and agreement.tie(agreement.best["height"], job.tally.best_height):
        outcome.notices.append(few_searches(limit))
    elif limit:
        outcome.stop_short(str(limit))
    return outcome


def _are_enough(searches: list[Search], region: InitialRegion, centres: int) -> bool:
    if len(searches) < max(_AGREEING, centres + 2):
        return False
    finders, count = len(Agreement(searches, region).finders), len(searches)
    is_settled = finders >= _AGREEING and count >= _FEWEST_IN_DOUBT
    return finders == count or is_settled or count >= _MOST_SEARCHES


def _pooled_optima(problem: Objective, globally: GlobalSearch, job: Job) -> Floats:
    """As points of the problem, with NaN for the coordinates that the pooled model lacks."""
    assert problem.marginal
    space, pooled = problem.space, problem.marginal.pooled
    if not (pooled and pooled.space.dimension):
        return np.empty((0, space.dimension))
    wanted, cut_by = _POOLED_COST * pooled.space.dimension, job.tally.cut_by
    job.allowance = int(min(wanted, _POOLED_SHARE * job.remaining))
    try:
        summary = globally(pooled, job).summary
    except (RunError, Stopped):
        job.check_time()
        # The data may be impossible without their effects, and the other starts remain.
        return np.empty((0, space.dimension))
    finally:
        # Its heights are another model's, so the run must not report them.
        tally = job.tally
        tally.best_point, tally.best_height = None, -np.inf
        tally.undefined = tally.unbounded = 0
        # No higher limit would add to what this search has set itself.
        if job.allowance == wanted and "max_seconds" not in tally.cut_by:
            tally.cut_by = cut_by
    found = [summary["optimum"], *summary.get("other_optima", [])][:_POOLED_OPTIMA]
    is_plain = [one.choices is None for one in space.parameters for _ in one.labels]
    numbers = [
        [
            one["parameters"].get(x, np.nan) if ok else np.nan
            for x, ok in zip(space.labels, is_plain, strict=True)
        ]
        for one in found
    ]
    return space.points(np.array(numbers, dtype=float))


@dataclass(frozen=True)
class _Climber:
    """`is_spread` marks the coordinates that the pooled model lacks."""

    problem: Objective
    marginal: Marginal
    region: InitialRegion
    is_spread: Array
    may_step_outside: bool

    def search(self, centres: Floats, number: int, job: Job) -> Search:
        starts = self._starts(centres, number, job)
        if (rough := self.marginal.rough) is not self.problem:
            try:
                self._climb(rough, starts, job, has_scans=True)
                starts = np.vstack([np.asarray(job.tally.best_point), starts[:2]])
            except RunError:
                pass
            finally:
                job.tally.best_point, job.tally.best_height = None, -np.inf
        is_top, stage = self._climb(self.problem, starts, job, has_scans=rough is self.problem)
        return Search(
            style="scout",
            particles=len(stage.cloud),
            height=job.tally.best_height,
            point=np.asarray(job.tally.best_point),
            evaluations=job.tally.evaluations,
            is_converged=is_top,
            stage=stage,
        )

    def _starts(self, centres: Floats, number: int, job: Job) -> Floats:
        """A pooled optimum for each of the first searches, then the user's start, and then in turn
        scattered points and points between those and the pooled optimum."""
        space, sampler, rng = self.region.space, self.region.sampler, job.seed.rng()
        drawn = sampler.draw(rng, 10 + space.dimension)
        later = number - len(centres)
        if later < 0:
            drawn = np.where(np.isnan(centres[number]), drawn, centres[number])
        elif later == 0 and (given := sampler.start()) is not None:
            drawn = np.vstack([given, drawn]) if not self._is_possible(given, job) else given
        elif later % 2 == 0 and len(centres):
            near = centres[0] + rng.random((len(drawn), 1)) * (drawn - centres[0])
            drawn = np.where(np.isnan(near), drawn, near)
        drawn = space.settled(drawn)
        if self._is_possible(drawn, job):
            return drawn
        known = self.region.with_finite_point(self.problem, job).known
        assert known is not None
        return known

    def _is_possible(self, points: Floats, job: Job) -> bool:
        evaluator = self.problem.evaluator(job, self.problem.heights)
        return any(np.isfinite(evaluator(one[None], job.seed.rng())[0]) for one in points)

    def _climb(
        self, problem: Objective, starts: Floats, job: Job, has_scans: bool
    ) -> tuple[bool, Stage]:
        """Whether it ended at a smooth top, and the cloud of its starts."""
        heights = problem.evaluator(job)(starts, job.seed.rng())
        if job.tally.best_point is None:
            raise RunError(f"The {problem.label} is not finite at any start.")
        if has_scans:
            self._scan(problem, job)
        is_top, none = False, np.empty(0, dtype=int)
        for _ in range(_MOST_PASSES):
            before, steps = job.tally.best_height, self._steps(problem, job)
            local = LocalProblem(problem, job, steps, steps, -np.inf, none, self.may_step_outside)
            is_top = polish(local, 1.0, 1e-2)
            has_stalled = job.tally.best_height - before < _GAIN
            if not self._leaves_bound(problem, job) and (is_top or has_stalled):
                break
        is_finite = np.isfinite(heights)
        terms = {"initial": np.zeros(is_finite.sum()), "value": heights[is_finite]}
        cloud = Cloud(starts[is_finite], terms, np.zeros(is_finite.sum()))
        # A log-likelihood has a natural unit, however near the top a search began.
        top = min(float(heights.max()), job.tally.best_height - 100)
        tuning = {"first_top": top, "first_gap": max(typical_gap(terms["value"]), 1.0)}
        return is_top, Stage(cloud, {"initial": 0.0, "value": 1.0}, tuning=tuning)

    def _steps(self, problem: Objective, job: Job, point: Floats | None = None) -> Floats:
        """Each coordinate's standard error were the others known, at most of the start's size."""
        assert problem.exact
        space, point = problem.space, np.asarray(job.tally.best_point if point is None else point)
        sizes = np.where(space.is_log, 1.0, np.maximum(np.abs(point), 1e-3 * self.region.width))
        problem.evaluator(job).spend(2 * space.dimension)
        directions = sizes[:, None] * space.tangents(point)
        curvatures = np.abs(
            np.diag(problem.exact.information(space.values(point[None]), directions))
        )
        widest = np.where(space.is_log, 1.0, np.maximum(np.abs(point), self.region.width))
        return np.fmin(sizes / np.sqrt(curvatures), widest)

    def _scan(self, problem: Objective, job: Job, axes: Array | None = None) -> None:
        """Tries each spread at every order of magnitude, since nothing tells of its units."""
        space = problem.space
        is_scanned = self.is_spread & ~space.is_discrete & (space.is_log | np.isfinite(space.low))
        for at in np.flatnonzero(is_scanned) if axes is None else axes:
            points = np.tile(np.asarray(job.tally.best_point), (len(_MULTIPLES), 1))
            if space.is_log[at]:
                points[:, at] = self.region.centre[at] + np.log(_MULTIPLES)
            else:
                points[:, at] = space.low[at] + self.region.width[at] * _MULTIPLES
            problem.evaluator(job)(points, job.seed.rng())

    def _leaves_bound(self, problem: Objective, job: Job) -> bool:
        """The slope in an sd is zero at zero, even where the likelihood rises from there. So one
        that is as good as zero is scanned; if that gains nothing, it is put on its bound."""
        space, tally, before = problem.space, job.tally, job.tally.best_height
        evaluator = problem.evaluator(job, problem.heights)
        for at in np.flatnonzero(self.is_spread & ~space.is_discrete):
            lowest = np.array(tally.best_point)
            lowest[at] = max(space.low[at], lowest[at] - 20 if space.is_log[at] else -np.inf)
            height = evaluator(lowest[None], job.seed.rng())[0]
            if height > tally.best_height - _GAIN:
                self._scan(problem, job, np.array([at]))
            is_level = height >= tally.best_height - _LEVEL - 1e-14 * abs(height)
            if is_level and lowest[at] == space.low[at]:
                tally.best_point, tally.best_height = lowest, max(height, tally.best_height)
        return tally.best_height - before > 100 * _LEVEL

    def cloud(self, point: Floats, job: Job) -> Stage:
        axes = np.diag(self._steps(self.problem, job, point) * ~self.region.space.is_discrete)
        rng = job.seed.rng()
        return normal_cloud(self.problem, job, point, _CLOUD_WIDTH * axes, _CLOUD_WIDTH**-2, rng)
