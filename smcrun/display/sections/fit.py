"""How well a curve fits its data."""

from typing import Any

from smcrun.display.sections.wald import chance
from smcrun.display.terminal import figure, say


def show(summary: dict[str, Any]) -> None:
    fit, said = summary["fit"], []
    freedom = f"on {fit['df']:,} degree{'s' * (fit['df'] != 1)} of freedom"
    if "p" in fit:
        p = chance(fit["p"])
        p = p if p.startswith("<") else f"= {p}"
        said.append(f"Chi-square is {figure(fit['chi_square'], 6)} {freedom} (p {p}).")
    elif "residual_sd" in fit:
        said.append(f"The residual sd is {figure(fit['residual_sd'], 4)} {freedom}.")
    if "r_squared" in fit:
        # Enough digits to tell it from one.
        said.append(f"R² is {fit['r_squared']:.{4 if fit['r_squared'] < 0.999 else 7}f}.")
    if "robust_sd" in fit:
        said.append(
            f"{fit['beyond_scale']:,} of {fit['residuals']:,} residuals lie beyond the scale of "
            f"the loss, and the sd of the bulk is about {figure(fit['robust_sd'], 3)}."
        )
    if said:
        say(" ".join(said))
