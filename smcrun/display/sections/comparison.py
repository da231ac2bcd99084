"""One run against another."""

from typing import Any

from smcrun.display.sections.posterior import with_error
from smcrun.display.terminal import figure, say, table

_OF_MAXIMA = {
    "log_likelihood": "Log-likelihood",
    "free_parameters": "Parameters",
    "aic": "AIC",
    "bic": "BIC",
}
# A smaller difference in elpd matters little, and its error is unreliable (Sivula et al. 2025).
_SLIGHT = 4


def show(found: dict[str, Any]) -> None:
    if "log_bayes_factor" in found:
        _show_bayes_factor(found)
    if "loo" in found:
        _show_leave_one_out(found)
    if "aic" in found:
        _show_maxima(found)


def _show_maxima(found: dict[str, Any]) -> None:
    columns = {key: heading for key, heading in _OF_MAXIMA.items() if key in found}
    rows = [[found[run], *(found[column][run] for column in columns)] for run in "ab"]
    rows.append(["A - B", *(found[column].get("difference") for column in columns)])
    table(["Run", *columns.values()], rows)
    for key in ("aic", "bic"):
        if difference := found.get(key, {}).get("difference"):
            say(f"{key.upper()} prefers {found['a' if difference < 0 else 'b']}.")
    if test := found.get("likelihood_ratio"):
        held = ", ".join(f"{name} = {figure(value)}" for name, value in test["held"].items())
        say(
            f"Likelihood ratio test of {held or 'the smaller model'}: chi-squared "
            f"{test['statistic']:.4g} on {test['df']} df, p = {test['p_value']:.3g}."
        )


def _show_bayes_factor(found: dict[str, Any]) -> None:
    table(["Run", "Log evidence"], [[found[run], found["log_evidence"][run]] for run in "ab"])
    log = found["log_bayes_factor"]
    pair = f"{found['a']} against {found['b']}"
    say(f"Log Bayes factor of {pair}: {with_error(log['value'], log['mc_error'])}")
    if factor := found.get("bayes_factor"):
        say(f"Bayes factor: {with_error(factor['value'], factor['mc_error'])}")
    if abs(log["value"]) > 2 * log["mc_error"]:
        say(f"The data favour {found['a' if log['value'] > 0 else 'b']}.")
    else:
        say("Neither is favoured by more than the Monte Carlo error.")


def _show_leave_one_out(found: dict[str, Any]) -> None:
    loo = found["loo"]
    value, error = loo["difference"]["value"], loo["difference"]["se"]
    keys = ("elpd", "se", "effective_parameters")
    rows = [[found[run], *(f"{loo[run][key]:.1f}" for key in keys)] for run in "ab"]
    rows.append(["A - B", f"{value:z.1f}", "" if error is None else f"{error:.1f}", ""])
    table(["Run", "Leave-one-out elpd", "Standard error", "Effective parameters"], rows)
    if error is None:
        return
    if abs(value) < _SLIGHT:
        say("The two predict a new row about equally well.")
    elif abs(value) < 2 * error:
        say("Neither predicts a new row better by more than two standard errors.")
    else:
        say(f"{found['a' if value > 0 else 'b']} predicts a new row better.")
