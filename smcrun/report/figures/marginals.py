"""Each parameter alone: its posterior against its prior, or its estimate with an interval."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, SymmetricalLogLocator

from smcrun.analysis.standard_errors import errors_and_correlations
from smcrun.report.figures.canvas import (
    BLUE,
    GREY,
    NARROW,
    RED,
    WIDE,
    CaptionedFigure,
    cut_note,
    label,
    legend,
    padded,
    sheet,
    single,
    tiled,
    whole_ticks,
)
from smcrun.report.run_data import RunData, Variable
from smcrun.results.vectors import listed_and_summarised
from smcrun.support.arrays import Floats

_MOST_PANELS = 16
_MOST_BARS = 30
_MOST_ROWS, _MOST_COLUMNS = 40, 3
_MOST_NAMED, _MOST_CORRELATED = 25, 300
_FEWEST_LISTED = 5


def prior_and_posterior(run: RunData) -> Iterator[CaptionedFigure]:
    if "posterior" not in run.summary or not run.varying:
        return
    prior = run.arrays("prior")
    priors = dict(zip(prior["names"].tolist(), prior["points"].T, strict=True)) if prior else {}
    shown = run.leading[:_MOST_PANELS]
    figure, panels = tiled(len(shown))
    for axes, one in zip(panels, shown, strict=True):
        is_few = one.levels or (one.is_integer and np.ptp(one.draws) < _MOST_BARS)
        (_bars if is_few else _densities)(axes, one, run.cloud["weights"], priors.get(one.name))
        axes.set_xlabel(label(one.name, 24))
        axes.spines["left"].set_visible(False)
        axes.set_yticks([])
    legend(figure)
    caption = (
        "Both are on one scale, so a prior that is much wider lies flat along the axis. Where the "
        "two look alike, the data say little about that parameter."
    )
    if any(one.name not in priors for one in shown):
        caption += " An improper prior is not drawn."
    caption += cut_note(len(shown), len(run.leading)) + _vectors_note(run)
    yield CaptionedFigure("posterior", "Prior and posterior", caption, figure)


def _vectors_note(run: RunData) -> str:
    return " Long vectors have figures of their own." * (len(run.leading) < len(run.varying))


def _bars(axes: Axes, variable: Variable, weights: Floats, prior: Floats | None) -> None:
    draws, levels = variable.draws, variable.levels
    places = np.arange(len(levels)) if levels else np.arange(draws.min(), draws.max() + 1)
    shares = [weights[draws == place].sum() for place in places]
    axes.bar(places, shares, color=BLUE, alpha=0.6, label="posterior")
    if prior is not None:
        before = [np.mean(prior == place) for place in places]
        axes.hlines(before, places - 0.4, places + 0.4, color=RED, label="prior")
    if levels:
        is_crowded = sum(map(len, levels)) > 16
        axes.set_xticks(places, [label(one, 10) for one in levels], rotation=45 * is_crowded)
    else:
        whole_ticks(axes.xaxis)


def _densities(axes: Axes, variable: Variable, weights: Floats, prior: Floats | None) -> None:
    draws = variable.draws
    ends = np.quantile(draws, [0.002, 0.998], weights=weights, method="inverted_cdf")
    is_log = draws.min() > 0 and ends[1] > 1000 * ends[0] and np.median(draws) < 0.05 * ends[1]
    if is_log:
        draws, ends = np.log(draws), np.log(ends)
        prior = None if prior is None else np.log(prior[prior > 0])
    low, high = ends if ends[1] > ends[0] else (draws.min(), draws.max())
    width = high - low
    edges = np.linspace(low, high, int(np.clip(np.sum(weights**2) ** -0.5 / 2, 15, 60)))
    if variable.is_integer and not is_log:
        step = math.ceil(width / 50)
        edges = np.arange(low - 0.5, high + step, step)
    heights = np.histogram(draws, edges, weights=weights)[0] / np.diff(edges)
    back = np.exp if is_log else np.asarray
    axes.stairs(heights, back(edges), fill=True, color=BLUE, alpha=0.6, label="posterior")
    low, high = low - 0.15 * width, high + 0.15 * width
    if prior is not None and len(prior) > 1 and np.ptp(prior) > 0:
        first, last = np.quantile(prior, [0.02, 0.98])
        if max(last, high) - min(first, low) < 8 * width:
            low, high = min(first, low), max(last, high)
        grid = np.linspace(low, high, 160)
        axes.plot(back(grid), _smoothed(prior, grid), color=RED, label="prior")
    if is_log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlim=back([low, high]), ylim=(0, None))


def _smoothed(draws: Floats, grid: Floats) -> Floats:
    """A kernel density, mirrored at the extreme draws so that it does not sag at a bound."""
    draws = draws[:4000]
    quartiles = np.subtract(*np.quantile(draws, [0.75, 0.25]))
    width = 1.2 * min(draws.std(), quartiles / 1.35 or np.inf) * len(draws) ** -0.2
    low, high = draws.min(), draws.max()
    mirrored = np.concatenate([draws, 2 * low - draws, 2 * high - draws])
    kernels = np.exp(-0.5 * ((grid[:, None] - mirrored) / width) ** 2)
    density = kernels.sum(axis=1) / (len(draws) * width * math.sqrt(2 * math.pi))
    return np.where((grid >= low) & (grid <= high), density, 0.0)


def intervals(run: RunData) -> Iterator[CaptionedFigure]:
    if (table := run.estimates) is None:
        return
    table, is_posterior = (
        table.loc[listed_and_summarised(table.index)[0]],
        "posterior" in run.summary,
    )
    if len(table) < (_MOST_PANELS + 1 if is_posterior else _FEWEST_LISTED):
        return
    shown = table[: _MOST_ROWS * _MOST_COLUMNS]
    centres, lows, highs = shown.to_numpy(float).T
    columns = math.ceil(len(shown) / _MOST_ROWS)
    rows = math.ceil(len(shown) / columns)
    figure = sheet(NARROW if columns == 1 else WIDE, max(3.5, 0.7 + 0.17 * rows))
    panels = figure.subplots(1, columns, sharex=True, squeeze=False)[0]
    sizes = np.nanmax(np.abs([centres, lows, highs]), axis=0)
    small = np.quantile(sizes, 0.25)
    is_mixed = small > 0 and sizes.max() > 50 * small
    for at, axes in enumerate(panels):
        part = slice(at * rows, (at + 1) * rows)
        places = np.arange(len(centres[part]))
        axes.hlines(places, lows[part], highs[part], color=BLUE, alpha=0.6)
        axes.plot(centres[part], places, "o", ms=3.5, color=BLUE)
        axes.set_yticks(places, [label(one, 22) for one in shown.index[part]], size=8)
        axes.set_ylim(rows - 0.4, -0.6)
        axes.grid(axis="y", color=GREY, alpha=0.15)
        if np.nanmin([centres, lows]) <= 0 <= np.nanmax([centres, highs]):
            axes.axvline(0, color=GREY, lw=0.8)
        if is_mixed and np.nanmin([centres, lows]) > 0:
            axes.set_xscale("log")
        elif is_mixed:
            threshold = 10.0 ** math.floor(math.log10(small))
            axes.set_xscale("symlog", linthresh=threshold)
            locator = SymmetricalLogLocator(linthresh=threshold, base=10)
            locator.set_params(numticks=5)
            axes.xaxis.set_major_locator(locator)
    low, high = np.nanmin([centres, lows]), np.nanmax([centres, highs])
    if is_mixed and low <= 0:
        panels[0].set_xlim(min(2 * low, -0.1 * threshold), max(2 * high, 0.1 * threshold))
    elif high - low < 1e-3 * sizes.max():
        # Values that are all alike should look it, and not show their rounding errors.
        panels[0].set_xlim(padded(np.array([0, high])))
    caption = "Posterior means" if is_posterior else "The best point"
    if np.isfinite(lows).any():
        caption += f", with 95% {'credible' if is_posterior else 'confidence'} intervals"
    caption += ". The scale is logarithmic away from zero." if is_mixed else "."
    yield CaptionedFigure(
        "estimates", "Estimates", caption + cut_note(len(shown), len(table)), figure
    )


def correlations(run: RunData) -> Iterator[CaptionedFigure]:
    if "posterior" in run.summary:
        varying = [one for one in run.leading if not one.levels][:_MOST_CORRELATED]
        if len(varying) < _FEWEST_LISTED:
            return
        names = [one.name for one in varying]
        matrix = np.cov([one.draws for one in varying], aweights=run.cloud["weights"])
    elif stored := run.arrays("covariance"):
        kept = np.isin(stored["names"], list(run.summary["standard_errors"]))
        names, matrix = stored["names"][kept].tolist(), errors_and_correlations(stored, kept)[1]
        if len(names) < 3:
            return
    else:
        return
    sds = np.sqrt(np.diag(matrix))
    matrix = matrix / np.outer(sds, sds)
    figure, axes = single(height=3.5 if len(names) < 12 else 4.2)
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto"))
    places = range(0, len(names), math.ceil(len(names) / _MOST_NAMED))
    texts = [label(names[at], 14) for at in places]
    size = 8.5 if len(texts) < 12 else 7
    axes.set_xticks(places, texts, rotation=90 * (sum(map(len, texts)) > 24), size=size)
    axes.set_yticks(places, texts, size=size)
    if len(names) <= 6:
        for (row, column), one in np.ndenumerate(matrix):
            color = "white" if abs(one) > 0.6 else "black"
            axes.text(column, row, f"{one:z.2f}", ha="center", va="center", size=8, color=color)
    caption = "Two parameters with a correlation near 1 or −1 are hard for the data to tell apart."
    if "posterior" in run.summary and len(names) == _MOST_CORRELATED:
        caption += cut_note(len(names), len(run.leading))
    yield CaptionedFigure("correlations", "Correlations of the parameters", caption, figure)
