"""Standard errors as the fields, tables, tests and warnings of a run."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcrun.analysis.derived import derived_at
from smcrun.analysis.standard_errors import Uncertainty
from smcrun.analysis.wald import Hypothesis, critical_value, p_value, wald_statistic
from smcrun.methods.common.outcome import rows_as_columns
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Findings, Objective
from smcrun.problems.common.peak import Flag
from smcrun.support.errors import Notice, first_few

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
    "one_cluster": "{} has no robust error: single rows or clusters decide it, as they do an "
    "effect of each cluster, so no scatter among them can measure it.",
    "exact_fit": "The fit is exact, so no scatter is left from which to estimate an error for {}.",
    "no_curvature": "The curvature at the optimum gives no finite standard error for {}.",
}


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
            row["low"], row["high"] = intervals[label]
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
    findings.add(derived_findings(problem.space, estimates, found, reach))
    return findings


def derived_findings(
    space: Space, estimates: Mapping[str, Any], found: Uncertainty | None = None, reach: float = 0.0
) -> Findings:
    """`reach` is half the width of an interval, in standard errors."""
    entries = {}
    for label, (value, error) in derived_at(space, estimates, found).items():
        figures = {"value": value}
        if found:
            figures["standard_error"] = error
            figures |= {"low": value - reach * error, "high": value + reach * error}
        entries[label] = {key: x if math.isfinite(x) else None for key, x in figures.items()}
    if not entries:
        return Findings()
    rows = [{"quantity": label, **entry} for label, entry in entries.items()]
    findings = Findings({"derived": entries}, tables={"derived": rows_as_columns(rows)})
    if undefined := [label for label, entry in entries.items() if entry["value"] is None]:
        message = f"At the estimates, there is no finite value for {first_few(undefined)}."
        findings.notices.append(Notice("undefined_derived", message))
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


def _rounded(ends: tuple[float, float]) -> list[float | None]:
    """To the digits that the search for them settles. An endless side has no end."""
    return [float(f"{end:.11g}") if math.isfinite(end) else None for end in ends]


def _flag_notices(
    flags: Mapping[str, Flag], intervals: Mapping[str, list[float | None]]
) -> list[Notice]:
    notices = []
    for flag, explanation in _EXPLANATIONS.items():
        if labels := [label for label, one in flags.items() if one == flag]:
            named = labels[0] if len(labels) == 1 else f"each of {', '.join(labels)}"
            message = explanation.format(named)
            for label in [one for one in labels if one in intervals]:
                message += _level_sentence(label, *intervals[label])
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
    for index, text in enumerate(problem.hypotheses):
        hypothesis = Hypothesis.of(text, problem.space, ("hypotheses", index))
        asked[text] = hypothesis.linearised(np.nan_to_num(values), errors, correlations)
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
