"""Scatter plots of every pair of a few parameters."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, MaxNLocator

from smcrun.report.figures.canvas import (
    BEST,
    BLUE,
    NARROW,
    WIDE,
    CaptionedFigure,
    dots,
    label,
    sheet,
)
from smcrun.report.run_data import RunData, Variable
from smcrun.support.arrays import Floats

MOST_PAIRED = 6
_MOST_DOTS = 1500
_MOST_LEVELS = 8


def pairs(run: RunData) -> Iterator[CaptionedFigure]:
    varying = run.leading
    if len(varying) < 2:
        return
    chosen = run.some_particles(_MOST_DOTS)
    thinned = [Variable(one.name, one.draws[chosen], one.is_integer, one.levels) for one in varying]
    best = run.optimum.get("parameters", {})
    if "posterior" in run.summary:
        title = "The posterior, pair by pair"
        caption = (
            "Draws from the posterior. A thin band means that the data fix only a combination."
        )
    else:
        title = "The final cloud, close up"
        caption = "The cross is the best point. The cloud's width is not a standard error."
    if len(varying) < len(run.varying):
        caption += " Long vectors are left out."
    figure, note = pairs_figure(thinned, best)
    yield CaptionedFigure("pairs", title, caption + note, figure)


def pairs_figure(variables: list[Variable], marked: dict[str, Any]) -> tuple[Figure, str]:
    """The figure, and what its caption must add. One variable gives a histogram."""
    shown = _most_dependent(variables)
    count = len(shown)
    figure = sheet(WIDE, 1.25 * count) if count > 3 else sheet(NARROW, 3.5 if count < 3 else 4.2)
    sides = [_AxisVariable(one, marked) for one in shown]
    if count == 2:
        cells = {(1, 0): figure.subplots()}
    else:
        grid = figure.add_gridspec(count, count)
        places = [(row, column) for row in range(count) for column in range(row + 1)]
        cells = {place: figure.add_subplot(grid[place]) for place in places}
    for (row, column), axes in cells.items():
        x, y = sides[column], sides[row]
        if row == column:
            counts, edges = np.histogram(x.draws, x.edges)
            axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.6)
            axes.spines["left"].set_visible(False)
            axes.set_yticks([])
        else:
            dots(axes, x.draws, y.draws)
            axes.plot(x.mark, y.mark, **BEST)
            axes.set_ylim(y.limits)
            y.dress(axes.yaxis, column == 0, count)
        axes.set_xlim(x.limits)
        x.dress(axes.xaxis, row == count - 1, count)
    figure.align_labels()
    notes = ""
    if count < len(variables):
        notes += f" These are the {count} most correlated of {len(variables):,} parameters."
    if any(one.is_shifted for one in sides):
        notes += (
            " Δ is the distance from the cross."
            if marked
            else " Δ is the distance from the median."
        )
    if any(one.is_integer for one in shown):
        notes += " Whole numbers and choices are spread a little, to show their weight."
    return figure, notes


def _most_dependent(variables: list[Variable]) -> list[Variable]:
    if len(variables) <= MOST_PAIRED:
        return variables
    strengths = np.abs(np.nan_to_num(np.corrcoef([one.draws for one in variables])))
    np.fill_diagonal(strengths, 0)
    strongest = np.argsort(-strengths.max(axis=1), kind="stable")[:MOST_PAIRED]
    return [variables[at] for at in sorted(strongest)]


class _AxisVariable:
    """A variable as it goes on an axis."""

    def __init__(self, variable: Variable, marked: dict[str, Any]) -> None:
        self.variable = variable
        draws: Floats = variable.draws
        self.mark = variable.place_of(marked[variable.name]) if marked else np.nan
        centre = self.mark if marked else float(np.median(draws))
        self.is_shifted = not variable.is_integer and np.ptp(draws) < 1e-3 * abs(centre)
        if self.is_shifted:
            draws, self.mark = draws - centre, self.mark - centre
        if variable.is_integer:
            rng = np.random.default_rng(list(variable.name.encode()))
            draws = draws + rng.uniform(-0.25, 0.25, len(draws))
        self.draws = draws
        # A few draws from a heavy tail would squeeze the rest into a corner.
        low, first, last, high = np.quantile(draws, [0, 0.01, 0.99, 1])
        reach = 2 * (last - first) or np.inf
        ends = [max(low, first - reach), min(high, last + reach), self.mark]
        low, high = np.nanmin(ends), np.nanmax(ends)
        room = 0.06 * (high - low) or 1.0
        self.limits = (low - room, high + room)
        self.edges = np.linspace(*self.limits, int(np.clip(len(draws) ** 0.5, 10, 31)))
        if variable.is_integer and high - low < 30:
            self.edges = np.arange(round(low) - 0.5, high + 1)

    def dress(self, axis: Any, is_outer: bool, count: int) -> None:
        variable, longest = self.variable, 30 if count < 3 else 14
        if variable.levels and len(variable.levels) <= _MOST_LEVELS:
            present = np.unique(variable.draws).astype(int)
            axis.set_ticks(present, [label(variable.levels[at], 10) for at in present])
        else:
            most = 6 if count < 3 else 4
            axis.set_major_locator(
                MaxNLocator(most, integer=variable.is_integer, steps=[1, 2, 5, 10])
            )
            axis.set_major_formatter(FormatStrFormatter("%.6g"))
        if not is_outer:
            axis.set_tick_params(label1On=False)
            return
        axis.set_label_text(("Δ " if self.is_shifted else "") + label(variable.name, longest))
        if axis.axis_name == "x" and (count > 2 or self.is_shifted):
            axis.set_tick_params(labelrotation=40)
