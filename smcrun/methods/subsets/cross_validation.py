"""Choosing the size by cross-validation, with the selection redone inside each fold."""

from collections.abc import Callable
from functools import partial

import numpy as np

from smcrun.execution.job import Job
from smcrun.methods.subsets.search import oversize
from smcrun.methods.subsets.stepwise import SubsetEvaluator, forward, grown, polished, shrunk
from smcrun.problems.common.base import Findings
from smcrun.problems.subsets.design import TermDesign
from smcrun.problems.subsets.generalized import terms_of
from smcrun.problems.subsets.problem import ZeroNorm
from smcrun.problems.subsets.terms import Terms
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

Selector = Callable[[SubsetEvaluator, Array, int], Array]
"""From an evaluator, the forward path and a size, to the best subset found."""

Errors = dict[str, Floats]
"""By size: the squared errors or deviances of the held-out rows, and R² in the others."""


def cross_validated(problem: ZeroNorm, job: Job, selector: Selector) -> tuple[int, Findings]:
    """The size with the least squared error or deviance on held-out rows, and the curve."""
    options, design = problem.options, problem.design
    rows = len(design.response)
    places = job.seed.child("folds").rng().permutation(rows)
    if design.family:
        # Each fold gets its share of the events, however rare they are.
        places = np.argsort(np.lexsort((places, design.response)))
    folds = places % options.folds
    fitted_rows = rows - np.bincount(folds).max()
    most = min(options.max_size, fitted_rows - 2) - problem.forced
    if most < (0 if problem.forced else 1):
        raise InputError(
            f"a fold fits {fitted_rows} rows, which are too few for {problem.forced} forced terms.",
            ("problem", "folds"),
        )

    def curve(name: str, selector: Selector | None) -> tuple[int, Findings]:
        task = partial(_fold, design, folds, most, selector)
        return _curve(problem, folds, job.each(name, task, options.folds))

    if job.deadline < np.inf or job.allowance < np.inf:
        # A run that is stopped short then has forward selection's answer to show.
        free = curve("quick fold", None)[0] - problem.forced
        forward(SubsetEvaluator(problem.terms, job, free), free, free)
    return curve("fold", selector)


def _fold(
    design: TermDesign, folds: Array, most: int, selector: Selector | None, job: Job, index: int
) -> Errors:
    held = folds == index
    terms = terms_of(design.on_rows(~held))
    evaluator = SubsetEvaluator(terms, job)
    path = forward(evaluator, most, oversize(terms, most))
    subsets = [path[:size] for size in range(min(most, len(path)) + 1)]
    if selector:
        for size in range(1, len(subsets)):
            task = partial(_select, selector, terms, path, size)
            subsets[size] = job.once(f"size {size + len(design.forced)}", task)
        _exchange(evaluator, subsets)
    fits = [terms.design.fit(terms.factors[np.sort(subset)]) for subset in subsets]
    return {
        "squares": np.array([design.losses(fit, held) for fit in fits]),
        "r_squared": np.array([fit.r_squared for fit in fits]),
    }


def _select(selector: Selector, terms: Terms, path: Array, size: int, job: Job) -> Array:
    return selector(SubsetEvaluator(terms, job), path, size)


def _exchange(evaluator: SubsetEvaluator, subsets: list[Array]) -> None:
    """Lets each size profit from what the searches of the next sizes found."""

    def offer(subset: Array | None) -> None:
        if subset is not None:
            pair = (subsets[len(subset)], polished(evaluator, subset))
            subsets[len(subset)] = max(pair, key=evaluator.value)

    for size in range(len(subsets) - 1, 1, -1):
        offer(shrunk(evaluator, subsets[size]))
    for size in range(1, len(subsets) - 1):
        offer(grown(evaluator, subsets[size]))


def _curve(problem: ZeroNorm, folds: Array, results: list[Errors]) -> tuple[int, Findings]:
    options = problem.options
    tried = slice(0 if problem.forced else 1, min(len(one["r_squared"]) for one in results))
    sizes = np.arange(tried.start, tried.stop) + problem.forced
    if not len(sizes):
        raise InputError(
            "every predictor is constant in the rows of some fold. Give problem.size as a number.",
            ("problem", "size"),
        )
    squares = np.hstack([one["squares"][tried] for one in results])
    scores = 1 - squares.sum(axis=1)
    # Of sizes that predict equally well to rounding, the smallest.
    best = int(np.argmax(scores >= scores.max() - 1e-12))
    table = {
        "size": sizes,
        "cv_r_squared": scores,
        "standard_error": squares.std(axis=1, ddof=1) * np.sqrt(len(folds)),
        "fitted_r_squared": np.mean([one["r_squared"][tried] for one in results], axis=0),
    }
    for index, one in enumerate(results):
        share = (folds == index).mean()
        table[f"fold_{index + 1}"] = 1 - one["squares"][tried].sum(axis=1) / share
    summary = {
        "cv_r_squared": float(scores[best]),
        "cv_standard_error": float(table["standard_error"][best]),
        "folds": options.folds,
        "sizes_tried": [int(sizes[0]), int(sizes[-1])],
    }
    findings = Findings(summary, tables={"cross_validation": table})
    if sizes[best] == options.max_size < len(problem.terms) + problem.forced:
        message = (
            f"Cross-validation chose {options.max_size} terms, the most that it tried, so more "
            "may predict better. Raise problem.max_size."
        )
        findings.notices.append(Notice("largest_size", message))
    if scores[best] <= 0:
        message = "At every size, the chosen terms predict held-out rows worse than a constant."
        findings.notices.append(Notice("no_predictive_power", message))
    return int(sizes[best]), findings
