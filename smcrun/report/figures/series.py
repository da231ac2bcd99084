"""What unfolds along the data: estimates batch by batch, and hidden states."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from smcrun.report.figures.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    WIDE,
    CaptionedFigure,
    band,
    cut_note,
    dots,
    label,
    legend,
    padded,
    single,
    stacked,
    tiled,
)
from smcrun.report.run_data import RunData
from smcrun.support.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

_MOST_PATHS = 16
_MOST_STATES = 5
_MOST_RESPONSES = 3
_MOST_SERIES = 4


def paths(run: RunData) -> Iterator[CaptionedFigure]:
    table = run.table("path")
    if table is None:
        return
    every = [(name, one) for name, one in table.groupby("parameter", sort=False) if one["sd"].any()]
    if not every:
        return
    shown = every[:_MOST_PATHS]
    figure, panels = tiled(len(shown))
    for axes, (name, path) in zip(panels, shown, strict=True):
        if len(path) == 1:
            axes.vlines(path["rows"], path["low"], path["high"], BLUE, alpha=0.3, lw=6)
        band(axes, path["rows"], path["low"], path["high"], label="± 1.96 sd")
        axes.plot(
            path["rows"],
            path["mean"],
            "o-" if len(path) < 15 else "-",
            ms=3,
            color=BLUE,
            label="mean",
        )
        # The first bands are as wide as the prior.
        settled = path[len(path) // 10 :]
        axes.set_ylim(padded(settled[["low", "high"]].to_numpy().ravel(), 0.1))
        axes.set_title(label(name, 24))
    figure.supxlabel("rows taken in", size=9.5)
    legend(figure)
    caption = (
        "The cloud as the data come in. A mean that leaves its earlier bands suggests that the "
        f"later rows differ from the earlier.{cut_note(len(shown), len(every))}"
    )
    yield CaptionedFigure("paths", "Estimates by batch", caption, figure)


def time_by_batch(run: RunData) -> Iterator[CaptionedFigure]:
    timings = run.document("timings") or run.arrays("timings")
    if not timings:
        return
    figure, axes = single()
    rows, seconds = timings["rows"], np.array(timings["seconds"])
    unit, factor = ("seconds", 1) if seconds.max() > 0.5 else ("milliseconds", 1000)
    axes.vlines(
        rows, 0, factor * seconds, BLUE, lw=min(6, 150 / len(rows)), rasterized=len(rows) > 500
    )
    axes.set(xlabel="rows taken in", ylabel=unit, ylim=(0, None))
    caption = "A batch is slow when the cloud has to be moved, which reads all the rows so far."
    yield CaptionedFigure("time", "Time by batch", caption, figure)


def volatility(run: RunData) -> Iterator[CaptionedFigure]:
    table = run.table("states")
    if table is None or run.summary["problem"] != "stochastic-volatility":
        return
    times, heading = _times(table, run.summary["states"])
    figure, (above, below) = stacked(2, WIDE, 4.6)
    reach = 196 * table["volatility_smoothed"]
    band(above, times, -reach, reach, label="± 1.96 × volatility")
    above.plot(
        times, 100 * table["y"], color=INK, lw=0.5, label="returns", rasterized=len(table) > 2000
    )
    above.set_ylabel("return (%)")
    _state(below, times, table, "volatility", 100)
    below.set(ylabel="volatility (%)", ylim=(0, None))
    _finish([above, below], times, table, heading)
    legend(figure)
    caption = (
        "Volatility is the standard deviation of one step's return; about 95% of the returns "
        "should lie in the upper band. Smoothed uses all the data, and filtered only the past."
    )
    yield CaptionedFigure("volatility", "Returns and volatility", caption, figure)


def states(run: RunData) -> Iterator[CaptionedFigure]:
    table = run.table("states")
    if table is None or run.summary["problem"] == "stochastic-volatility":
        return
    about = run.summary["states"]
    # A run from before `fitted` knew only the local level to be in the units of the data.
    fitted = {about["responses"][0]: "level"} if run.summary["problem"] == "local-level" else {}
    about = {"fitted": fitted} | about
    every = list(table.groupby("series", sort=False)) if "series" in about else [(None, table)]
    for at, (series, rows) in enumerate(every[:_MOST_SERIES]):
        figure, caption = _states_of_series(rows.reset_index(drop=True), about)
        title = "Data and hidden states"
        if series is not None:
            title += f": {about['series']} {series}"
            caption += cut_note(min(len(every), _MOST_SERIES), len(every), "series")
        yield CaptionedFigure(f"states-{at + 1}" if at else "states", title, caption, figure)


def _states_of_series(table: "pd.DataFrame", about: dict[str, Any]) -> tuple[Figure, str]:
    """Each response with what the model expects of it, and then the other states."""
    times, heading = _times(table, about)
    responses, fitted = about["responses"][:_MOST_RESPONSES], about["fitted"]
    others = [name for name in about["names"] if name not in map(fitted.get, responses)]
    names = others[:_MOST_STATES]
    count = len(responses) + len(names)
    figure, panels = stacked(max(count, 1), WIDE, max(3.4, 0.7 + 1.6 * count))
    for at, (axes, response) in enumerate(zip(panels, responses, strict=False)):
        dots(axes, times, table.iloc[:, 2 + at], INK, label="data")
        if response in fitted:
            _state(axes, times, table, fitted[response])
        axes.set_ylabel(label(response, 20))
    for axes, name in zip(panels[len(responses) :], names, strict=False):
        _state(axes, times, table, name)
        axes.set_ylabel(label(name, 20))
    _finish(panels, times, table, heading)
    legend(figure)
    caption = "Smoothed uses all the data, and filtered only the past."
    if fitted:
        caption += " A band over the data is for their expected value, without their own noise."
    return figure, caption + cut_note(len(names), len(others), "states")


def _state(axes: Axes, times: Array, table: "pd.DataFrame", name: str, factor: float = 1) -> None:
    smoothed, low, high, filtered = (
        factor * table[f"{name}_{one}"]
        for one in ("smoothed", "smoothed_lower", "smoothed_upper", "filtered")
    )
    is_long = len(table) > 2000
    axes.plot(times, filtered, color=RED, lw=0.6, label="filtered", rasterized=is_long)
    axes.plot(times, smoothed, color=BLUE, label="smoothed, with 95% band", rasterized=is_long)
    band(axes, times, low, high)


def _times(table: "pd.DataFrame", about: dict[str, Any]) -> tuple[Array, str]:
    """A forecast has no dates of its own, so it goes on at the data's average pace."""
    import pandas as pd

    times, heading = table["time"], label(about["time"])
    if not pd.api.types.is_numeric_dtype(times):
        times = pd.to_datetime(times, format="ISO8601", errors="coerce")
    known = times.dropna().to_numpy()
    if len(known) < 2 or times[: len(known)].isna().any():
        return np.arange(1, len(table) + 1), "step"
    pace = (known[-1] - known[0]) / (len(known) - 1)
    return np.concatenate(
        [known, known[-1] + pace * np.arange(1, len(times) - len(known) + 1)]
    ), heading


def _finish(panels: list[Axes], times: Array, table: "pd.DataFrame", heading: str) -> None:
    ahead = np.flatnonzero(table["ahead"] > 0)
    for axes in panels:
        axes.margins(x=0.005)
        if len(ahead):
            axes.axvspan(
                times[ahead[0] - 1], times[-1], color=GREY, alpha=0.15, lw=0, label="forecast"
            )
    panels[-1].set_xlabel(heading)
    if times.dtype.kind == "M":
        locator = AutoDateLocator()
        panels[-1].xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
