"""Random effects: how they were integrated out, and their estimates."""

from typing import Any

from smcrun.display.terminal import figure, say, table
from smcrun.results.vectors import listed_and_summarised, split


def show(summary: dict[str, Any]) -> None:
    effects = summary["effects"]
    listed, summarised = listed_and_summarised(effects)
    if listed:
        rows = [[x, figure(effects[x]["mode"], 4), figure(effects[x]["sd"], 4)] for x in listed]
        table(["Effect", "Conditional mode", "SD"], rows)
    if summarised:
        rows = []
        for name, labels in summarised.items():
            ranked = sorted(labels, key=lambda label: effects[label]["mode"])
            ends = [f"{figure(effects[x]['mode'], 4)} ({split(x)[1]})" for x in ranked]
            rows.append([name, f"{len(labels):,}", ends[0], ends[-1]])
        table(["Effect", "Groups", "Lowest mode", "Highest mode"], rows)
        say("The mode and the sd of each effect are in effects.csv.")


def show_integration(summary: dict[str, Any]) -> None:
    found = summary["integration"]
    opening = f"The {found['effects']:,} effects were integrated out"
    if found["method"] == "exact":
        say(f"{opening} exactly, since the model is linear and normal in them.", is_trust=True)
        return
    error = figure(found["error"], 2) or "an unknown amount"
    if found["method"] == "quadrature":
        how = f"adaptive quadrature with {found['nodes']} nodes for each. By a finer rule"
    else:
        how = "Laplace's method. By importance sampling"
        error += f" ± {figure(found['mc_error'], 2)}" * (found["mc_error"] is not None)
    sizes = [abs(one) for one in found["shifts"].values() if one is not None]
    shift = f", and no estimate by more than {max(sizes):.2g} standard errors" if sizes else ""
    say(f"{opening} by {how}, the log-likelihood is off by {error}{shift}.", is_trust=True)
