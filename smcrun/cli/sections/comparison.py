"""One run against another."""

from typing import Any

from smcrun.cli.sections.posterior import with_error
from smcrun.cli.terminal import figure, say, table


def show(found: dict[str, Any]) -> None:
    if "log_bayes_factor" in found:
        _show_bayes_factor(found)
        return
    columns = ("log_likelihood", "free_parameters", "aic")
    rows = [[found[run], *(found[column][run] for column in columns)] for run in "ab"]
    rows.append(["A - B", found["log_likelihood"]["difference"], None, found["aic"]["difference"]])
    table(["Run", "Log-likelihood", "Parameters", "AIC"], rows)
    if difference := found["aic"]["difference"]:
        say(f"AIC prefers {found['a' if difference < 0 else 'b']}.")
    if test := found.get("likelihood_ratio"):
        held = ", ".join(f"{name} = {figure(value)}" for name, value in test["held"].items())
        say(
            f"Likelihood ratio test of {held or 'the smaller model'}: chi-squared "
            f"{test['statistic']:.4g} on {test['df']} df, p = {test['p_value']:.3g}."
        )


def _show_bayes_factor(found: dict[str, Any]) -> None:
    table(["Run", "Log evidence"], [[found[run], found["log_evidence"][run]] for run in "ab"])
    log = found["log_bayes_factor"]
    say(f"Log Bayes factor of A against B: {with_error(log['value'], log['mc_error'])}")
    if factor := found.get("bayes_factor"):
        say(f"Bayes factor: {with_error(factor['value'], factor['mc_error'])}")
    if abs(log["value"]) > 2 * log["mc_error"]:
        say(f"The data favour {found['a' if log['value'] > 0 else 'b']}.")
    else:
        say("Neither is favoured by more than the Monte Carlo error.")
