"""The order of a run's searches: a quick first one, then by the structure and the limits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.blocks import additive_blocks
from smcrun.methods.auto_optimize.budget import rounds_within
from smcrun.methods.auto_optimize.by_blocks import search_blocks
from smcrun.methods.auto_optimize.restarts import DEAR, Restarts
from smcrun.methods.auto_optimize.rounds import until_it_stands
from smcrun.methods.auto_optimize.styles import is_plain
from smcrun.methods.common.examination import needed_for
from smcrun.support.arrays import Array

# Each new best point is examined, unless that takes more than this share or evaluations are dear.
_SHARE_FOR_ASKING = 0.03
_LEAST_FOR_ASKING, _LEAST_PER_AXIS = 2000, 300
# These follow the first search, and show whether the objective has several optima at all.
_FIRST_SCOUTS = 3
# Of a time limit, the searches plan to take this share.
_SHARE_OF_TIME = 0.85
# Loading and compiling can take this long, so after a briefer search the objective is timed again.
_SECONDS_TO_WARM_UP = 10.0
# So many searches that are put together from the blocks' own must agree for the run to end there.
_AGREEING_BLOCKS = 3


@dataclass
class Planner:
    """`kept` evaluations are left to the last cloud, and `reserve` to the examination.

    `is_timed` says that the budget is what the time limit is expected to allow.
    """

    restarts: Restarts
    job: Job
    kept: int
    may_be_timed: bool
    reserve: int = 0
    is_timed: bool = False

    def left(self) -> float:
        unspent = self.restarts.budget - self.job.tally.evaluations
        return min(unspent, self.job.remaining) - self.kept - self.reserve

    def run(self) -> None:
        job, searcher = self.job, self.restarts.searcher
        least = max(_LEAST_FOR_ASKING, _LEAST_PER_AXIS * searcher.region.space.dimension)
        examined, due = -math.inf, 0.0
        for _ in self._rounds():
            before, is_new = job.tally.evaluations, job.tally.best_height > examined
            if least <= job.allowance < math.inf and is_new and before >= due:
                examined = job.tally.best_height
                self.reserve = int(needed_for(searcher.problem, searcher.region, job))
                due = before + (job.tally.evaluations - before) / _SHARE_FOR_ASKING

    def _rounds(self) -> Iterator[None]:
        restarts, job, started = self.restarts, self.job, self.job.seconds_left
        restarts.budget, dimension = job.allowance, restarts.searcher.region.space.dimension
        restarts.adopt_released(job)
        restarts.run(job, [restarts.plan("start")], [self.left()])
        if math.isfinite(job.deadline) and self.may_be_timed:
            self._heed_time(started - job.seconds_left)
        yield
        if self.left() > DEAR * dimension:
            plans = [restarts.plan("scout")] * _FIRST_SCOUTS
            restarts.run(job, plans, [_share(self.left(), 2 * len(plans))] * len(plans))
            yield
        if blocks := self._blocks():
            is_settled = yield from search_blocks(restarts, blocks, job, self.left)
            found = [one for one in restarts.agreement.finders if one["style"] == "blocks"]
            if is_settled and len(found) >= _AGREEING_BLOCKS:
                return
        if math.isinf(restarts.budget):
            until_it_stands(restarts, job)
        else:
            yield from rounds_within(restarts, job, self.left)

    def _heed_time(self, seconds: float) -> None:
        """The first search took so long. A resumed run replays it at once, so its pace is kept."""
        job, searcher = self.job, self.restarts.searcher
        most = min(self.restarts.budget, DEAR * searcher.region.space.dimension)

        def pace(part: Job) -> float:
            each, before = seconds / self.restarts.spent, part.seconds_left
            if most * each > before and seconds < _SECONDS_TO_WARM_UP and part.remaining >= 2:
                points = np.array([self.restarts.done[0]["point"]] * 2)
                searcher.problem.evaluator(part, searcher.problem.heights)(points, part.seed.rng())
                each = min(each, (before - part.seconds_left) / 2)
            return max(each, 1e-9)

        affordable = _SHARE_OF_TIME * job.seconds_left / job.once("pace", pace)
        if (budget := job.tally.evaluations + affordable) < most:
            self.restarts.budget, self.kept, self.is_timed = int(budget), 0, True

    def _blocks(self) -> list[Array]:
        restarts, searcher = self.restarts, self.restarts.searcher
        region, is_settled = searcher.region, len(restarts.done) > 1 and restarts.is_unanimous
        if is_settled or searcher.structure or not is_plain(region) or len(region.axes) < 2:
            return []
        if self.left() < 20 * len(region.axes):
            return []
        point = np.asarray(restarts.agreement.best["point"])
        task = partial(additive_blocks, searcher.problem, region, point, self.left())
        try:
            return self.job.once("additive blocks", task)
        except Stopped:
            self.job.check_time()
            return []


def _share(evaluations: float, parts: int) -> float:
    return evaluations // parts if math.isfinite(evaluations) else evaluations
