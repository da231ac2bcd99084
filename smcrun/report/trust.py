"""How far a run's answer can be trusted, from what the run says of itself."""

import shlex
from dataclasses import dataclass
from typing import Any, Literal

from smcrun.report.advice import DOUBTS, NOTES, UNKNOWN
from smcrun.report.run_data import RunData
from smcrun.results.folder import resume_command

_ENDINGS = {
    "limit": "The run stopped at a limit before it converged. Do not rely on it yet.",
    "interrupted": "The run was interrupted before it converged. Do not rely on it yet.",
    "failed": "The run failed, and has no answer.",
    "unfinished": "The run has not finished: it is still going, or was killed.",
}


@dataclass(frozen=True)
class Verdict:
    """`command` goes on with a run that did not converge."""

    tone: Literal["good", "doubtful", "bad"]
    text: str
    command: str = ""


@dataclass(frozen=True)
class Caution:
    code: str
    message: str
    advice: str
    is_doubt: bool


def warnings(run: RunData) -> list[Caution]:
    """Those that cast doubt on the answer come before those that only say what was done."""
    notes = NOTES
    if "not_identified" not in run.summary.get("flags", {}).values():
        # The code then names columns that were left out, and no estimate.
        notes = NOTES | {"not_identified": "Nothing: the fit is the same without them."}
    advice = DOUBTS | notes
    found = [
        Caution(code := one["code"], one["message"], advice.get(code, UNKNOWN), code not in notes)
        for one in run.summary["warnings"]
    ]
    return sorted(found, key=lambda one: not one.is_doubt)


def verdict(run: RunData) -> Verdict:
    summary = run.summary
    if summary["status"] == "limit" and "unbounded" in summary.get("flags", {}).values():
        return Verdict("bad", "The objective improves without limit, so there is no optimum.")
    if summary["status"] != "converged":
        words = resume_command(run.run.folder, summary)
        can_go_on = summary["status"] != "limit" or "stopped_by" in summary
        return Verdict("bad", _ENDINGS[summary["status"]], shlex.join(words) * can_go_on)
    if doubts := sum(one.is_doubt for one in warnings(run)):
        count = "one warning" if doubts == 1 else f"{doubts} warnings"
        return Verdict(
            "doubtful", f"The run converged, but read the {count} below before you rely on it."
        )
    if run.optimum.get("searches") == 1 and not _is_concave(run):
        return Verdict("doubtful", "The run converged, but no independent search confirms it.")
    return Verdict("good", "The run converged, and none of its checks raised a doubt.")


def grounds(run: RunData) -> list[str]:
    """What the terminal's answer leaves unsaid."""
    summary = run.summary
    found = _of_optimum(run) if run.optimum and summary["status"] == "converged" else []
    if "posterior" in summary:
        found += _of_posterior(summary)
    if "runs" in summary:
        found.append(
            "The sd over the runs is the Monte Carlo error of one run's answer. It says how well "
            "the problem was solved, and is no standard error."
        )
    return found


def _is_concave(run: RunData) -> bool:
    """Constraints, a prior or whole numbers can each give even a logistic model several peaks."""
    is_plain = not (run.config.get("constraints") or run.config.get("posterior_mode"))
    is_real = not any(one.is_integer for one in run.variables.values())
    return run.summary["problem"] == "logistic" and is_plain and is_real


def _of_optimum(run: RunData) -> list[str]:
    summary, found = run.summary, []
    if _is_concave(run):
        found.append("A logistic log-likelihood is concave, so there is no other peak to miss.")
    elif run.optimum.get("searches") == 1:
        found.append(
            "This was one search, which can end on a local optimum. `smcrun replicate` repeats it "
            "with other seeds."
        )
    elif run.optimum.get("searches", 0) > 1:
        found.append(
            "No search can rule out a better optimum in a place that none of them visited."
        )
    if "bound" not in summary:
        reason = run.document("evt").get("reason", "")
        is_exact = "selection" in summary and summary["method"] == "auto" and reason
        found.append(
            reason if is_exact else f"There is no bound on what may remain. {reason}".strip()
        )
    if summary.get("standard_errors_from") == "sandwich":
        units = "clusters" if "clusters" in summary else "rows"
        found.append(f"Sandwich errors assume that the {units} are many, and independent.")
    elif summary.get("standard_errors"):
        found.append(
            "The standard errors assume that the model is right, and that the data are enough for "
            "it to be nearly quadratic at the optimum."
        )
    return found


def _of_posterior(summary: dict[str, Any]) -> list[str]:
    found = []
    posterior = summary["posterior"].items()
    if shares := {name: one["mc_error"] / one["sd"] for name, one in posterior if one.get("sd")}:
        worst = max(shares, key=shares.__getitem__)
        found.append(
            f"The largest Monte Carlo error of a mean is that of {worst}: {shares[worst]:.1%} of "
            "its posterior sd."
        )
    found.append(
        f"The errors come from the scatter of {summary['mc_df'] + 1} independent groups, so use "
        f"Student's t with {summary['mc_df']} degrees of freedom for intervals. They cannot show a "
        "mode that every group missed, nor whether the model suits the data."
    )
    return found
