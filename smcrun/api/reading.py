"""Questions that a stored run or a config can answer without a search."""

from typing import Any

import numpy as np

from smcrun.analysis.extreme_values import UpperTail, extreme_value_check
from smcrun.config.spec import Spec
from smcrun.config.unused import unused_keys
from smcrun.execution.job import Job, Stopped
from smcrun.problems.common.trial import prior_trial
from smcrun.results.stored import StoredRun
from smcrun.smc.seeds import Seed
from smcrun.support.clock import under_limits
from smcrun.support.errors import InputError


def extreme_values(run: StoredRun, blocks: int, level: float) -> dict[str, Any]:
    if run.has("peak.npz"):
        peak = UpperTail.from_arrays(run.arrays("peak"))
        return extreme_value_check(peak, run.summary["seed"], blocks, level)
    if run.has("evt.json"):
        return run.document("evt")
    summary = run.summary
    raise InputError(
        f"{run.folder} holds no optimum to check: it is a `{summary['command']}` run with status "
        f"{summary['status']}."
    )


def check(spec: Spec) -> dict[str, Any]:
    """What a run would do, after reading the data and trying the objective."""
    problem, config = spec.build(), spec.resolved()
    spec = spec.suited_to(problem)
    findings, job = [], Job(Seed(spec.seed))
    job.limit(spec.method.max_evaluations, spec.method.max_seconds)
    try:
        with spec.source.located(), np.errstate(all="ignore"), under_limits(job):
            findings += problem.check(job)
            if spec.command == "sample" and problem.objective:
                findings += prior_trial(problem.objective, job)
    except Stopped as limit:
        findings.append(
            f"The trial reached method.{limit} after {job.tally.evaluations:,} evaluation(s), so "
            "it is incomplete, and a run would hardly get further."
        )
    if table := problem.table:
        findings.insert(0, f"It uses {len(table):,} rows of {len(table.columns)} column(s).")
    return {
        "command": spec.command,
        "plan": f"`smcrun {spec.command}` would use method {spec.method_entry.kind}: "
        f"{spec.method_entry.description}.",
        "findings": findings,
        "warnings": [vars(notice) for notice in problem.notices + unused_keys(spec, problem)],
        "config": config,
    }
