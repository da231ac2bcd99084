"""One stored run against another: the Bayes factor, or the likelihood ratio."""

import math
from typing import Any

import numpy as np

from smcrun.analysis.wald import p_value
from smcrun.api.restrictions import restriction
from smcrun.data.cells import fold
from smcrun.data.store import row_digests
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
    notices = _check_same_data(first, second)
    if is_bayesian[0] and df:
        raise InputError("--df is for a likelihood ratio, and these runs are from `sample`.")
    found = _bayes_factor(runs) if is_bayesian[0] else _likelihood_ratio(runs, df, notices)
    warnings = [vars(notice) for notice in notices]
    return {"a": str(first.folder), "b": str(second.folder), **found, "warnings": warnings}


def _check_same_data(first: StoredRun, second: StoredRun) -> list[Notice]:
    def refuse(cause: str) -> InputError:
        return InputError(f"{first.folder} and {second.folder} are on different data: {cause}.")

    one, other = first.data(), second.data()
    if one is None and other is None:
        message = "Neither run read a table, so nothing confirms that they model the same data."
        return [Notice("data_unchecked", message)]
    if one is None or other is None:
        raise refuse("only one of them read a table")
    if len(one) != len(other):
        raise refuse(
            f"they have {len(one):,} and {len(other):,} rows. If empty cells cost one model some "
            "rows, remove those rows from the file and fit both again"
        )
    responses = [_response(run) for run in (first, second)]
    if all(responses) and responses[0] != responses[1]:
        raise refuse(f"one models {responses[0]} and the other {responses[1]}")
    shared = [name for name in one.columns if other.find(name)]
    digests = [np.sort(row_digests(table.select(shared))) for table in (one, other)]
    if not shared or not np.array_equal(digests[0], digests[1]):
        raise refuse("the columns that both use differ" if shared else "they share no column")
    return []


def _response(run: StoredRun) -> str:
    problem = run.source().content["problem"]
    if problem["kind"] == "likelihood":
        text = problem["model"].rpartition("~")[0]
    else:
        text = problem.get("response") or problem.get("prices") or problem.get("returns") or ""
    bare = text.strip().removeprefix("col(").removesuffix(")") if "col(" in text[:5] else text
    return fold(bare.strip("\"' ")).replace(" ", "")


def _bayes_factor(runs: tuple[StoredRun, StoredRun]) -> Comparison:
    for run in runs:
        if "log_evidence" not in run.summary:
            raise InputError(
                f"{run.folder} has no log evidence: it takes a proper prior and a particle method."
            )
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
