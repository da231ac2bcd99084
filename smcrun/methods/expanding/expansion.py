"""The bridge of expanding-data SMC (Duan, Li and Xu 2022, Algorithm 3).

The term `value` is the objective on the rows seen so far, and `batch` what the next rows add to
it. The power of `batch` rises to that of `value`, in several steps where the ESS demands, and
then the two are merged.
"""

from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.methods.common.rows import rows_of
from smcrun.methods.expanding.options import ExpandingOptions
from smcrun.methods.expanding.proposals import from_cloud, from_curvature
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Columns, Objective
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.proposals.base import Proposal
from smcrun.smc.targets.objective import ObjectiveTarget
from smcrun.smc.targets.posterior import where_possible
from smcrun.smc.tempering import merged, temper_adaptively
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError

# Lines in each block of the path.
_BLOCK = 100


class PathTuning(TypedDict, total=False):
    """The rows `seen` in `value`, and the `path` that `recorded` keeps."""

    seen: int
    path: list[Floats]


@dataclass(frozen=True)
class Expansion:
    """`whole` is the target on all the rows. `earlier` is the problem that gave a stored cloud."""

    problem: Objective
    job: Job
    whole: ObjectiveTarget
    batch: int
    options: ExpandingOptions
    earlier: Objective | None = None

    def begun(self, stage: Stage, seen: int) -> Stage:
        """From a cloud for the first `seen` rows."""
        stage = replace(stage, powers=stage.powers | {"batch": 0.0}).tuned(seen=seen)
        stage = stage.with_terms(batch=np.zeros(len(stage.cloud)))
        has_path = "path" in stage.tuning_as(PathTuning)
        return stage if has_path else recorded(self.problem.space, stage)

    def run(self, start: Stage) -> Stage:
        """Through the remaining rows, to a stage that any other bridge can go on from."""
        algorithm = self.options.algorithm(self, self.target, self.proposal)
        stage = self.job.run("batches", algorithm, start)
        terms = {name: term for name, term in stage.cloud.terms.items() if name != "batch"}
        powers = {name: power for name, power in stage.powers.items() if name != "batch"}
        return replace(stage, cloud=replace(stage.cloud, terms=terms), powers=powers)

    def finished(self, stage: Stage) -> bool:
        return stage.tuning_as(PathTuning)["seen"] >= self.problem.rows

    def step(self, stage: Stage, rng: Generator) -> Stage:
        seen, stop = self._span(stage)
        if not stage.powers["batch"]:
            stage = replace(stage, cloud=self._with_batch(stage.cloud, seen, stop, rng))
        if not np.isfinite(stage.cloud.terms["batch"] + stage.cloud.log_weights).any():
            raise RunError(
                f"Rows {seen + 1:,} to {stop:,} are impossible for every particle that fitted the "
                "rows before them. Check those rows, or fit all the data at once with method auto."
            )
        left = stage.powers["value"] - stage.powers["batch"]
        stage, step = temper_adaptively(stage, {"batch": 1.0}, self.options.ess, longest=left)
        stage = stage.reporting(rows=stop)
        if step < left * (1 - 1e-12):
            return stage
        return recorded(self.problem.space, merged(stage, "batch").tuned(seen=stop))

    def target(self, points: Floats, stage: Stage, rng: Generator) -> Cloud:
        seen, stop = self._span(stage)
        evaluator = self._source(seen).rows_evaluator(self.job, slice(seen))
        cloud = replace(self.whole, evaluator=evaluator)(points, stage, rng)
        if stage.powers["batch"]:
            return self._with_batch(cloud, seen, stop, rng)
        return replace(cloud, terms=cloud.terms | {"batch": np.zeros(len(cloud))})

    def proposal(self, stage: Stage) -> Proposal:
        seen, stop = self._span(stage)
        centre = stage.cloud.points.mean(axis=0)
        known = rows_of(self._source(seen)).derivatives(centre, slice(seen))
        added = rows_of(self.problem).derivatives(centre, slice(seen, stop))
        if not (known and added):
            return from_cloud(stage)
        power, share = stage.powers["value"], stage.powers["batch"]
        slope, information = (
            power * old + share * new for old, new in zip(known, added, strict=True)
        )
        return from_curvature(stage, centre, slope, information)

    def _span(self, stage: Stage) -> tuple[int, int]:
        seen = stage.tuning_as(PathTuning)["seen"]
        return seen, min(seen + self.batch, self.problem.rows)

    def _source(self, seen: int) -> Objective:
        """Where new rows change what old ones meant, the stored cloud is for the old meaning."""
        if self.earlier and seen == self.earlier.rows and not rows_of(self.problem).is_row_wise:
            return self.earlier
        return self.problem

    def _with_batch(self, cloud: Cloud, seen: int, stop: int, rng: Generator) -> Cloud:
        adds_up = rows_of(self.problem).is_additive and self._source(seen) is self.problem
        evaluator = self.problem.rows_evaluator(self.job, slice(seen if adds_up else 0, stop))
        before = cloud.terms["value"]
        added = where_possible(before, cloud.points, lambda points: evaluator(points, rng))
        if not adds_up:
            added -= np.where(np.isfinite(before), before, 0)
        return replace(cloud, terms=cloud.terms | {"batch": added})


def recorded(space: Space, stage: Stage) -> Stage:
    """Adds to the path: the rows seen, then each label's mean, sd and best particle's value."""
    cloud, tuning = stage.cloud, stage.tuning_as(PathTuning)
    numbers, weights = space.numbers(cloud.points), cloud.weights
    mean = weights @ numbers
    sd = np.sqrt(weights @ (numbers - mean) ** 2)
    best = numbers[cloud.terms["value"].argmax()]
    line = np.concatenate([[tuning["seen"]], mean, sd, best])[None, :]
    # It is kept in blocks, so that a new line does not cost a copy of all the earlier ones.
    *full, last = tuning.get("path", [line[:0]])
    path = [*full, np.vstack([last, line])] if len(last) < _BLOCK else [*full, last, line]
    return stage.tuned(path=path)


def path_table(labels: list[str], groups: list[Stage]) -> Columns:
    """The content of path.csv: a line for each batch and parameter, pooled over the groups."""
    paths = np.array([np.vstack(stage.tuning_as(PathTuning)["path"]) for stage in groups])
    means, sds, bests = np.split(paths[:, :, 1:], 3, axis=2)
    mean = means.mean(axis=0).ravel()
    sd = np.sqrt((sds**2).mean(axis=0) + means.var(axis=0)).ravel()
    batches = paths.shape[1]
    table = {
        "batch": np.repeat(np.arange(1, batches + 1), len(labels)),
        "rows": np.repeat(paths[0, :, 0].astype(int), len(labels)),
        "parameter": labels * batches,
        "mean": mean,
        "sd": sd,
        "low": mean - 1.96 * sd,
        "high": mean + 1.96 * sd,
    }
    return table | ({"best": bests[0].ravel()} if len(groups) == 1 else {})
