"""The summary of a selection: the best subset, its rivals, and how far the searches agree."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from smcrun.execution.job import Stopped
from smcrun.methods.common.outcome import Outcome, history_table
from smcrun.methods.subsets.search import Found
from smcrun.methods.subsets.stepwise import SubsetEvaluator, nearest_rivals, polished
from smcrun.problems.common.base import Columns
from smcrun.problems.subsets.problem import ZeroNorm
from smcrun.problems.subsets.terms import Terms
from smcrun.support.arrays import Array
from smcrun.support.errors import Notice

_LISTED = 100
_IN_SUMMARY = 5
_WIDENINGS = 3
# Where each rival must be refitted, only so many subsets have theirs listed in a widening.
_REFITTED = 5
# A good subset's residual sum of squares, or deviance, is at most this multiple of the best one's.
_GOOD = 1.05


def agreeing(problem: ZeroNorm, subsets: list[Array]) -> Array:
    """Which fit as well as the best of them. Other terms with the same span count as agreeing."""
    unexplained = np.array([problem.fit(subset).unexplained for subset in subsets])
    return _ties(unexplained)


def _ties(unexplained: Array) -> Array:
    return unexplained <= unexplained.min() * (1 + 1e-9) + 1e-22


def selection_outcome(
    problem: ZeroNorm,
    evaluator: SubsetEvaluator,
    searches: list[Found],
    others: Sequence[Array] = (),
) -> Outcome:
    """`others` are good subsets that were met outside the independent searches."""
    answers = [one["best"] for one in searches]
    met = [*answers, *(one["met"] for one in searches), *others]
    subsets, unexplained = _ranked(problem, evaluator, np.vstack(met))
    best = subsets[0]
    outcome = Outcome()
    outcome.add(problem.findings(best))
    found_by = int(agreeing(problem, [best, *answers])[1:].sum())
    outcome.summary["optimum"] |= {"searches": len(searches), "found_by": found_by}
    rivals = _rivals(problem, subsets, unexplained, answers)
    shown = [one for one in ("r_squared", "log_likelihood", "added", "removed") if one in rivals]
    outcome.summary["selection"]["runners_up"] = [
        {heading: rivals[heading][rank] for heading in shown}
        for rank in range(1, min(len(subsets), _IN_SUMMARY + 1))
    ]
    for heading in ("added", "removed", "terms"):
        rivals[heading] = [" + ".join(names) for names in rivals[heading]]
    good = subsets[unexplained <= _GOOD * unexplained[0] + 1e-22]
    outcome.summary["selection"]["good_subsets"] = len(good)
    outcome.tables |= {
        "subsets": rivals,
        "terms": _frequencies(problem, good, answers),
        "history": history_table([one["stage"] for one in searches], problem.value_of),
    }
    outcome.state |= {"subset": best, "searches": searches}
    outcome.arrays["particles"] = _particles(problem, searches)
    if (ties := int(_ties(unexplained).sum()) - 1) > 0:
        message = f"At least {ties} other subset(s) fit exactly as well; see subsets.csv."
        outcome.notices.append(Notice("tied_subsets", message))
    return outcome


def _ranked(problem: ZeroNorm, evaluator: SubsetEvaluator, met: Array) -> tuple[Array, Array]:
    """The best subsets met, and those that swaps lead to, in the order of their refitted R²."""
    terms = evaluator.terms
    met, values = _leaders(terms, np.vstack([met, np.asarray(evaluator.job.tally.best_point)]))
    explored: set[bytes] = set()
    with suppress(Stopped):
        for _ in range(_WIDENINGS):
            fresh = [subset for subset in met if subset.tobytes() not in explored]
            fresh = fresh if terms.is_quadratic else fresh[:_REFITTED]
            if not fresh:
                break
            explored.update(subset.tobytes() for subset in fresh)
            terms.rows(np.unique(fresh))  # One pass over the data serves them all.
            floor = values[-1] if len(met) == _LISTED else -np.inf
            rivals = [nearest_rivals(evaluator, subset, _LISTED, floor) for subset in fresh]
            met, values = _leaders(terms, np.vstack([met, *rivals]))
        met = _leaders(terms, np.vstack([met, polished(evaluator, met[0])]))[0]
    unexplained = np.array([problem.fit(subset).unexplained for subset in met])
    # Among ties, the subset with the earliest terms comes first.
    order = np.lexsort((*met.T, np.where(_ties(unexplained), 0, unexplained)))
    return met[order], unexplained[order]


def _leaders(terms: Terms, subsets: Array) -> tuple[Array, Array]:
    """These were all counted when they were first valued."""
    subsets = np.unique(np.sort(subsets, axis=1), axis=0)
    values = terms.values(subsets)
    order = np.argsort(-values, kind="stable")[: min(_LISTED, np.isfinite(values).sum())]
    return subsets[order], values[order]


def _rivals(problem: ZeroNorm, subsets: Array, unexplained: Array, answers: list[Array]) -> Columns:
    forced = problem.regression.names(problem.design.forced)
    fits = {"r_squared": (1 - unexplained).tolist()}
    if problem.design.family:
        fits["log_likelihood"] = problem.value_of(1 - unexplained).tolist()
    return {
        "rank": list(range(1, len(subsets) + 1)),
        **fits,
        "searches": [sum(set(one) == set(answer) for answer in answers) for one in subsets],
        "added": [problem.names(np.setdiff1d(one, subsets[0])) for one in subsets],
        "removed": [problem.names(np.setdiff1d(subsets[0], one)) for one in subsets],
        "terms": [forced + problem.names(one) for one in subsets],
    }


def _frequencies(problem: ZeroNorm, good: Array, answers: list[Array]) -> Columns:
    terms = np.union1d(good, answers)
    among_good = np.bincount(good.ravel(), minlength=len(problem.terms))[terms] / len(good)
    among_answers = np.bincount(np.ravel(answers), minlength=len(problem.terms))[terms]
    order = np.argsort(-among_good, kind="stable")
    return {
        "term": np.array(problem.names(terms))[order].tolist(),
        "selected": np.isin(terms, good[0])[order],
        "share_of_good_subsets": among_good[order],
        "share_of_searches": among_answers[order] / len(answers),
    }


def _particles(problem: ZeroNorm, searches: list[Found]) -> dict[str, Array]:
    """Each slot is a choice among the terms that the clouds hold."""
    clouds = [one["stage"].cloud for one in searches]
    points = np.sort(np.vstack([cloud.points for cloud in clouds]), axis=1)
    terms, slots = np.unique(points), range(points.shape[1])
    values = np.concatenate([cloud.terms["value"] for cloud in clouds])
    arrays = {
        "names": np.array([f"term[{slot}]" for slot in slots]),
        "points": np.searchsorted(terms, points).astype(float),
        "weights": np.concatenate([cloud.weights for cloud in clouds]) / len(clouds),
        "values": problem.value_of(problem.terms.r_squared(values)),
        "is_integer": np.ones(len(slots), dtype=bool),
        "groups": np.repeat(np.arange(len(clouds)), [len(cloud) for cloud in clouds]),
    }
    choices = np.array(problem.names(terms))
    return arrays | {f"choices_{slot}": choices for slot in slots}
