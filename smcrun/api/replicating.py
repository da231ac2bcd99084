"""Many independent runs of one config, and the scatter of their answers."""

from collections import Counter
from typing import Any

import numpy as np

from smcrun.api import table_two
from smcrun.api.tasks import Task, solve
from smcrun.execution.job import Job
from smcrun.methods.common.outcome import Outcome, rows_as_columns, with_parameters
from smcrun.problems.common.base import Problem
from smcrun.smc.seeds import Seed
from smcrun.support.errors import Notice, RunError


def act(task: Task, problem: Problem, job: Job) -> Outcome:
    """Each run has a seed of its own, with which `--seed` repeats it alone."""
    spec, runs = task.spec, task.arguments["runs"]
    first = job.seed.child("runs").integer(bits=31)
    seeds = [first + index for index in range(runs)]

    def one(part: Job, index: int) -> Any:
        part.seed = Seed(seeds[index])
        if task.arguments["table_2"]:
            part.limit(spec.method.max_evaluations, spec.method.max_seconds)
            return table_two.one_run(problem, spec.method, part)  # type: ignore[arg-type]
        try:
            return _answer(solve(spec, problem, part), part)
        except RunError as error:
            raise RunError(f"Run {index + 1}, with seed {seeds[index]}: {error}") from error

    account = table_two.outcome_of if task.arguments["table_2"] else _scatter
    try:
        return account(job.each("run", one, runs), seeds)
    except KeyboardInterrupt:
        finished = job.finished("run", runs)
        if len(finished) < 2:
            raise
    outcome = account(list(finished.values()), [seeds[index] for index in finished])
    message = f"Only {len(finished)} of the {runs} runs had finished when this was interrupted."
    outcome.status, outcome.notices = (
        "interrupted",
        [Notice("interrupted", message), *outcome.notices],
    )
    return outcome


def _answer(outcome: Outcome, job: Job) -> dict[str, Any]:
    summary = outcome.summary
    optimum, evidence = summary.get("optimum", {}), summary.get("log_evidence")
    means = {name: _typical(one) for name, one in summary.get("posterior", {}).items()}
    return {
        "status": outcome.status,
        "evaluations": job.tally.evaluations,
        "figures": ({"value": optimum["value"]} if optimum else {})
        | ({"log_evidence": evidence["value"]} if evidence else {}),
        "parameters": optimum.get("parameters", means),
        "warnings": {notice.code: notice.message for notice in outcome.notices},
    }


def _typical(marginal: dict[str, Any]) -> Any:
    """The posterior mean, or else the most probable choice."""
    if "mean" in marginal:
        return marginal["mean"]
    shares = marginal["probabilities"]
    return max(shares, key=lambda choice: shares[choice]["probability"])


def _scatter(answers: list[dict[str, Any]], seeds: list[int]) -> Outcome:
    rows = []
    for run, (seed, answer) in enumerate(zip(seeds, answers, strict=True), start=1):
        row = {"run": run, "seed": seed, "status": answer["status"]}
        row |= {"evaluations": answer["evaluations"], **answer["figures"]}
        rows.append(with_parameters(row, answer["parameters"]))
    replicates = _described([one["figures"] for one in answers])
    replicates["parameters"] = _described([one["parameters"] for one in answers])
    counts = Counter(code for one in answers for code in one["warnings"])
    examples = {code: text for one in answers for code, text in one["warnings"].items()}
    return Outcome(
        summary={"runs": len(answers), "replicates": replicates},
        notices=[
            Notice(code, f"In {count} of {len(answers)} runs: {examples[code]}")
            for code, count in counts.items()
        ],
        tables={"runs": rows_as_columns(rows)},
        status="limit" if any(one["status"] == "limit" for one in answers) else "converged",
    )


def _described(rows: list[dict[str, Any]]) -> dict[str, Any]:
    described: dict[str, Any] = {}
    for name, column in rows_as_columns(rows).items():
        values = [value for value in column if value is not None]
        if any(isinstance(value, str) for value in values):
            described[name] = {"counts": dict(Counter(map(str, values)).most_common())}
            continue
        sd = np.std(values, ddof=1) if len(values) > 1 else None
        described[name] = {
            "mean": np.mean(values),
            "sd": sd,
            "min": min(values),
            "max": max(values),
        }
        if len(values) < len(rows):
            described[name]["runs"] = len(values)
    return described
