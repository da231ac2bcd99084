"""Profile likelihoods, with their intervals."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from smcrun.report.figures.canvas import (
    BLUE,
    GREY,
    RED,
    CaptionedFigure,
    cut_note,
    label,
    legend,
    tiled,
)
from smcrun.report.run_data import RunData
from smcrun.support.arrays import Floats

_MOST_PANELS = 16
_DRAWN_POINTS = 200
# The panels are this many times as high as the level of the intervals.
_TOP = 1.7
# A positive quantity whose profile spans this factor is drawn by its logarithm.
_WIDE_SPAN = 50
# Of either sign, an open side is drawn out to this many times the length of the other.
_OPEN_SIDE = 5


def profiles(run: RunData) -> Iterator[CaptionedFigure]:
    table = run.table("profiles")
    if table is None:
        return
    summary, quantities = run.summary, table["quantity"].astype(str)
    names, level = list(summary["profiles"]["ends"]), summary["profiles"]["critical_value"] ** 2 / 2
    derived = summary.get("derived", {})
    estimates = run.optimum["parameters"] | {x: one["value"] for x, one in derived.items()}
    errors = summary["standard_errors"] | {x: one["standard_error"] for x, one in derived.items()}
    # A robust error is no approximation to the profile.
    errors = summary.get("model_standard_errors", errors)
    figure, panels = tiled(min(len(names), _MOST_PANELS))
    for axes, name in zip(panels, names, strict=False):
        values, drops = table.loc[quantities == name, ["value", "drop"]].to_numpy(float).T
        _draw(axes, values, drops, level, estimates[name], errors.get(name))
        axes.axhline(level, color=RED, lw=1, label="95% level")
        ends = zip(summary["intervals"][name], summary["profiles"]["ends"][name], strict=True)
        axes.vlines([at for at, end in ends if end == "falls"], 0, level, color=RED, lw=1, ls=":")
        axes.set(xlabel=label(name, 24), ylim=(0, _TOP * level))
    figure.supylabel("fall in log-likelihood", size=9.5)
    legend(figure)
    caption = (
        "How much worse the best fit is with one quantity held at each value. The interval is "
        "where the profile lies below the level. Where it leaves the dashed parabola, the "
        "standard error misleads."
    )
    yield CaptionedFigure(
        "profiles", "Profile likelihoods", caption + cut_note(len(panels), len(names)), figure
    )


def _draw(
    axes: Axes, values: Floats, drops: Floats, level: float, estimate: float, error: float | None
) -> None:
    from scipy.interpolate import PchipInterpolator

    values, kept = np.unique(values, return_index=True)
    drops = np.maximum(drops[kept], 0)
    near = values[drops < _TOP * level]
    if is_log := bool(near[0] > 0 and near[-1] > _WIDE_SPAN * near[0]):
        values, drops = values[values > 0], drops[values > 0]
    low, high = values[0], values[-1]
    if not is_log and (drops[0] < level) != (drops[-1] < level):
        reach = _OPEN_SIDE * (estimate - low if drops[0] >= level else high - estimate)
        low, high = max(low, estimate - reach), min(high, estimate + reach)
    forth, back = (np.log, np.exp) if is_log else (np.asarray, np.asarray)
    places = np.linspace(forth(low), forth(high), _DRAWN_POINTS)
    if len(values) > 1:
        # The signed root is nearly straight, so a few refits describe it well.
        roots = PchipInterpolator(forth(values), np.sign(values - estimate) * np.sqrt(drops))
        axes.plot(back(places), roots(places) ** 2, color=BLUE, label="profile")
    if error:
        parabola = 0.5 * ((back(places) - estimate) / error) ** 2
        axes.plot(back(places), parabola, color=GREY, ls="--", lw=1, label="standard error")
    is_shown = (values >= low) & (values <= high)
    axes.plot(values[is_shown], drops[is_shown], "o", ms=2.5, color=BLUE)
    if is_log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
