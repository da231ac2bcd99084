"""The estimate that a bank of samplers gives, and how far they disagree."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from smcrun.execution.job import Job
from smcrun.methods.common.convergence import withdraw_bound
from smcrun.methods.common.optimum import best_so_far
from smcrun.methods.common.options import ParticleOptions
from smcrun.methods.common.outcome import Outcome, particle_arrays, rows_as_columns, with_parameters
from smcrun.methods.common.published import duplicated, narrow_start, objective_target
from smcrun.methods.psmco.adaptive import batches, estimate
from smcrun.methods.psmco.options import MethodOptions
from smcrun.methods.psmco.published import density_mode
from smcrun.parameters.initial import InitialSampler
from smcrun.problems.common.base import Findings, Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.resampling import Resampling
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice, RunError

# In standard errors. Beyond one, the method adds more error than the data leave.
_LARGE_SCATTER = 1.0
# A smaller cloud has no covariance to jitter by, and may measure the power far too low.
_LEAST_PARTICLES, _LEAST_A_DIMENSION = 20, 4


@dataclass(frozen=True)
class Bank:
    """The samplers' last stages, their power and largest batch, and any limit that they reached."""

    stages: list[Stage]
    power: float
    batch: int
    limit: str | None

    @property
    def evidences(self) -> Floats:
        return np.array([one.log_evidence for one in self.stages])


def report(problem: Objective, options: MethodOptions, job: Job, bank: Bank) -> Outcome:
    """The only place where every sampler is judged on the whole data."""
    if not np.isfinite(bank.evidences).any():
        raise RunError(
            f"In every sampler, some mini-batch made the {problem.label} NaN or infinitely bad at "
            "all particles. Check the bounds and 'init', or use more particles."
        )
    job.allow_overtime()
    choose = _by_evidence if options.is_published else _by_value
    estimates, heights, chosen = choose(problem, options, job, bank)
    if job.tally.best_point is None:
        raise RunError(
            f"The {problem.label} of the whole data is not finite at the estimate: rows that it "
            "was not weighed by rule it out. Use another method, or narrow the bounds."
        )
    distance = _distance(problem, options, bank, heights, job.tally.best_height)
    cloud = _cloud_findings(problem, options, job, bank, chosen)
    outcome = best_so_far(problem, job.tally)
    outcome.add(cloud)
    outcome.add(_sampler_findings(problem, bank, estimates, heights, chosen))
    outcome.summary["psmco"]["algorithm"] = "published" if options.is_published else "adaptive"
    outcome.notices += InitialSampler(problem.space).notices
    if distance is not None:
        outcome.summary["psmco"]["distance"] = distance
        outcome.notices += _disagreement(distance, options)
    if not options.is_published and not batches(bank.stages[chosen]).get("is_normal"):
        outcome.notices += narrow_start(problem, bank.stages[chosen])
    least = max(_LEAST_PARTICLES, _LEAST_A_DIMENSION * problem.space.dimension)
    if not options.is_published and options.particles < least:
        message = (
            f"{options.particles} particles are few, so the answer may be far off even if the "
            f"samplers agree. Raise method.particles to {2 * least} or more."
        )
        outcome.notices.append(Notice("few_particles", message))
    if not bank.limit:
        outcome.add(problem.findings(job.tally.best_point))
    withdraw_bound(
        outcome,
        "PSMCO's particles are no sample of the objective's peak.",
        "PSMCO works on mini-batches, so its estimate is near an optimum at best, and has no "
        "bound. The scatter of the samplers shows how far off it may be.",
    )
    return outcome


def _by_evidence(
    problem: Objective, options: MethodOptions, job: Job, bank: Bank
) -> tuple[Floats, Floats, int]:
    """The samplers' estimates, their heights, and the one with the highest marginal likelihood.

    The others' heights serve only as a check, and are NaN if the budget does not reach to them.
    """
    modes = np.array([density_mode(one.cloud.points, options.bandwidth) for one in bank.stages])
    chosen, rng = int(bank.evidences.argmax()), job.seed.child("report").rng()
    heights = np.full(len(modes), np.nan)
    heights[chosen] = problem.evaluator(job)(modes[[chosen]], rng)[0]
    others = np.isnan(heights)
    if 0 < others.sum() <= job.remaining:
        heights[others] = problem.evaluator(job, problem.heights)(modes[others], rng)
    return modes, heights, chosen


