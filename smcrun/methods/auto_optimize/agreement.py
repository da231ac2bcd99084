"""Which searches agree, and what other optima they met."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from smcrun.execution.job import Job
from smcrun.methods.auto_optimize.search import ASTRONOMICAL, Search
from smcrun.methods.common.convergence import found_once
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.noise import LUCK
from smcrun.methods.common.outcome import rows_as_columns, with_parameters
from smcrun.problems.common.base import Findings, Objective
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice
from smcrun.support.finite_differences import ROUNDING

# Points within this share of the first cloud's width are one optimum.
_NEAR = 1e-3
# Telling each further optimum from the others costs evaluations, so the list ends here.
_LISTED = 20


class Agreement:
    """`scale` is how much the searches gained on their first clouds, so units never matter."""

    def __init__(self, searches: list[Search], region: InitialRegion) -> None:
        self.searches, self.region = searches, region
        self.best = max(searches, key=lambda one: one["height"])
        tunings = [one["stage"].tuning for one in searches]
        gain = self.best["height"] - np.median([one["first_top"] for one in tunings])
        self.scale = float(gain or max(one["first_gap"] for one in tunings))
        nearest = max(one["first_top"] for one in tunings)
        if ordinary := abs(self.best["height"]) + abs(nearest):
            self.scale = min(self.scale, ASTRONOMICAL * ordinary)
        self._luck = LUCK * self.best.get("noise", 0.0)
        self.finders = [one for one in searches if self.agree(self.best, one)]

    def tie(self, height: float, other: float) -> bool:
        size = abs(height)
        allowed = max(1e-8 * min(size, self.scale), 1e3 * ROUNDING * size, 1e-14 * self.scale)
        # The noise was measured at the best point, and says nothing of lower ones.
        is_within_noise = self.best["height"] - self._luck <= min(height, other)
        is_within_noise &= max(height, other) <= self.best["height"] + self._luck
        return abs(height - other) <= allowed or is_within_noise

    def near(self, point: Floats, other: Floats) -> bool:
        # Far beyond the first cloud, as along a valley, only the order of magnitude is precise.
        beyond = np.minimum(np.abs(point), np.abs(other)) * _NEAR > self.region.width
        close = np.abs(point - other) <= np.where(
            beyond, np.abs(point) / 2, _NEAR * self.region.width
        )
        space = self.region.space
        if space.is_discrete.any():
            whole, other_whole = space.numbers(np.array([point, other]))[:, space.free]
            close = np.where(space.is_discrete, whole == other_whole, close)
        return bool(close.all())

    def rivals(self) -> int:
        """How many other values converged searches have ended at."""
        ended = [one for one in self.searches if one["is_converged"]]
        ended.sort(key=lambda one: -one["height"])
        return sum(not self.agree(*pair) for pair in pairwise([self.best, *ended]))

    def agree(self, search: Search, other: Search) -> bool:
        return self.tie(search["height"], other["height"]) or (
            abs(search["height"] - other["height"]) <= 1e-6 * self.scale
            and self.near(search["point"], other["point"])
        )


@dataclass
class _Optimum:
    search: Search
    found_by: int = 1


def agreement_findings(problem: Objective, job: Job, agreement: Agreement) -> Findings:
    """The other optima, a line for each search, and the warnings that these call for."""
    optima, is_flat = _distinct(problem, job, agreement)
    described = [
        {
            "value": problem.value_of(one.search["height"]),
            "found_by": one.found_by,
            "tied": agreement.tie(agreement.best["height"], one.search["height"]),
            "parameters": problem.space.describe(one.search["point"]),
        }
        for one in optima
    ]
    findings = Findings(tables={"searches": _searches_table(problem, agreement.searches)})
    rows = []
    for one in described:
        row = {key: one[key] for key in ("value", "found_by", "tied")}
        rows.append(with_parameters(row, one["parameters"]))
    findings.tables["optima"] = rows_as_columns(rows)
    if described[1:]:
        findings.summary["other_optima"] = described[1:]
    if tied := sum(one["tied"] for one in described[1:]):
        message = f"The optimum is not unique: {tied} other point(s) in optima.csv are as good."
        findings.notices.append(Notice("tied_optima", message))
    elif is_flat:
        message = "The optimum is not unique: searches ended at different points of a flat region."
        findings.notices.append(Notice("tied_optima", message))
    if len(agreement.finders) == 1:
        findings.notices.append(found_once(len(agreement.searches)))
    return findings


def _searches_table(problem: Objective, searches: list[Search]) -> dict[str, list]:
    return {
        "search": list(range(1, len(searches) + 1)),
        "style": [one["style"] for one in searches],
        "particles": [one["particles"] for one in searches],
        "evaluations": [one["evaluations"] for one in searches],
        "value": [problem.value_of(one["height"]) for one in searches],
        "converged": [one["is_converged"] for one in searches],
    }


def _distinct(problem: Objective, job: Job, agreement: Agreement) -> tuple[list[_Optimum], bool]:
    """Best first. Equal values count as one optimum where the value between them is equal too."""
    evaluator, rng = problem.evaluator(job, problem.heights), job.seed.child("between").rng()
    optima, is_flat = [_Optimum(agreement.best)], False

    def joined(search: Search, other: Search) -> bool:
        if not agreement.tie(search["height"], other["height"]) or job.remaining < 2:
            return False
        between = search["point"] + np.outer([0.38, 0.71], other["point"] - search["point"])
        return all(agreement.tie(search["height"], one) for one in evaluator(between, rng))

    for search in sorted(agreement.searches, key=lambda one: -one["height"]):
        if search is agreement.best:
            continue
        if not (search["is_converged"] or agreement.agree(agreement.best, search)):
            continue
        same = next((o for o in optima if agreement.near(o.search["point"], search["point"])), None)
        if same is None and len(optima) <= _LISTED:
            same = next((one for one in optima if joined(one.search, search)), None)
            is_flat |= same is optima[0]
            if same is None:
                optima.append(_Optimum(search))
        if same:
            same.found_by += agreement.agree(same.search, search)
    return optima, is_flat
