"""Standard errors that do not rest on the model's own variance (Huber 1967; White 1980), and the
same for rows that come in clusters (Liang and Zeger 1986). There is no small-sample factor.

All slopes are along the peak's axes, in which the model's own covariance is the identity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.analysis.standard_errors import Uncertainty
from smcrun.execution.job import Job
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Findings, Objective
from smcrun.problems.common.capabilities import LeastSquares
from smcrun.problems.common.robust_errors import ERRORS_BY
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice, RunError, first_few

# In standard errors: a step for a slope, and one for a curvature, which must span several kinks.
_SLOPE_STEP, _BEND_STEP = 1e-3, 0.5
# With fewer effective clusters (Carter, Schnepel and Steigerwald 2017), the errors run too small.
_FEWEST_EFFECTIVE = 10
# A robust error below this share of the model's is zero but for rounding.
_VANISHED = 1e-3
# The terms of a Python function add up if their sum is this near its value, in log-likelihood.
_ADDITIVE = 1e-6


class _Unavailable(Exception):
    """The argument ends the sentence "There are no robust errors, since ..."."""


@dataclass(frozen=True)
class _Pieces:
    """`scores` has a row for each independent unit, which stands for `counts` of them.

    `shares` gives what each unit adds to the information along a direction.
    """

    scores: Floats
    counts: Floats
    bread: Floats
    shares: Callable[[Floats], Floats]


def row_clusters(problem: Objective) -> Array | None:
    """The cluster of each row, numbered from 0, if the errors are by cluster."""
    if not (column := problem.errors_by):
        return None
    if (table := problem.table) is None:
        raise InputError("clusters are labels in a column, and there is no `data`.", ERRORS_BY)
    cells = table.text(table.resolve(column, ERRORS_BY))
    if (is_empty := cells == "").any():
        raise InputError(f"{table.place(int(is_empty.argmax()))}: '{column}' is empty.", ERRORS_BY)
    labels, clusters = np.unique(cells, return_inverse=True)
    if len(labels) < 2:
        raise InputError(f"'{column}' has one label, and there must be many.", ERRORS_BY)
    return clusters


def term_clusters(term_of_row: Array, clusters: Array) -> Array:
    """The cluster of each term of a likelihood."""
    has_term = term_of_row >= 0
    found = np.zeros(term_of_row.max() + 1, dtype=int)
    found[term_of_row[has_term]] = clusters[has_term]
    if (found[term_of_row[has_term]] != clusters[has_term]).any():
        raise InputError(
            "the model's random effects tie together rows of different clusters. Each of its "
            "groups must lie within one cluster.",
            ERRORS_BY,
        )
    return found


def sandwiched(
    problem: Objective, job: Job, found: Uncertainty, misfits: Floats | None, rng: Generator
) -> tuple[Uncertainty, Findings]:
    """`misfits` are those at the optimum of a sum of squares."""
    clusters, fit = row_clusters(problem), problem.least_squares
    try:
        if fit and misfits is not None:
            pieces = _of_squares(problem, fit, job, found, misfits, clusters, rng)
        else:
            pieces = _of_likelihood(problem, job, found, clusters, rng)
        if not np.isfinite(pieces.scores).all():
            raise _Unavailable("some rows have no finite slope at the optimum")
        if np.linalg.eigvalsh(pieces.bread)[0] <= 0:
            raise _Unavailable("the loss has no curvature in some direction")
    except _Unavailable as cause:
        message = f"There are no robust errors, since {cause}. Those shown are the model's own."
        return found, Findings(notices=[Notice("no_robust_errors", message)])
    influences = np.linalg.solve(pieces.bread, pieces.scores.T)
    robust = found.with_covariance((influences * pieces.counts) @ influences.T)
    errors = found.standard_errors
    vanished = [x for x in errors if robust.standard_errors.get(x, 0) < _VANISHED * errors[x]]
    robust = replace(robust.without(vanished, "one_cluster"), source="sandwich")
    findings = Findings({"model_standard_errors": errors})
    findings.notices = _few_units(pieces, robust, "rows" if clusters is None else "clusters")
    if clusters is not None:
        count = int(np.count_nonzero(pieces.counts))
        findings.summary["clusters"] = {"column": problem.errors_by, "count": count}
    return robust, findings


def _slopes(terms: Callable[[Floats], Floats], found: Uncertainty) -> Floats:
    """A row for each term, and a column for each axis."""
    steps = _SLOPE_STEP * np.eye(found.loadings.shape[1])
    changes = [np.subtract(*terms(np.array([step, -step]))) for step in steps]
    return np.transpose(changes) / (2 * _SLOPE_STEP)


def _summed(values: Floats, units: Array) -> Floats:
    sums = np.zeros((units.max() + 1, *values.shape[1:]))
    np.add.at(sums, units, values)
    return sums


def _of_squares(
    problem: Objective,
    fit: LeastSquares,
    job: Job,
    found: Uncertainty,
    misfits: Floats,
    clusters: Array | None,
    rng: Generator,
) -> _Pieces:
    noise, view, rows = fit.noise, problem.evaluator(job).vectors, len(misfits) // fit.parts
    if clusters is not None and len(clusters) != rows:
        raise _Unavailable(f"there are {rows:,} residuals for {len(clusters):,} rows")
    is_counted = noise.each(len(misfits)) > 0
    # The two parts of a complex residual may well be correlated.
    units = np.tile(np.arange(rows) if clusters is None else clusters, fit.parts)[is_counted]
    slopes = _slopes(lambda at: noise.scaled(view(found.points(at), fit.misfits, rng)), found)
    slopes, residuals = slopes[is_counted], noise.counted(misfits)
    influences = noise.loss.influence(residuals) if noise.loss else residuals
    bends = noise.loss.slopes(residuals) if noise.loss else np.ones(len(residuals))
    return _Pieces(
        _summed(influences[:, None] * slopes, units),
        np.minimum(np.bincount(units), 1.0),
        (slopes.T * bends) @ slopes,
        lambda direction: _summed((slopes @ direction) ** 2, units),
    )


def _of_likelihood(
    problem: Objective, job: Job, found: Uncertainty, clusters: Array | None, rng: Generator
) -> _Pieces:
    pointwise, view = problem.pointwise, problem.evaluator(job).vectors

    def terms(offsets: Floats) -> Floats:
        points = found.points(offsets)
        if not pointwise:
            return _on_rows(problem, job, points, clusters, rng)
        densities = view(points, pointwise.log_densities, rng)
        if (weights := pointwise.term_counts) is not None:
            densities = np.where(weights > 0, densities * (1 if units is None else weights), 0.0)
        return densities if units is None else _summed(densities.T, units).T

    units = None
    if pointwise and clusters is not None:
        units = term_clusters(pointwise.term_of_row, clusters)
    origin = np.zeros((1, found.loadings.shape[1]))
    centre = terms(origin)[0]
    counts: Floats = np.ones(len(centre))
    if not pointwise:
        whole = view(found.points(origin), problem.heights, rng)[0]
        if not abs(centre.sum() - whole) <= _ADDITIVE * max(abs(whole), 1):
            raise _Unavailable("the function's values on parts of the data do not add up")
    elif (weights := pointwise.term_counts) is not None:
        counts = weights if units is None else np.sign(_summed(weights, units))

    def shares(direction: Floats) -> Floats:
        return 2 * centre - terms(_BEND_STEP * np.array([direction, -direction])).sum(axis=0)

    return _Pieces(_slopes(terms, found), counts, np.eye(origin.shape[1]), shares)


def _on_rows(
    problem: Objective, job: Job, points: Floats, clusters: Array | None, rng: Generator
) -> Floats:
    """The log-likelihood of each row or cluster alone, where only a function of data gives it."""
    units = np.arange(problem.rows) if clusters is None else clusters
    parts = np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])
    by_rows = problem.by_rows
    assert by_rows

    def heights(values: Values, rng: Generator) -> Floats:
        return np.transpose([by_rows.heights_on(values, rows, rng) for rows in parts])

    try:
        return problem.evaluator(job).vectors(points, heights, rng)
    except RunError:
        raise _Unavailable("the function fails on a part of the data") from None


def _few_units(pieces: _Pieces, robust: Uncertainty, kind: str) -> list[Notice]:
    effective = {}
    for label, loading in zip(robust.labels, robust.loadings, strict=True):
        if label in robust.standard_errors:
            shares = pieces.shares(loading / np.linalg.norm(loading))
            effective[label] = (pieces.counts @ shares) ** 2 / (pieces.counts @ shares**2)
    if not (few := {label: one for label, one in effective.items() if one < _FEWEST_EFFECTIVE}):
        return []
    listing = first_few((f"{label} ({max(one, 1):.2g})" for label, one in few.items()))
    message = (
        f"These estimates rest, in effect, on only a few {kind}: {listing}. Their robust errors "
        "are likely to be too small."
    )
    return [Notice("few_clusters", message)]
