"""Fits with no global search: a polish from each `init`, and then all that follows a search."""

from pathlib import Path

import numpy as np
import pandas as pd

from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.execution.job import Job
from smcrun.methods.common.examination.recovery import local_at
from smcrun.methods.common.inference import complete, with_inference
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.polish import polish
from smcrun.methods.common.optimum import best_so_far
from smcrun.smc.seeds import Seed


def config_of(folder, problem, columns, parameters=None, code=None, **sections):
    """A number in `parameters` is a start. `code` becomes the file of a Python problem."""
    pd.DataFrame(columns).to_csv(path := Path(folder, "data.csv"), index=False)
    if code:
        (file := Path(folder, "model.py")).write_text(f"import numpy as np\n{code}")
        problem = {"kind": "python", "file": file, **problem}
    if parameters:
        sections["parameters"] = {
            name: one if isinstance(one, dict) else {"init": float(one)}
            for name, one in parameters.items()
        }
    return {"problem": problem, "data": {"path": path}, "seed": 1, **sections}


def built(config, command="optimize"):
    return Spec.of(Source.of(config), command).build()


def fitted(*arguments, allowance=np.inf, **sections):
    """The outcome of `config_of` these."""
    problem, job = built(config_of(*arguments, **sections)), Job(Seed(1), allowance=allowance)

    def search():
        region = InitialRegion.of(problem.space, job.seed.rng())
        start = problem.peak.point[None, :] if problem.peak else region.sampler.start()
        problem.evaluator(job)(start, job.seed.rng())
        polish(local_at(problem, job, region), 1.0, 1e-4)
        outcome = best_so_far(problem, job.tally)
        outcome.add(problem.findings(job.tally.best_point))
        return outcome

    with np.errstate(all="ignore"):
        outcome = with_inference(problem, job, search)
        complete(problem, outcome)
    return outcome


def estimates(outcome):
    return list(outcome.summary["optimum"]["parameters"].values())


def errors(outcome):
    return list(outcome.summary["standard_errors"].values())


def said(outcome):
    """The warnings, by code."""
    return {one.code: one.message for one in outcome.notices}
