"""Predictions of a run for new rows."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcrun.analysis.predictions import Fit, Maximum, Posterior
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.data.cells import listed
from smcrun.data.mentions import Mentions
from smcrun.data.reader import read_table
from smcrun.data.store import as_written
from smcrun.data.table import Table
from smcrun.problems.common.base import Columns, Findings, Objective, Problem
from smcrun.problems.registry import PROBLEMS
from smcrun.results.stored import StoredRun
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, Notice, first_few

Summary = dict[str, Any]
Arrays = Mapping[str, Mapping[str, Array]]

_KINDS = [name for name, kind in PROBLEMS.items() if kind.predicts]


def predict(run: StoredRun, source: Source) -> Findings:
    """As `predictions`, for a stored run and the data that `source` names."""
    _check_predicts(run.summary, str(run.folder))
    source.content.pop("prior", None)  # Predicting runs none of the user's code.
    spec, fitted = Spec.of(source, run.manifest["command"]), run.data()
    problem = spec.build(fitted)
    assert spec.sections.data and fitted
    arrays = {x: run.arrays(x) for x in ("particles", "covariance") if run.has(f"{x}.npz")}
    with source.located():
        table = read_table(spec.sections.data, Mentions.of(fitted.words()))
        return predictions(problem, run.summary, arrays, table)


def _check_predicts(summary: Summary, name: str = "This") -> None:
    if summary["problem"] not in _KINDS:
        has_states = PROBLEMS[summary["problem"]].family == "states"
        raise InputError(
            f"{name} is a run of kind {summary['problem']}, and `predict` takes one of: "
            f"{', '.join(_KINDS)}.{' Its forecasts are in states.csv.' * has_states}"
        )
    if not summary.keys() & {"optimum", "posterior"}:
        raise InputError(f"{name} holds no estimates to predict from.")


@np.errstate(all="ignore")
def predictions(problem: Problem, summary: Summary, arrays: Arrays, table: Table) -> Findings:
    """The table `predictions`: for each row its `line`, the figures, and then its own columns.

    `arrays` has the run's `particles` and `covariance`, where it has them.
    """
    _check_predicts(summary)
    objective = problem.objective
    if objective and (predictors := objective.predictors(table)):
        fit = _fit(objective, summary, arrays)
        columns: Columns = {"line": table.lines}
        for predictor in predictors:
            columns |= fit.predicted(predictor, len(table))
        findings = Findings(tables={"predictions": columns})
    else:
        findings = problem.predictions(table, summary)
    columns = findings.tables["predictions"]
    notices = findings.notices + table.notes + _cautions(summary, columns)
    findings.notices = list(dict.fromkeys(notices))
    for name in table.columns:
        heading = name
        while heading in columns or (heading != name and heading in table.columns):
            heading += "_"
        columns[heading] = as_written(table, name)
    return findings


def _fit(problem: Objective, summary: Summary, arrays: Arrays) -> Fit:
    space, rng = problem.space, np.random.default_rng(summary["seed"])
    if "posterior" in summary:
        return Posterior(space, arrays["particles"], rng)
    # The sd of some effects is often 0, and the other estimates then have errors as usual.
    flags = summary.get("flags", {}) if problem.marginal else {}
    held = [label for label, flag in flags.items() if flag == "on_bound"]
    optimum, df = summary["optimum"], summary.get("residual_df", math.inf)
    # A run of version 0.2 has no `fit`, and its optimum is always the plain sum of squares.
    fit = summary.get("fit") or {"residual_sd": math.sqrt(abs(optimum["value"]) / df)}
    sd = fit.get("robust_sd", fit.get("residual_sd", math.nan))
    point = space.point_of(optimum["parameters"])
    return Maximum(space, point, arrays.get("covariance"), rng, held, df, sd)


def _cautions(summary: Summary, columns: Columns) -> list[Notice]:
    def is_empty(*endings: str) -> Array:
        chosen = [np.asarray(x) for heading, x in columns.items() if heading.endswith(endings)]
        gaps = [~x.astype(bool) if x.dtype == object else ~np.isfinite(x) for x in chosen]
        return np.any([np.zeros(len(columns["line"])), *gaps], axis=0)

    notices = []
    if summary["status"] != "converged":
        notices.append(Notice("unfinished_run", "The run stopped before it converged."))
    lacking = is_empty("prediction", "probability")
    if flagged := summary.get("flags"):
        if (is_empty("low") & ~lacking).any():
            message = f"Predictions that depend on {first_few(flagged)} have no interval."
            notices.append(Notice("flagged_parameters", message))
    elif "low" in columns and (np.isnan(columns["low"]) & ~lacking).any():
        message = "The run has no standard errors, so the predictions have no intervals."
        notices.append(Notice("no_intervals", message))
    if lacking.any():
        lines = listed(columns["line"][lacking].tolist())
        message = (
            f"{lacking.sum():,} row(s) have an empty cell, lie outside the model's domain or have "
            f"no finite mean, and so have no prediction: {lines}."
        )
        notices.append(Notice("no_prediction", message))
    return notices
