"""One stored run against another: by evidence and leave-one-out accuracy, or by their maxima."""

import math
from typing import Any

import numpy as np

from smcrun.analysis.leave_one_out import total_and_error
from smcrun.analysis.wald import p_value
from smcrun.api.restrictions import restriction
from smcrun.api.same_data import check_same_data, frequencies, matching_lines
from smcrun.data.cells import listed
from smcrun.model.row_formulas import row_numbers
from smcrun.results.stored import StoredRun
from smcrun.support.errors import InputError, Notice

Comparison = dict[str, Any]


def compare(first: StoredRun, second: StoredRun, df: int | None = None) -> Comparison:
    """Every difference is the first run's figure less the second's."""
    runs = (first, second)
    for run in runs:
        if run.summary["status"] != "converged":
            raise InputError(f"{run.folder} did not converge, so it cannot be compared.")
    is_bayesian = ["posterior" in run.summary for run in runs]
    if is_bayesian[0] != is_bayesian[1]:
        raise InputError("One run is from `sample` and the other from `optimize`. Use two alike.")
    notices = check_same_data(first, second)
    if is_bayesian[0] and df:
        raise InputError("--df is for a likelihood ratio, and these runs are from `sample`.")
    found = (
        _of_posteriors(runs, notices) if is_bayesian[0] else _likelihood_ratio(runs, df, notices)
    )
    warnings = [vars(notice) for notice in notices]
    return {"a": str(first.folder), "b": str(second.folder), **found, "warnings": warnings}


def _of_posteriors(runs: tuple[StoredRun, StoredRun], notices: list[Notice]) -> Comparison:
    found = _leave_one_out(runs, notices)
    for run in runs:
        if "log_evidence" not in run.summary:
            cause = (
                f"{run.folder} has no log evidence: it takes a proper prior and a particle method."
            )
            if not found:
                raise InputError(cause)
        elif any(one["code"] == "evidence_unreliable" for one in run.summary["warnings"]):
            cause = f"The evidence of {run.folder} cannot be trusted, as its own warning says."
        else:
            continue
        notices.append(Notice("no_bayes_factor", f"There is no Bayes factor. {cause}"))
        return found
    return _bayes_factor(runs) | found


def _leave_one_out(runs: tuple[StoredRun, StoredRun], notices: list[Notice]) -> Comparison:
    """The error of the difference is from the rows' own differences, so it is usually far smaller
    than that of either run."""
    tables = [run.data() for run in runs]
    if not (all("loo" in run.summary for run in runs) and tables[0] and tables[1]):
        return {}
    one, other = (run.summary["loo"] for run in runs)
    difference = {
        "value": one["elpd"] - other["elpd"],
        "se": None,
        "mc_error": math.hypot(one["mc_error"], other["mc_error"]),
    }
    if lines := matching_lines(tables[0], tables[1]):
        a, b = (
            run.table("loo").set_index("line").reindex(order)
            for run, order in zip(runs, lines, strict=True)
        )
        gaps = a["elpd"].to_numpy() - b["elpd"].to_numpy()
        counts = a["weight"].to_numpy() if "weight" in a else np.ones(len(a))
        difference["se"] = total_and_error(gaps[~np.isnan(gaps)], counts[~np.isnan(gaps)])[1]
    else:
        message = (
            "The two files have their rows in different orders, and nothing tells which match, so "
            "the difference in accuracy has no error. Fit both models to one file."
        )
        notices.append(Notice("rows_unmatched", message))
    for run in runs:
        if count := run.summary["loo"]["unreliable"]:
            named = listed(run.summary["loo"]["unreliable_lines"], count)
            message = (
                f"The leave-one-out accuracy of {run.folder} may be too high, since it cannot be "
                f"trusted for {count:,} row(s): {named}."
            )
            notices.append(Notice("loo_unreliable", message))
    figures = ("elpd", "se", "effective_parameters", "unreliable")
    a, b = ({key: loo[key] for key in figures} for loo in (one, other))
    return {"loo": {"a": a, "b": b, "difference": difference}}


