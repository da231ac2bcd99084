"""What a config asks of inference, checked before the run so that a slip does not cost one."""

from collections.abc import Mapping, Sequence

import numpy as np

from smcrun.analysis.wald import Hypothesis
from smcrun.methods.common.inference.sandwich import row_clusters, term_clusters
from smcrun.problems.common.base import Objective
from smcrun.support.errors import InputError

_NEEDS_LIKELIHOOD = "only a likelihood or a curve"


def set_hypotheses(problem: Objective | None, texts: Sequence[str]) -> None:
    if not (problem and problem.has_standard_errors):
        raise InputError(f"{_NEEDS_LIKELIHOOD} has estimates to test.", ("hypotheses",))
    for at, text in enumerate(texts):
        hypothesis = Hypothesis.of(text, problem.space, ("hypotheses", at))
        hypothesis.gaps(np.ones((1, len(problem.space.labels))))
    problem.hypotheses = tuple(texts)


def set_derived(problem: Objective | None, formulas: Mapping[str, str]) -> None:
    if problem is None:
        raise InputError("a selection of terms has no fixed parameters to use.", ("derived",))
    for name, text in formulas.items():
        problem.space.derive(name, text)


def set_profiles(problem: Objective | None) -> None:
    if not (problem and problem.has_standard_errors):
        raise InputError(f"{_NEEDS_LIKELIHOOD}, without noise, has a profile.", ("intervals",))
    problem.has_profiles = True


def set_robust_errors(problem: Objective | None, column: str | None) -> None:
    key = ("problem", "errors_by" if column else "errors")
    if not (problem and problem.has_standard_errors):
        raise InputError(f"{_NEEDS_LIKELIHOOD}, without noise, has standard errors.", key)
    pointwise = problem.pointwise
    if not (problem.least_squares or pointwise or (problem.is_users_code and problem.by_rows)):
        raise InputError("robust errors need a term of the likelihood for each row of `data`.", key)
    problem.has_robust_errors, problem.errors_by = True, column
    clusters = row_clusters(problem)
    if pointwise and pointwise.term_of_row.max() < 1:
        raise InputError("the model ties all rows together, so none is independent.", key)
    if pointwise and clusters is not None:
        term_clusters(pointwise.term_of_row, clusters)
