"""What tempering, SABL, PSMCO and MCMC say of their own runs."""

from typing import Any

from smcrun.display.sections.posterior import with_error
from smcrun.display.terminal import figure, say, table


def show_tempered(summary: dict[str, Any]) -> None:
    tempered = summary["tempered"]
    why = "is stepped" if tempered["reason"] == "stepped" else "was nearly flat at power 1"
    say(
        f"The objective {why}, so tempering went on to power {tempered['power']:.3g}. "
        "Set method.power to choose where it stops."
    )


def show_sabl(summary: dict[str, Any]) -> None:
    sabl = summary["sabl"]
    if growth := sabl.get("power_growth"):
        say(
            f"Toward the end the power grew by {100 * growth['observed']:.0f}% in a cycle; at a "
            f"smooth peak it grows by {100 * growth['quadratic']:.0f}%."
        )
    entries = summary.get("posterior", {}).values()
    if rates := [one["rne"] for one in entries if "rne" in one]:
        say(
            f"Relative numerical efficiency of the means, after {sabl['cycles']} cycle(s): "
            f"{min(rates):.2g} to {max(rates):.2g} (see estimates.csv)."
        )
    if first := sabl.get("first_pass"):
        evidence = first.get("log_evidence")
        gave = evidence and f" (log evidence {with_error(evidence['value'], evidence['mc_error'])})"
        say(
            f"These are the second pass's figures. The first pass{gave or ''} differs by at most "
            f"{first['largest_gap']:.1f} standard errors."
        )


def show_psmco(summary: dict[str, Any]) -> None:
    psmco = summary["psmco"]
    if psmco.get("algorithm") == "adaptive":
        say(
            f"The answer is the best of the estimates of {psmco['samplers']} sampler(s) and their "
            f"mean. Sampler {psmco['chosen']} did best, on {psmco['rows']:,} rows (see "
            "samplers.csv)."
        )
    else:
        say(
            f"Sampler {psmco['chosen']} of {psmco['samplers']} had the highest marginal "
            f"likelihood, on {psmco['rows']:,} rows in batches of {psmco['batch']:,} (see "
            "samplers.csv)."
        )
    if "distance" in psmco:
        say(f"The samplers lie about {psmco['distance']:.2g} standard errors apart.")
    if scatter := psmco.get("scatter"):
        rows = ([name, figure(sd, 3)] for name, sd in scatter.items())
        table(["Parameter", "SD over the samplers"], rows)


def show_mcmc(summary: dict[str, Any]) -> None:
    mcmc = summary["mcmc"]
    say(f"{100 * mcmc['acceptance']:.0f}% of the steps were accepted. Autocorrelations:")
    rows = {
        name: {
            f"{'Modified, l' if kind == 'modified' else 'L'}ag {lag.removeprefix('lag_')}": value
            for kind, lags in entry.items()
            for lag, value in lags.items()
        }
        for name, entry in mcmc["autocorrelations"].items()
    }
    table(
        ["Parameter", *next(iter(rows.values()), {})],
        ([name, *(f"{value:.2f}" for value in row.values())] for name, row in rows.items()),
    )
