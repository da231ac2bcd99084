"""Table 2 of Duan, Li and Xu (2022): cloning against 4-fold duplication on `bimodal`."""

from itertools import islice

import numpy as np

from smcrun.execution.job import Job
from smcrun.methods import cloning
from smcrun.methods.common.options import DuplicateOptions
from smcrun.methods.common.outcome import Outcome, rows_as_columns
from smcrun.methods.common.published import duplicated, objective_target
from smcrun.methods.tempered.optimizing import temper
from smcrun.problems.common.base import Objective
from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Floats

ROUNDS = 4
# The mean and sd of x1, then of x2, for each round.
PUBLISHED = {
    "cloning": [
        (-0.9970, 0.0383, -1.9982, 0.0185),
        (-0.9976, 0.0154, -1.9994, 0.0074),
        (-0.9976, 0.0081, -1.9992, 0.0040),
        (-0.9972, 0.0041, -1.9989, 0.0019),
    ],
    "duplication": [
        (-0.9964, 0.0437, -1.9998, 0.0222),
        (-0.9981, 0.0220, -1.9983, 0.0109),
        (-0.9966, 0.0109, -1.9991, 0.0056),
        (-0.9973, 0.0053, -1.9990, 0.0027),
    ],
}
CONFIG = {
    "problem": {"kind": "bimodal"},
    "method": {"kind": "cloning", "reinitialize": True, "rounds": ROUNDS},
}


def one_run(problem: Objective, options: cloning.MethodOptions, job: Job) -> Floats:
    """The final cloud's best point after each round of each method, from one tempered cloud."""

    def best(stage: Stage) -> Floats:
        return stage.cloud.points[stage.cloud.terms["value"].argmax()].copy()

    stage = temper(problem, options, job)
    points = [best(one) for one in islice(cloning.rounds(problem, options, job, stage), ROUNDS)]
    target = objective_target(problem, job)
    for number in range(1, ROUNDS + 1):
        stage = duplicated(stage, target, DuplicateOptions(), options, job, f"duplication {number}")
        points.append(best(stage))
    return np.array(points)


def outcome_of(runs: list[Floats], seeds: list[int]) -> Outcome:
    cases = [(method, number) for method in PUBLISHED for number in range(1, ROUNDS + 1)]
    means, sds = np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1)
    table = [
        {
            "method": method,
            "round": number,
            "parameter": name,
            "mean": means[case, column],
            "sd": sds[case, column],
            "published_mean": PUBLISHED[method][number - 1][2 * column],
            "published_sd": PUBLISHED[method][number - 1][2 * column + 1],
        }
        for case, (method, number) in enumerate(cases)
        for column, name in enumerate(("x1", "x2"))
    ]
    rows = [
        {"run": run, "seed": seed, "method": method, "round": number, "x1": x1, "x2": x2}
        for run, (seed, points) in enumerate(zip(seeds, runs, strict=True), start=1)
        for (method, number), (x1, x2) in zip(cases, points, strict=True)
    ]
    return Outcome(
        summary={"runs": len(runs), "table_2": table},
        tables={"runs": rows_as_columns(rows), "table_2": rows_as_columns(table)},
    )
