"""Random effects: how they were integrated out, and their range."""

from typing import Any

from smcrun.cli.terminal import figure, say, table


def show(summary: dict[str, Any]) -> None:
    by_effect: dict[str, list[tuple[float, str]]] = {}
    for name, one in summary["effects"].items():
        by_effect.setdefault(name.partition("[")[0], []).append((one["mode"], name))
    rows = [[name, f"{len(x):,}", *map(_named, (min(x), max(x)))] for name, x in by_effect.items()]
    table(["Effect", "Groups", "Lowest mode", "Highest mode"], rows)
    say("The mode and the sd of each effect are in effects.csv.")


def _named(pair: tuple[float, str]) -> str:
    label = pair[1].partition("[")[2][:-1]
    return figure(pair[0], 4) + f" ({label})" * bool(label)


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