def _bayes_factor(runs: tuple[StoredRun, StoredRun]) -> Comparison:
    one, other = (run.summary["log_evidence"] for run in runs)
    difference, error = (
        one["value"] - other["value"],
        math.hypot(one["mc_error"], other["mc_error"]),
    )
    # Welch and Satterthwaite's degrees of freedom for a sum of two estimated variances.
    spread = sum(
        run.summary["log_evidence"]["mc_error"] ** 4 / run.summary["mc_df"] for run in runs
    )
    factor = math.exp(difference) if abs(difference) < 700 else None
    return {
        "log_evidence": {"a": one["value"], "b": other["value"]},
        "log_bayes_factor": {"value": difference, "mc_error": error},
        **({"bayes_factor": {"value": factor, "mc_error": factor * error}} if factor else {}),
        "mc_df": error**4 / spread if spread else min(run.summary["mc_df"] for run in runs),
    }


def _fit(run: StoredRun) -> tuple[float, int]:
    """The maximised log-likelihood and the number of free parameters."""
    summary = run.summary
    if "free_parameters" not in summary:
        raise InputError(f"{run.folder} did not maximise a likelihood, so it cannot be compared.")
    value, count = summary["optimum"]["value"], summary["free_parameters"]
    if "robust_sd" in (fit := summary.get("fit", {})):
        raise InputError(f"{run.folder} minimised a robust loss, which is no likelihood.")
    if "log_likelihood" in fit:
        return fit["log_likelihood"], count + ("chi_square" not in fit)
    if summary["problem"] != "curve" and not fit:
        return value, count
    if not value:
        raise InputError(f"{run.folder} fits its data exactly, so its likelihood has no maximum.")
    rows = summary["data"]["rows"]
    return -rows / 2 * (math.log(2 * math.pi * value / rows) + 1), count + 1


def _observations(run: StoredRun) -> float | None:
    if count := run.summary.get("fit", {}).get("residuals"):
        return count
    if (table := run.data()) is None:
        return None
    if weights := frequencies(run):
        counts = row_numbers(weights, table, ("problem", "weights"))[0]
        return float(np.broadcast_to(counts, len(table)).sum())
    return len(table)


def _likelihood_ratio(
    runs: tuple[StoredRun, StoredRun], df: int | None, notices: list[Notice]
) -> Comparison:
    heights, counts = zip(*map(_fit, runs), strict=True)
    aics = [2 * (count - height) for height, count in zip(heights, counts, strict=True)]
    found: Comparison = {
        "log_likelihood": {"a": heights[0], "b": heights[1], "difference": heights[0] - heights[1]},
        "free_parameters": {"a": counts[0], "b": counts[1]},
        "aic": {"a": aics[0], "b": aics[1], "difference": aics[0] - aics[1]},
    }
    if observations := _observations(runs[0]):
        a, b = (math.log(observations) * k - 2 * x for x, k in zip(heights, counts, strict=True))
        found["bic"] = {"a": a, "b": b, "difference": a - b}
    noise = math.hypot(*(run.summary["optimum"].get("mc_error", 0.0) for run in runs))
    if noise:
        found["log_likelihood"]["mc_error"] = noise
    large = int((counts[1], heights[1]) > (counts[0], heights[0]))
    gain = heights[large] - heights[1 - large]
    held, obstacle = restriction(runs[large], runs[1 - large], is_asserted=df is not None)
    if not obstacle and gain < -1e-6 - 3 * noise:
        obstacle = "the larger model fits worse, so it is not nested or has missed its maximum"
    if obstacle:
        notices.append(Notice("no_p_value", f"There is no p-value, since {obstacle}."))
        return found
    statistic, df = 2 * max(gain, 0.0), df or counts[large] - counts[1 - large]
    test = {"statistic": statistic, "df": df, "p_value": p_value(statistic, df)}
    return found | {"likelihood_ratio": test | {"larger": "ab"[large], "held": held}}
