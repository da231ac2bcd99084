"""A sampler whose jitter keeps what the earlier rows have shown.

The published jitter is a random walk that nothing corrects, so a cloud either forgets the earlier
rows or, with less jitter, collapses on a few particles. Here a cloud that is near normal is drawn
afresh with its own mean and covariance, as in the Gaussian particle filter of Kotecha and Djurić
(2003). Any other cloud takes Metropolis steps on the rows read so far, as in Duan, Li and Xu (2022,
section 2.3).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator
from smcrun.parameters.initial import InitialSampler
from smcrun.parameters.space import Space
from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.proposals.normal_or_walk import NormalOrWalkProposal
from smcrun.smc.resampling import Resampling
from smcrun.smc.tempering import Tempering, merged, temper_to
from smcrun.support.arrays import Array, Floats

# The usual share, both for a step in power and for resampling.
ESS = 0.5
# The first rows come in together, since fewer say little of where the optimum lies.
_FIRST_ROWS, _FIRST_ROWS_A_DIMENSION = 100, 10
# A later batch adds this share of the rows read, over the dimension; the ESS then stays near 0.9.
_GROWTH = 0.1
# A batch that is not in after so many steps comes in at once, so that no outlier stalls a run.
_MOST_STEPS, _MOST_FIRST_STEPS = 300, 2000
# The variance of the log weights that a normal draw may have, beyond that of a fit to few points.
_MISFIT = 0.25
# A normal that puts more than this share beyond a limit does not describe the cloud.
_MOST_OUTSIDE = 0.02
# A batch that needs more steps than this, plus the root of the dimension, takes the cloud beyond
# where its normal was checked.
_USUAL_STEPS = 3
# In sds of the first cloud: so wide that it only holds what no row has yet determined.
_PRIOR_WIDTH = 1000.0


class BatchTuning(TypedDict, total=False):
    """The rows up to `rows` are in, and those up to `end` have been coming in for `steps` steps.

    `centre` and `sd` are the first cloud's, and `largest` is the largest batch so far. Whether the
    cloud `is_normal` was last tried at `tried_at` rows. A published sampler has `rows` and `sd`.
    """

    rows: int
    end: int
    steps: int
    centre: Floats
    sd: Floats
    largest: int
    is_normal: bool
    tried_at: int


def batches(stage: Stage) -> BatchTuning:
    return stage.tuning_as(BatchTuning)


@dataclass(frozen=True)
class RowsTarget:
    """The terms `value` (the rows read), `batch` (those coming in), `initial` and `prior`.

    `prior` is a wide Cauchy density on the coordinates that lack a bound. It keeps the target
    proper while the rows read do not, as when they separate the classes of a logistic model.
    """

    evaluator_for: Callable[[Array], Evaluator]
    space: Space
    order: Array

    def heights(self, points: Floats, start: int, end: int, rng: Generator) -> Floats:
        if start == end:
            return np.zeros(len(points))
        return self.evaluator_for(self.order[start:end])(points, rng)

    def __call__(self, points: Floats, stage: Stage, rng: Generator) -> Cloud:
        points, tuning = self.space.settled(points), batches(stage)
        terms = {
            "value": self.heights(points, 0, tuning["rows"], rng),
            "batch": self.heights(points, tuning["rows"], tuning["end"], rng),
            "initial": np.zeros(len(points)),
        }
        if stage.powers["initial"]:
            terms["initial"] = InitialSampler(self.space).log_density(points)
        offsets = (points - tuning["centre"]) / (_PRIOR_WIDTH * tuning["sd"])
        is_open = np.isinf(self.space.high - self.space.low) & (tuning["sd"] > 0)
        return Cloud.of(points, terms | {"prior": -np.log1p(offsets[:, is_open] ** 2).sum(axis=1)})

    def first_stage(self, points: Floats, rows: int, rng: Generator) -> Stage:
        """Draws from the initial sampler, with the first `rows` about to come in."""
        tuning = {"rows": 0, "end": rows, "centre": points.mean(axis=0), "sd": points.std(axis=0)}
        powers = {"initial": 1.0, "prior": 1.0, "value": 0.0, "batch": 0.0}
        stage = Stage(Cloud.of(points, {}), powers, tuning=tuning)
        return replace(stage, cloud=self(points, stage, rng))


@dataclass(frozen=True)
class AdaptiveBatches:
    """A bridge that takes in each batch by powers, as far at each step as the ESS allows.

    A sampler ends, with an evidence of zero, at a batch that none of its particles can explain.
    """

    target: RowsTarget
    power: float
    batch: int | None
    resampling: Resampling

    def start(self, points: Floats, rng: Generator) -> Stage:
        first = max(_FIRST_ROWS, _FIRST_ROWS_A_DIMENSION * points.shape[1], self.batch or 0)
        stage = self.target.first_stage(points, min(first, len(self.target.order)), rng)
        stage = replace(stage, powers=stage.powers | {"value": self.power})
        return stage.tuned(is_normal=False, tried_at=0, steps=0, largest=0)

    def finished(self, stage: Stage) -> bool:
        return batches(stage)["rows"] >= len(self.target.order) or stage.log_evidence == -math.inf

    def step(self, stage: Stage, rng: Generator) -> Stage:
        if batches(stage)["rows"] == batches(stage)["end"]:
            stage = self._with_next_batch(stage, rng)
        elif batches(stage)["is_normal"]:
            stage = self._redrawn(stage, rng)
        terms = stage.cloud.terms
        if not np.isfinite(terms["batch"] + terms["initial"] + stage.cloud.log_weights).any():
            return replace(stage, log_evidence=-math.inf)
        stage, is_in = self._reweighted(stage, rng)
        if not batches(stage)["is_normal"] and (not is_in or self.resampling.is_due(stage)):
            stage = self._moved(stage, rng)
        stage = self._closed(stage) if is_in else stage.tuned(steps=batches(stage)["steps"] + 1)
        return stage.reporting(rows=batches(stage)["rows"])

    def _reweighted(self, stage: Stage, rng: Generator) -> tuple[Stage, bool]:
        """The second result says whether the whole batch is now in."""
        goal = {"initial": 0.0, "batch": self.power}
        if batches(stage)["steps"] >= (
            _MOST_STEPS if batches(stage)["rows"] else _MOST_FIRST_STEPS
        ):
            return temper_to(stage, goal), True
        stage = Tempering(goal, ESS).step(stage, rng)
        is_in = stage.powers["batch"] >= self.power
        return (replace(stage, powers=stage.powers | goal) if is_in else stage), is_in

    def _moved(self, stage: Stage, rng: Generator) -> Stage:
        return Metropolis(self.target, NormalOrWalkProposal).apply(
            self.resampling.apply(stage, rng), rng
        )

    def _closed(self, stage: Stage) -> Stage:
        """The batch joins the rows read."""
        tuning = batches(stage)
        largest = max(tuning["largest"], tuning["end"] - tuning["rows"])
        return merged(stage, "batch").tuned(rows=tuning["end"], steps=0, largest=largest)

    def _with_next_batch(self, stage: Stage, rng: Generator) -> Stage:
        done = batches(stage)["rows"]
        if not batches(stage)["is_normal"] and done >= 2 * batches(stage)["tried_at"]:
            stage = self._moved(stage, rng)
            stage = stage.tuned(is_normal=self._is_normal(stage, rng), tried_at=done)
        size = self.batch or math.ceil(_GROWTH * done / stage.cloud.points.shape[1])
        stage = stage.tuned(end=min(done + size, len(self.target.order)))
        if batches(stage)["is_normal"]:
            return self._redrawn(stage, rng)
        heights = self.target.heights(stage.cloud.points, done, batches(stage)["end"], rng)
        return stage.with_terms(batch=heights)

    def _is_normal(self, stage: Stage, rng: Generator) -> bool:
        """Whether draws from the cloud's normal would get nearly equal weights on the rows read."""
        count, dimension = stage.cloud.points.shape
        if count < 4 * dimension or self.target.space.is_discrete.any():
            return False
        spread, noise = NormalFit.of(stage.cloud.points), rng.standard_normal((count, dimension))
        points = spread.mean + spread.shape(noise)
        heights = self.target.heights(points, 0, batches(stage)["rows"], rng)
        if not np.isfinite(heights).all():
            return False
        log_weights = self.power * (heights - heights.max()) + (noise**2).sum(axis=1) / 2
        return bool(log_weights.var() < _MISFIT + dimension * (dimension + 3) / count)

    def _redrawn(self, stage: Stage, rng: Generator) -> Stage:
        """A fresh normal cloud with its heights on the batch; or, where that fails, a moved one."""
        points, tuning = jittered(stage.cloud, rng), batches(stage)
        heights = self.target.heights(points, tuning["rows"], tuning["end"], rng)
        is_far = tuning["steps"] >= _USUAL_STEPS + math.sqrt(points.shape[1])
        if is_far or np.isinf(heights).mean() > _MOST_OUTSIDE:
            stage = self.resampling.apply(stage, rng).tuned(is_normal=False)
            stage = replace(stage, cloud=self.target(stage.cloud.points, stage, rng))
            return self._moved(stage, rng).tuned(tried_at=tuning["rows"])
        unread = dict.fromkeys(("value", "initial", "prior"), np.zeros(len(points)))
        return replace(stage, cloud=Cloud.of(points, unread | {"batch": heights}))


def jittered(cloud: Cloud, rng: Generator) -> Floats:
    """Normal draws with exactly the cloud's weighted mean and covariance.

    They come in opposite pairs, so that no chance skewness turns a shift into a change of width.
    """
    count, dimension = cloud.points.shape
    half = rng.standard_normal((count // 2, dimension))
    noise = np.vstack([half, -half, np.zeros((count % 2, dimension))])
    spread = NormalFit.of(cloud.points, cloud.weights)
    return spread.mean + spread.shape(NormalFit.of(noise).whiten(noise))


def estimate(stage: Stage) -> Floats:
    """The mean of a normal cloud; of any other, the particle that best fits the rows read."""
    cloud = stage.cloud
    if batches(stage).get("is_normal"):
        return cloud.weights @ cloud.points
    return cloud.points[(cloud.terms["value"] + cloud.terms["batch"]).argmax()]
