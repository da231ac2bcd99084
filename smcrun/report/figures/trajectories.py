"""The solutions of differential equations, over the data."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from smcrun.report.figures.canvas import (
    BLUE,
    INK,
    WIDE,
    CaptionedFigure,
    band,
    cut_note,
    dots,
    label,
    legend,
    padded,
    sheet,
)
from smcrun.report.run_data import RunData

if TYPE_CHECKING:
    import pandas as pd

_MOST_PANELS = 12
# Times over this many decades, most of them early, get a logarithmic axis.
_DECADES, _EARLY = 3, 0.02


def trajectories(run: RunData) -> Iterator[CaptionedFigure]:
    table = run.table("trajectories")
    if table is None:
        return
    about = run.summary["equations"]
    if "posterior" in run.summary:
        bands = "Lines are posterior medians, and bands hold 95% of the posterior."
    else:
        bands = "Lines are at the estimates. Bands, if any, hold 95% of their uncertainty."
    kinds = (
        ("trajectories", "Data and fitted trajectories", "responses", "expected"),
        ("solutions", "The states of the equations", "states", "solution"),
    )
    groups = list(table.groupby("series", sort=False)) if about["series"] else [("", table)]
    for name, title, key, ending in kinds:
        every = [(one, *group) for group in groups for one in about[key]]
        if not (shown := every[:_MOST_PANELS]):
            continue
        across = len(shown) if len(shown) < 4 else 2 if len(shown) == 4 else 3 + (len(shown) > 9)
        down = -(-len(shown) // across)
        figure = sheet(WIDE, 3.5 if down == 1 else 0.6 + 1.9 * down)
        for at, (one, series, rows) in enumerate(shown):
            axes = figure.add_subplot(down, across, at + 1)
            _panel(axes, rows, one, ending)
            which = f", {label(about['series'], 12)} {label(series, 12)}" if about["series"] else ""
            axes.set_title(label(one, 24) + which)
        figure.supxlabel(label(about["time"]), size=9.5)
        legend(figure)
        noise = " They leave out the noise, so data may lie outside." * (key == "responses")
        caption = bands + noise + cut_note(len(shown), len(every), "panels")
        yield CaptionedFigure(name, title, caption, figure)


def _panel(axes: Axes, rows: "pd.DataFrame", name: str, ending: str) -> None:
    times, heading, drawn = _times(axes, rows), f"{name}_{ending}", []
    if heading in rows:
        centre, low, high = (rows[heading + x].to_numpy(float) for x in ("", "_low", "_high"))
        band(axes, times, low, high, label="95% band")
        axes.plot(times, centre, color=BLUE, label=ending)
        reach = np.ptp(padded(centre))
        # A few wild draws must not flatten the line.
        drawn += [centre, *(np.clip(x, centre - reach, centre + reach) for x in (low, high))]
    if ending == "expected":
        seen = rows[f"{name}_observed"].to_numpy(float)
        dots(axes, times[np.isfinite(seen)], seen[np.isfinite(seen)], INK, label="data")
        drawn.append(seen)
    axes.set_ylim(padded(np.concatenate(drawn)))


def _times(axes: Axes, rows: "pd.DataFrame") -> Any:
    """Also sets the axis to suit them."""
    import pandas as pd

    if not pd.api.types.is_numeric_dtype(rows["time"]):
        locator = AutoDateLocator(minticks=2, maxticks=6)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        return pd.to_datetime(rows["time"], format="ISO8601").to_numpy()
    own = rows["time"][rows["line"].notna() & (rows["time"] > 0)]
    if len(own) and own.max() > 10**_DECADES * own.min() and own.median() < _EARLY * own.max():
        axes.set(xscale="log", xlim=(own.min() / 2, own.max() * 2))
    return rows["time"].to_numpy()
