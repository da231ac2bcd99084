"""Predictions of a stored run for new rows."""

import math

import numpy as np

from smcrun.analysis.standard_errors import errors_and_correlations
from smcrun.analysis.wald import critical_value
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.data.cells import listed
from smcrun.data.reader import read_table
from smcrun.data.table import Table
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Columns, Findings, Objective, Predictor
from smcrun.problems.registry import PROBLEMS
from smcrun.results.stored import StoredRun
from smcrun.smc.resampling import systematic
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Notice
from smcrun.support.finite_differences import DELTA_STEP, central

_KINDS = [name for name, kind in PROBLEMS.items() if kind.predicts]
# Fifty draws then lie beyond each end of a 95% interval.
_DRAWS = 2000
# Predictions held at once: 32 MB.
_CELLS = 4_000_000


def predict(run: StoredRun, source: Source) -> Findings:
    """The table `predictions`, a line for each row of the data that `source` names."""
    summary = run.summary
    if summary["problem"] not in _KINDS:
        raise InputError(
            f"{run.folder} is a run of kind {summary['problem']}, and `predict` takes one of: "
            f"{', '.join(_KINDS)}."
        )
    if not summary.keys() & {"optimum", "posterior"}:
        raise InputError(f"{run.folder} holds no estimates to predict from.")
    source.content.pop("prior", None)  # Predicting runs none of the user's code.
    spec = Spec.of(source, run.manifest["command"])
    problem = spec.build(run.data())
    assert spec.sections.data
    with source.located(), np.errstate(all="ignore"):
        table = read_table(spec.sections.data)
        if objective := problem.objective:
            findings = Findings(tables={"predictions": _predictions(objective, run, table)})
        else:
            findings = problem.predictions(table, summary)
    findings.notices += table.notes + _cautions(run, table, findings.tables["predictions"])
    return findings


def _cautions(run: StoredRun, table: Table, predictions: Columns) -> list[Notice]:
    notices = []
    if run.summary["status"] != "converged":
        notices.append(Notice("unfinished_run", f"{run.folder} stopped before it converged."))
    if flagged := run.summary.get("flags"):
        message = f"Predictions that depend on {', '.join(flagged)} have no interval."
        notices.append(Notice("flagged_parameters", message))
    lacking = ~np.isfinite(np.asarray(list(predictions.values())[1], dtype=float))
    if lacking.any():
        message = (
            f"{lacking.sum():,} row(s) have an empty cell or lie outside the model's domain, and "
            f"so have no prediction: {listed(table.lines[lacking].tolist())}."
        )
        notices.append(Notice("no_prediction", message))
    return notices


def _predictions(problem: Objective, run: StoredRun, table: Table) -> Columns:
    space, parts, name = problem.space, [], ""
    is_posterior = "posterior" in run.summary
    points = _draws(space, run) if is_posterior else _estimate(space, run)
    rows = max(1, _CELLS // max(len(points), 2 * len(space.labels)))
    for start in range(0, len(table), rows):
        some = table if len(table) <= rows else table.part(slice(start, start + rows))
        predictor = problem.predictor(some)
        assert predictor
        name = predictor.name
        if is_posterior:
            drawn = predictor.link(predictor.linear(space.values(points)))
            parts.append([drawn.mean(axis=0), *np.quantile(drawn, [0.025, 0.975], axis=0)])
        else:
            parts.append(_with_interval(predictor, space, run, points))
    centre, low, high = np.hstack(parts)
    return {"line": table.lines, name: centre, "low": low, "high": high}


def _draws(space: Space, run: StoredRun) -> Floats:
    cloud = run.arrays("particles")
    chosen = systematic(cloud["weights"], _DRAWS, np.random.default_rng(run.summary["seed"]))
    return space.points(cloud["points"][chosen])


def _estimate(space: Space, run: StoredRun) -> Floats:
    given = iter(run.summary["optimum"]["parameters"].values())
    numbers = [
        next(given) if one.choices is None else one.choices.tolist().index(next(given))
        for one in space.parameters
        for _ in one.labels
    ]
    return space.points(np.array([numbers], dtype=float))


def _with_interval(
    predictor: Predictor, space: Space, run: StoredRun, point: Floats
) -> list[Floats]:
    """A 95% interval for the mean, by the delta method before the link."""
    centre = predictor.linear(space.values(point))[0]
    error = np.full(len(centre), np.nan)
    if run.has("covariance.npz") and space.dimension:
        sd, correlations = errors_and_correlations(run.arrays("covariance"), space.free)
        numbers = space.numbers(point)[0, space.free]
        steps = DELTA_STEP * np.where(sd > 0, sd, np.abs(numbers) + 1) * ~space.is_discrete
        # A step in a logarithm is a relative one.
        nudges = np.diag(np.where(space.is_log, steps / numbers, steps))
        changes = central(lambda at: predictor.linear(space.values(at)), point, nudges)
        slopes = changes / (2 * DELTA_STEP)
        variance = np.einsum("ir,ir->r", slopes, np.nan_to_num(correlations) @ slopes)
        error = np.where((slopes[np.isnan(sd)] != 0).any(axis=0), np.nan, np.sqrt(variance))
    reach = critical_value(run.summary.get("residual_df", math.inf)) * error
    return [predictor.link(one) for one in (centre, centre - reach, centre + reach)]