def _by_value(
    problem: Objective, options: MethodOptions, job: Job, bank: Bank
) -> tuple[Floats, Floats, int]:
    """As `_by_evidence`, by the whole data. The mean of the estimates is tried too."""
    estimates = np.array([estimate(one) for one in bank.stages])
    pooled = estimates[np.isfinite(bank.evidences)].mean(axis=0)
    points = problem.space.settled(np.vstack([estimates, pooled]))
    heights = problem.evaluator(job)(points, job.seed.child("report").rng())[:-1]
    return points[:-1], heights, int(heights.argmax())


def _distance(
    problem: Objective, options: MethodOptions, bank: Bank, heights: Floats, reported: float
) -> float | None:
    """From the best point to the median sampler, or to the answer if that is farther.

    It is in standard errors for each parameter: a log-likelihood falls by z² / 2 at z of them.
    """
    heights = heights[np.isfinite(heights)]
    if len(heights) < 2:
        return None
    best = max(heights.max(), reported)
    others = heights if best > heights.max() else np.sort(heights)[:-1]
    gap, power = best - min(np.median(others), reported), bank.power
    if problem.is_likelihood:
        power = 1.0
    elif problem.least_squares and best < 0 and (options.power or options.is_published):
        power = problem.rows / (-2 * best)
    return math.sqrt(2 * power * gap / problem.space.dimension)


def _disagreement(distance: float, options: MethodOptions) -> list[Notice]:
    if distance <= _LARGE_SCATTER:
        return []
    remedy = "method.algorithm: adaptive" if options.is_published else "more particles"
    message = (
        f"The samplers' estimates lie about {distance:.3g} standard errors apart, so the answer "
        "may be as far off, or there may be several optima (see samplers.csv). Use "
        f"{remedy}, or method auto."
    )
    return [Notice("samplers_disagree", message)]


def _cloud_findings(
    problem: Objective, options: MethodOptions, job: Job, bank: Bank, chosen: int
) -> Findings:
    """Every sampler's particles, without values; or the chosen one's, duplicated."""
    rng = job.seed.child("particles").rng()
    stages = [Resampling().apply(one, rng) for one in bank.stages]
    points: Floats = np.concatenate([one.cloud.points for one in stages])
    values = np.full(len(points), np.nan)
    groups = np.repeat(np.arange(1, len(stages) + 1), options.particles)
    if options.duplicate and not bank.limit:
        target = objective_target(problem, job)

        def evaluated(part: Job) -> Stage:
            on_all = objective_target(problem, part)
            cloud = on_all(stages[chosen].cloud.points, None, part.seed.rng())
            powers = {"initial": 0.0, "value": bank.power}
            return Stage(cloud[np.isfinite(cloud.terms["value"])], powers)

        start = job.once("whole data", evaluated)
        cloud = duplicated(start, target, options.duplicate, ParticleOptions(), job).cloud
        points, values = cloud.points, problem.value_of(cloud.terms["value"])
        groups = np.full(len(points), chosen + 1)
    weights = np.full(len(points), 1 / len(points))
    return Findings(
        arrays={"particles": particle_arrays(problem.space, points, weights, values, groups)}
    )


def _sampler_findings(
    problem: Objective, bank: Bank, modes: Floats, heights: Floats, chosen: int
) -> Findings:
    space, stages, alive = problem.space, bank.stages, np.isfinite(bank.evidences)
    account: dict[str, Any] = {
        "samplers": len(stages),
        "chosen": chosen + 1,
        "rows": batches(stages[chosen])["rows"],
    }
    account |= {"batch": bank.batch, "power": bank.power}
    if alive.sum() > 1:
        sds = space.numbers(modes[alive]).std(axis=0, ddof=1)
        account["scatter"] = dict(zip(space.labels, sds.tolist(), strict=True))
    table, history = [], []
    for number, (stage, mode) in enumerate(zip(stages, modes, strict=True), start=1):
        row = {"sampler": number, "log_marginal_likelihood": stage.log_evidence}
        row = with_parameters(row, space.describe(mode))
        # It comes last and gives way, so that a parameter of this name keeps its column.
        table.append(with_parameters(row, {"value": problem.value_of(heights[number - 1])}))
        history += [
            {"group": number} | {key: line.get(key) for key in ("stage", "rows", "ess")}
            for line in stage.history
        ]
    tables = {"samplers": rows_as_columns(table), "history": rows_as_columns(history)}
    return Findings({"psmco": account}, tables=tables)
