"""Frequentist output: what is added to an optimum when the objective is a likelihood."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.analysis.cloned import USUAL_COST, Clone
from smcrun.analysis.derived import derived_errors, derived_labels, derived_values
from smcrun.analysis.profile_likelihood import LogLikelihood
from smcrun.analysis.standard_errors import Uncertainty, uncertainty
from smcrun.analysis.wald import Hypothesis, critical_value, p_value, wald_statistic
from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.convergence import withdraw_bound
from smcrun.methods.common.examination import examined
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.outcome import ClonedOutcome, Outcome, rows_as_columns
from smcrun.methods.common.updating import normal_cloud
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.base import Findings, Objective, Problem
from smcrun.problems.common.capabilities import LeastSquares
from smcrun.problems.common.goodness import CODES, Scatter, goodness
from smcrun.problems.common.peak import Flag
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Notice

_EXPLANATIONS = {
    "on_bound": "{} ran to a bound or a constraint, and so has no standard error. Those of the "
    "others take that limit as known.",
    "at_infinity": "{} runs to infinity: the fit keeps improving as it grows, as under "
    "separation. The value shown is only where the search stopped, and has no standard error; "
    "the other estimates are at their limits.",
    "not_identified": "{} is not identified: other values fit as well. The value shown is "
    "arbitrary, and has no standard error.",
    "not_smooth": "{} has no standard error: the objective has a kink or noise at its optimum, and "
    "a cloud of particles there was far from normal, or beyond the run's limits. Those of any "
    "others take the value as known.",
    "step": "{} is the position of a step: the fit changes by jumps, so it has no standard "
    "error. Those of the others take the position as known.",
    "exact_fit": "The fit is exact, so no scatter is left from which to estimate an error for {}.",
    "no_curvature": "The curvature at the optimum gives no finite standard error for {}.",
}
# The most of a budget that standard errors may take from the search.
_RESERVED_SHARE = 0.2
# The part of a budget that may be kept for a cloud, which only a rough likelihood will need.
_CLOUD_SHARE = 0.1
# A smaller cloud is not worth storing for `update`.
_FEWEST_PARTICLES = 50
# Short of the top by more than this in log-likelihood, estimates are off by 0.1 standard errors.
_SHORTFALL = 0.005
# A perfect fit is looked at as if its residuals had this share of the spread of the model's.
_LEAST_RESIDUAL = 1e-6


def with_inference(given: Problem, job: Job, search: Callable[[], Outcome]) -> Outcome:
    """Run a search, keeping back enough of any budget to give its optimum standard errors."""
    if (problem := given.objective) is None:
        return search()
    search = partial(_with_derived, problem, job, partial(examined, problem, job, search))
    if problem.is_noisy or not problem.has_standard_errors:
        return search()
    needed = max(
        1000 + 30 * problem.space.dimension**2, min(USUAL_COST, _CLOUD_SHARE * job.remaining)
    )
    with job.keeping_back(int(min(needed, _RESERVED_SHARE * job.remaining))):
        outcome = search()
    if "optimum" not in outcome.summary or outcome.status != "converged":
        return outcome
    try:
        _add_inference(problem, job, outcome)
    except Stopped as stopped:
        message = f"method.{stopped} was reached before the standard errors were found."
        outcome.notices.append(Notice("no_standard_errors", message))
    return outcome


def _with_derived(problem: Objective, job: Job, search: Callable[[], Outcome]) -> Outcome:
    outcome = search()
    if job.tally.best_point is not None:
        outcome.add(_derived(problem.space, job.tally.best_point))
    return outcome


def _add_inference(problem: Objective, job: Job, outcome: Outcome) -> None:
    space, point = problem.space, np.asarray(job.tally.best_point)
    rng, scatter = job.seed.child("inference").rng(), None
    if fit := problem.least_squares:
        misfits = problem.evaluator(job).vectors(point[None, :], fit.misfits, rng)[0]
        if not (scatter := Scatter.of(fit.noise, misfits, space.dimension)):
            message = "There are no more rows than parameters, so there are no standard errors."
            outcome.notices.append(Notice("no_standard_errors", message))
            return
        function, looked_at = _linearised_fit(problem, fit, job, point, scatter.variance, rng)
        power = 0.5 / looked_at
    else:
        function, power = _forgiving(problem, job, problem.heights, rng), 1.0
        outcome.summary["aic"] = 2 * (space.dimension - job.tally.best_height)
    outcome.summary["free_parameters"] = space.dimension
    if not space.dimension:
        return
    sizes = InitialRegion.of(space, rng).width
    # The curvature of a robust loss is not that of the linearised fit.
    is_plain = not (fit and fit.noise.loss)
    rounds = outcome.clones if isinstance(outcome, ClonedOutcome) and is_plain else []
    clones = [Clone(one.points, one.power / power) for one in rounds]
    # Noise around a point does not say what lies beyond it, which the walks can find out.
    held = {at: flag for at, flag in outcome.held.items() if flag != "not_smooth"}
    exact = partial(_exact_curvature, problem, job, point, power)
    found = uncertainty(
        function,
        space,
        point,
        sizes,
        rng,
        problem.peak,
        clones,
        lambda: job.remaining,
        held,
        exact if problem.exact and is_plain else None,
    )
    if fit and scatter:
        # A redundant parameter uses up no degree of freedom.
        used = space.dimension - found.redundant
        scatter = Scatter.of(fit.noise, misfits, used) or scatter
        found = found.times(scatter.variance / looked_at)
        outcome.notices = [one for one in outcome.notices if one.code not in CODES]
        outcome.add(goodness(fit, misfits, used))
    estimates = outcome.summary["optimum"]["parameters"]
    outcome.add(inference_findings(problem, estimates, found, scatter.df if scatter else math.inf))
    outcome.add(_derived(space, point, found))
    if problem.is_likelihood and found.top - job.tally.best_height > _SHORTFALL:
        message = (
            f"The log-likelihood is at least {found.top - job.tally.best_height:.2g} higher near "
            "these estimates, and the standard errors are for that top. Method auto reaches it."
        )
        outcome.notices.append(Notice("short_of_top", message))
    if "at_infinity" in found.flags.values():
        withdraw_bound(outcome, "A parameter runs to infinity, so the objective has no peak.")
    if problem.rows and "seen" not in outcome.state:
        power = scatter.power if scatter and scatter.variance else 1.0
        stage = outcome.state.get("stage")
        if stage and stage.powers == {"initial": 0.0, "value": power}:
            outcome.state["seen"] = stage
        elif found.axes is not None and job.remaining >= _FEWEST_PARTICLES:
            outcome.state["seen"] = normal_cloud(problem, job, point, found.axes, power, rng)


def _exact_curvature(
    problem: Objective, job: Job, point: Floats, power: float, steps: Floats
) -> tuple[Floats, Floats]:
    assert problem.exact
    problem.evaluator(job).spend(len(steps) + 1)
    values, directions = problem.space.values(point[None, :]), steps @ problem.space.tangents(point)
    slopes = directions @ problem.exact.slopes(values)[1][0]
    return power * problem.exact.information(values, directions), power * slopes


def _derived(space: Space, point: Floats, found: Uncertainty | None = None) -> Findings:
    if not space.derived:
        return Findings()
    values, labels = space.values(point[None, :]), derived_labels(space)
    table: dict[str, Any] = {"quantity": labels, "value": derived_values(space, values)[0].tolist()}
    if found:
        errors = derived_errors(space, values, found.errors, found.correlations).tolist()
        table["standard_error"] = [one if math.isfinite(one) else None for one in errors]
    rows = {x: {key: table[key][at] for key in list(table)[1:]} for at, x in enumerate(labels)}
    return Findings({"derived": rows}, tables={"derived": table})


def _forgiving(
    problem: Objective, job: Job, heights: Callable[[Values, Generator], Floats], rng: Generator
) -> LogLikelihood:
    return partial(failures_as_impossible, partial(problem.evaluator(job, heights), rng=rng))


def _linearised_fit(
    problem: Objective, fit: LeastSquares, job: Job, point: Floats, variance: float, rng: Generator
) -> tuple[LogLikelihood, float]:
    """The likelihood had the data been the fitted values, and the variance that it assumes.

    Its curvature is the expected information, from which regression tables take their errors.
    """

    def scaled(values: Values, rng: Generator) -> Floats:
        return fit.noise.scaled(fit.misfits(values, rng))

    view = problem.evaluator(job).vectors
    fitted, nearby = view(np.array([point, point * (1 + _LEAST_RESIDUAL)]), scaled, rng)
    looked_at = max(variance, float(np.nan_to_num(np.mean((nearby - fitted) ** 2))), 1e-300)

    def heights(values: Values, rng: Generator) -> Floats:
        return -0.5 * ((scaled(values, rng) - fitted) ** 2).sum(axis=1) / looked_at

    return _forgiving(problem, job, heights, rng), looked_at


def inference_findings(
    problem: Objective,
    estimates: Mapping[str, Any],
    found: Uncertainty,
    residual_df: float = math.inf,
) -> Findings:
    """Standard errors, tests and flags. `residual_df` is finite where a variance was estimated."""
    errors, reach = found.standard_errors, critical_value(residual_df)
    flags = _every_flag(problem, found)
    intervals = {label: _rounded(ends) for label, ends in found.intervals.items()}
    tests = {}
    rows = []
    for label, estimate in estimates.items():
        row = dict.fromkeys(("standard_error", "z", "p_value", "low", "high"))
        if error := errors.get(label):
            z = estimate / error
            tests[label] = {"z": z, "p_value": p_value(z**2, 1, residual_df)}
            row |= {"standard_error": error, **tests[label]}
            row |= {"low": estimate - reach * error, "high": estimate + reach * error}
        elif label in intervals:
            row |= intervals[label]
        flag = None if error else flags.get(label, "fixed")
        rows.append({"parameter": label, "estimate": estimate, **row, "flag": flag})
    summary = {
        "standard_errors": errors,
        "standard_errors_from": found.source if errors else None,
        "z_tests": tests,
        "flags": flags,
        "intervals": intervals,
    }
    stored = {
        "names": np.array(found.labels),
        "covariance": found.covariance,
        "standard_errors": found.errors,
        "correlations": found.correlations,
    }
    findings = Findings(
        summary={key: part for key, part in summary.items() if part or key == "standard_errors"},
        notices=_flag_notices(flags, intervals),
        tables={"estimates": rows_as_columns(rows), "correlations": _correlations(found)},
        arrays={"covariance": stored},
    )
    if math.isfinite(residual_df):
        findings.summary["residual_df"] = residual_df
    findings.add(_wald_tests(problem, estimates, found, residual_df))
    return findings


def _every_flag(problem: Objective, found: Uncertainty) -> dict[str, Flag]:
    """A flag for each estimate without a standard error, whatever worked the errors out.

    What is fixed, by its setting or by equations, is no estimate.
    """
    space, errors = problem.space, found.standard_errors
    discrete = {name for name, is_so in zip(space.names, space.is_discrete, strict=True) if is_so}
    flags: dict[str, Flag] = {}
    for label, variance in zip(found.labels, np.diag(found.scaled), strict=True):
        if label in found.flags:
            flags[label] = found.flags[label]
        elif label in discrete:
            flags[label] = "discrete"
        elif label not in errors and (label in space.names or variance > 0):
            is_exact = variance > 0 and not found.units.any()
            flags[label] = "exact_fit" if is_exact else "no_curvature"
    return flags


def _rounded(ends: tuple[float, float]) -> dict[str, float | None]:
    """To the digits that the search for them settles. An endless side has no end."""
    low, high = (float(f"{end:.11g}") if math.isfinite(end) else None for end in ends)
    return {"low": low, "high": high}


def _flag_notices(
    flags: Mapping[str, Flag], intervals: Mapping[str, Mapping[str, float | None]]
) -> list[Notice]:
    notices = []
    for flag, explanation in _EXPLANATIONS.items():
        if labels := [label for label, one in flags.items() if one == flag]:
            named = labels[0] if len(labels) == 1 else f"each of {', '.join(labels)}"
            message = explanation.format(named)
            for label in [one for one in labels if one in intervals]:
                message += _level_sentence(label, **intervals[label])
            is_led = explanation.startswith("{") and len(labels) > 1
            notices.append(Notice(flag, "E" + message[1:] if is_led else message))
    return notices


def _level_sentence(label: str, low: float | None, high: float | None) -> str:
    if low == high:
        return f" The fit is best with {label} at the jump itself."
    start = "minus infinity" if low is None else f"{low:.11g}"
    end = "infinity" if high is None else f"{high:.11g}"
    return f" Any {label} from {start} to {end} fits equally well."


def _correlations(found: Uncertainty) -> dict[str, Any]:
    kept = [at for at, label in enumerate(found.labels) if label in found.standard_errors]
    if len(kept) < 2:
        return {}
    matrix, labels = found.correlations[np.ix_(kept, kept)], [found.labels[at] for at in kept]
    return {"": labels} | dict(zip(labels, matrix, strict=True))


def _wald_tests(
    problem: Objective, estimates: Mapping[str, Any], found: Uncertainty, residual_df: float
) -> Findings:
    values = np.array(
        [np.nan if isinstance(one, str) else one for one in estimates.values()], float
    )
    asked, errors, correlations = {}, found.errors, found.correlations
    for name, labels in problem.joint_tests.items():
        at = [found.labels.index(label) for label in labels]
        if len(at) > 1 and set(labels) <= found.standard_errors.keys():
            asked[f"no effect of {name}"] = (values / errors)[at], correlations[np.ix_(at, at)]
    for hypothesis in _hypotheses(problem.hypotheses, problem.space):
        asked[hypothesis.text] = hypothesis.linearised(np.nan_to_num(values), errors, correlations)
    findings, tests = Findings(), []
    for text, (gaps, covariance) in asked.items():
        if np.isfinite(gaps).all() and (np.diag(covariance) > 0).all():
            statistic, df = wald_statistic(gaps, covariance)
            chance = p_value(statistic, df, residual_df)
            tests.append({"hypothesis": text, "statistic": statistic, "df": df, "p_value": chance})
        else:
            message = f"'{text}' was not tested, since it rests on values with no standard error."
            findings.notices.append(Notice("not_tested", message))
    if tests:
        findings.summary["wald_tests"] = tests
    return findings


def set_hypotheses(problem: Objective | None, texts: Sequence[str]) -> None:
    """Checks them now, so that a misspelt name does not cost a run."""
    if not (problem and problem.has_standard_errors):
        raise InputError("only a likelihood or a curve has estimates to test.", ("hypotheses",))
    for hypothesis in _hypotheses(texts, problem.space):
        hypothesis.gaps(np.ones((1, len(problem.space.labels))))
    problem.hypotheses = tuple(texts)


def _hypotheses(texts: Sequence[str], space: Space) -> list[Hypothesis]:
    return [Hypothesis.of(text, space, ("hypotheses", at)) for at, text in enumerate(texts)]
