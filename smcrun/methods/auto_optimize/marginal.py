"""The search of a likelihood whose random effects are integrated out.

Each value costs an integral, so the clouds search only the pooled model, which is cheap. Local
searches then follow the likelihood's slopes, from the pooled optima and from scattered points.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.agreement import Agreement, agreement_findings
from smcrun.methods.auto_optimize.ascent import Ascent
from smcrun.methods.auto_optimize.search import Search
from smcrun.methods.common.convergence import few_searches
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.optimum import optimum_outcome
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.updating import normal_cloud
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Cloud, Stage
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

# Evaluations of the pooled model for each of its coordinates, and its most share of a budget.
_POOLED_COST, _POOLED_SHARE = 800, 0.3
_POOLED_OPTIMA = 3
# So many searches suffice if all agree. Otherwise they go on until that many have, or to the most.
_AGREEING, _FEWEST_IN_DOUBT, _MOST_SEARCHES = 4, 8, 16
# In log-likelihood: what agreement is judged against, however near the top a search began, and the
# most by which two ends differ on one rough optimum, and on one level ridge.
_SCALE, _TIE, _LEVEL = 100.0, 1e-5, 1e-7
# Quadrature gives mirror images of one optimum values that differ by a few times this.
_QUADRATURE_NOISE = 1e-4
# A rough optimum this far below the best, beyond what roughness can explain, is left there.
_HOPELESS = 10.0
# The last cloud is for `refine` to go on from. It is this many standard errors wide.
_CLOUD, _CLOUD_WIDTH = 60, 1 / 256
_WIDTH_IN_ERRORS = 100.0
_NO_CLOUD = "The searches followed the slopes of the likelihood, and left no cloud on its peak."

GlobalSearch = Callable[[Objective, Job], Outcome]
_Found = tuple[Search, tuple[Floats, float] | None]
"""A search, with the point and the height that it reached on the rough likelihood."""


def optimize_marginal(
    problem: Objective, globally: GlobalSearch, may_step_outside: bool, job: Job
) -> Outcome:
    marginal, space = problem.marginal, problem.space
    assert marginal
    region = InitialRegion.of(space, job.seed.rng())
    centres = job.once("pooled", partial(_pooled_optima, problem, globally))
    is_spread = ~np.isin(space.names, marginal.pooled.space.names if marginal.pooled else [])
    ascent = Ascent(region, is_spread & ~space.is_discrete, may_step_outside)
    searcher, limit = _Searcher(problem, marginal.rough, region, centres, ascent), None
    found: list[_Found] = []
    try:
        while not _are_enough([one for one, _ in found], region, len(centres)):
            found.append(job.once(f"search {len(found) + 1}", partial(searcher.search, found)))
        if ascent.vanished(best := np.asarray(job.tally.best_point)):
            found.append(job.once("off the bound", partial(searcher.off_bound, best, found)))
    except Stopped as stopped:
        if not found:
            raise
        limit = stopped
    job.allow_overtime()
    searches = [one for one, _ in found]
    # Where a level ridge merely ends at a bound, only a point within it shows the ridge.
    tied = [one for one in searches if one["height"] >= job.tally.best_height - _LEVEL]
    if tied:
        chosen = min(tied, key=lambda one: (len(ascent.vanished(one["point"])), -one["height"]))
        job.tally.best_point, job.tally.best_height = chosen["point"], chosen["height"]
    point, stage = np.asarray(job.tally.best_point), (tied or searches)[0]["stage"]
    if job.remaining > (cost := _CLOUD + 2 * space.dimension):
        stage, steps = job.once("last cloud", partial(_last_cloud, problem, ascent, point), cost)
        # The first range says nothing of how close two ends on one optimum can be.
        region = replace(region, width=_WIDTH_IN_ERRORS * steps)
    agreement = Agreement(searches, region)
    outcome = optimum_outcome(problem, job, stage, is_polished=True, obstacle=_NO_CLOUD)
    outcome.add(agreement_findings(problem, job, agreement))
    outcome.summary["optimum"] |= {"searches": len(found), "found_by": len(agreement.finders)}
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
    given = [[one["parameters"].get(label) for label in space.labels] for one in found]
    # A choice is described by its value and not its position, so it is left to be drawn.
    is_choice = [one.choices is not None for one in space.parameters for _ in one.labels]
    numbers = np.where(is_choice, np.nan, np.array(given, dtype=object))
    return space.points(numbers.astype(float))


@dataclass(frozen=True)
class _Searcher:
    """`centres` are the pooled optima."""

    problem: Objective
    rough: Objective
    region: InitialRegion
    centres: Floats
    ascent: Ascent

    def search(self, earlier: list[_Found], job: Job) -> _Found:
        return self._from(self._starts(len(earlier), job), True, earlier, job)

    def off_bound(self, point: Floats, earlier: list[_Found], job: Job) -> _Found:
        """One spread may have vanished only because another has taken its part."""
        return self._from(self.ascent.lifted(self.rough, point, job)[None], False, earlier, job)

    def _from(self, starts: Floats, is_far: bool, earlier: list[_Found], job: Job) -> _Found:
        """Up the rough likelihood, and from there up the true one."""
        record = max((one["height"] for one, _ in earlier), default=-np.inf)
        rough_record = max((one[1] for _, one in earlier if one), default=-np.inf)
        rough, is_top = self._rough_end(starts, is_far, rough_record, job), None
        if rough and (same := self._same(*rough, earlier, job)):
            self.problem.evaluator(job)(same["point"][None], job.seed.rng())
            return {**same, "evaluations": job.tally.evaluations}, rough
        if rough and rough[1] < rough_record - _HOPELESS - 3 * abs(record - rough_record):
            self.problem.evaluator(job)(rough[0][None], job.seed.rng())
            is_top = None if job.tally.best_point is None else False
        elif rough:
            is_top = self.ascent.climb(self.problem, rough[0][None], job, record)
        if is_top is None:
            is_top = self.ascent.climb(self.problem, starts, job, record, is_far)
        if is_top is None:
            known = self.region.with_finite_point(self.problem, job).known
            is_top = self.ascent.climb(self.problem, np.asarray(known), job, record, is_far=True)
        point, height = np.asarray(job.tally.best_point), job.tally.best_height
        terms = {"initial": np.zeros(1), "value": np.array([height])}
        tuning = {"first_top": height - _SCALE, "first_gap": _SCALE}
        stage = Stage(Cloud(point[None], terms, np.zeros(1)), {"initial": 0.0, "value": 1.0})
        search = Search(
            style="scout",
            particles=len(starts),
            height=height,
            point=point,
            evaluations=job.tally.evaluations,
            is_converged=bool(is_top),
            stage=replace(stage, tuning=tuning),
            noise=0.0 if self.rough is self.problem else _QUADRATURE_NOISE,
        )
        return search, rough

    def _rough_end(
        self, starts: Floats, is_far: bool, record: float, job: Job
    ) -> tuple[Floats, float] | None:
        if self.rough is self.problem:
            return None
        try:
            if self.ascent.climb(self.rough, starts, job, record, is_far) is None:
                return None
            return np.asarray(job.tally.best_point), job.tally.best_height
        finally:
            job.tally.best_point, job.tally.best_height = None, -np.inf

    def _same(self, point: Floats, height: float, earlier: list[_Found], job: Job) -> Search | None:
        """The search that has already gone on from this rough optimum."""
        evaluator = self.rough.evaluator(job, self.rough.heights)
        for search, other in earlier:
            if other and abs(other[1] - height) < _TIE:
                between = evaluator((point + other[0])[None] / 2, job.seed.rng())[0]
                if abs(between - height) < _TIE:
                    return search
        return None

    def _starts(self, number: int, job: Job) -> Floats:
        """A pooled optimum for each of the first searches, and then the user's start. The others
        take in turn scattered points, and points between those and the pooled optimum."""
        space, sampler, rng = self.region.space, self.region.sampler, job.seed.rng()
        drawn, later = sampler.draw(rng, 10 + space.dimension), number - len(self.centres)
        if later == 0 and (given := sampler.start()) is not None:
            return given
        if later < 0:
            near = self.centres[number]
        elif later % 2 == 0 and len(self.centres):
            near = self.centres[0] + rng.random((len(drawn), 1)) * (drawn - self.centres[0])
        else:
            near = drawn
        return space.settled(np.where(np.isnan(near), drawn, near))


def _last_cloud(
    problem: Objective, ascent: Ascent, point: Floats, job: Job
) -> tuple[Stage, Floats]:
    steps = ascent.steps(problem, point, job)
    axes = np.diag(_CLOUD_WIDTH * steps * ~problem.space.is_discrete)
    return normal_cloud(problem, job, point, axes, _CLOUD_WIDTH**-2, job.seed.rng()), steps
