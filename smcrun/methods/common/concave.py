"""The end of an optimisation whose problem can solve for its own maximum."""

from dataclasses import replace

from smcrun.execution.job import Job
from smcrun.methods.common.optimum import optimum_outcome
from smcrun.methods.common.options import Duplicating, ParticleOptions
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.published import duplicated, objective_target
from smcrun.methods.common.updating import normal_cloud
from smcrun.problems.common.base import Objective

# The power after eight rounds of cloning, where the cloud is 1/256 of a standard error wide.
_CLONES = 4.0**8


def finish(
    problem: Objective, options: Duplicating, job: Job, history: tuple[dict[str, float], ...] = ()
) -> Outcome:
    """The maximum, with a cloned cloud drawn around it (Duan, Li and Xu 2022, footnote 11)."""
    peak, rng = problem.peak, job.seed.child("cloned").rng()
    assert peak
    problem.evaluator(job)(peak.point[None, :], rng)
    stage = normal_cloud(problem, job, peak.point, peak.axes / _CLONES**0.5, _CLONES, rng)
    line = {"stage": len(history) + 1, "power": _CLONES, "particles": len(stage.cloud)}
    line |= {"ess": stage.cloud.ess, "evaluations": job.tally.evaluations}
    line["best"] = job.tally.best_height
    stage = replace(stage, index=len(history) + 1, history=(*history, line))
    if not peak.flags:
        target = objective_target(problem, job)
        stage = duplicated(stage, target, options.duplicate, ParticleOptions(), job)
    return optimum_outcome(problem, job, stage, is_polished=True)
