"""Whether the model suits the data: the residuals' quantiles, and data simulated from it."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from smcrun.report.figures.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    WIDE,
    CaptionedFigure,
    band,
    dots,
    label,
    legend,
    padded,
    sheet,
    single,
    whole_ticks,
)
from smcrun.report.figures.fits import MOST_RESPONSES, residual_sets
from smcrun.report.run_data import RunData
from smcrun.support.arrays import Array, Floats

_MOST_DOTS = 2000
_MOST_BARS = 30
_MOST_LINES = 40
_MOST_BINS, _ROWS_IN_A_BIN = 30, 10
_ENDS = [0.025, 0.975]


def quantiles(run: RunData) -> Iterator[CaptionedFigure]:
    for one in residual_sets(run):
        scores = np.sort(one.scores[np.isfinite(one.scores)])
        if len(scores) < 3 or one.is_weighted or not np.ptp(scores):
            continue
        count, fit = len(scores), run.summary.get("fit", {})
        if not one.is_quantile and "chi_square" not in fit:
            scores = scores / (fit.get("robust_sd") or np.sqrt(np.mean(scores**2)))
        # Ranks that are even in normal scores keep every dot of the tails.
        expected = ndtri((np.arange(count) + 0.5) / count)
        shown = np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_DOTS))
        ranks = np.unique(shown) if count > _MOST_DOTS else np.arange(count)
        low, high = (ndtri(betaincinv(ranks + 1, count - ranks, end)) for end in _ENDS)
        figure, axes = single()
        band(axes, expected[ranks], low, high, GREY, label="chance alone")
        axes.axline((0, 0), slope=1, color=RED, lw=1)
        dots(axes, expected[ranks], scores[ranks], label="residuals", alpha=0.8)
        kind = "quantile residual" if one.is_quantile else "residual, in sds"
        axes.set(xlabel="normal quantile", ylabel=kind)
        legend(figure)
        law = "the model's distribution is right" if one.is_quantile else "the noise is normal"
        caption = (
            f"If {law}, each dot lies in the band 19 times in 20. Ends that bend away from the "
            "line mean heavier or lighter tails; a bow means skew."
        )
        yield CaptionedFigure(f"quantiles{one.suffix}", f"Quantile plot{one.of}", caption, figure)


def simulated(run: RunData) -> Iterator[CaptionedFigure]:
    stored = run.arrays("simulated")
    count = sum(name.startswith("name_") for name in stored)
    for at in range(min(count, MOST_RESPONSES)):
        parts = {x.rpartition("_")[0]: one for x, one in stored.items() if x.endswith(f"_{at}")}
        name, observed, sets = str(parts["name"]), parts["observed"], parts["simulated"]
        levels, kept = parts["levels"].tolist(), np.isfinite(sets).all(axis=1)
        sets, fitted = sets[kept], parts["fitted"][kept]
        figure = sheet(WIDE, 3.5)
        left, right = figure.subplots(1, 2)
        is_whole = (observed % 1 == 0).all() and (sets % 1 == 0).all()
        if levels or (is_whole and np.ptp(observed) < _MOST_BARS):
            _shares(left, observed, sets, levels)
        else:
            _distributions(left, observed, sets)
        left.set_xlabel(label(name))
        rows = _by_fitted(right, fitted, observed, sets)
        right.set_ylabel(label(name, 24) + " (as a rank from 0)" * bool(levels))
        legend(figure)
        caption = (
            f"Data simulated from {len(sets)} draws of the posterior should look like the real "
            f"data. Left: all the values. Right: {rows}. A bar holds 95% of the simulations."
        )
        if len(observed) < parts["observations"]:
            caption += f" These are {len(observed):,} of {parts['observations']:,} observations."
        if censored := parts["is_censored"].sum():
            caption += (
                f" The {censored:,} censored values are drawn from the model, which flatters it."
            )
        title = f"Simulated and observed {name}"
        yield CaptionedFigure("simulated" + f"_{at + 1}" * bool(at), title, caption, figure)


def _ranges(axes: Axes, x: Array, observed: Floats, sets: Floats) -> None:
    low, high = np.quantile(sets, _ENDS, axis=0)
    width = float(np.clip(100 / len(x), 3, 8))
    axes.vlines(x, low, high, color=BLUE, alpha=0.4, lw=width, label="simulated")
    axes.plot(x, observed, "o", ms=4, color=INK, label="observed")


def _shares(axes: Axes, observed: Floats, sets: Floats, levels: list[str]) -> None:
    low, high = np.quantile(sets, [0.001, 0.999]).clip(*np.add(padded(observed, 0), [-10, 10]))
    first, last = np.floor(min(observed.min(), low)), max(observed.max(), high)
    values = np.arange(len(levels)) if levels else np.arange(first, last + 1)
    shares = [np.array([(x == one).mean(axis=-1) for one in values]).T for x in (observed, sets)]
    _ranges(axes, values, *shares)
    axes.set(ylabel="share of the rows", ylim=(0, None), xlim=(values[0] - 0.5, values[-1] + 0.5))
    if levels:
        is_crowded = sum(map(len, levels)) > 40
        axes.set_xticks(values, [label(one, 12) for one in levels], rotation=45 * is_crowded)
    else:
        whole_ticks(axes.xaxis)


def _distributions(axes: Axes, observed: Floats, sets: Floats) -> None:
    """As distribution functions, which need no choice of bins."""
    shares = np.arange(len(observed) + 1) / len(observed)
    for at, values in enumerate([*sets[:_MOST_LINES], observed]):
        is_real = at == min(len(sets), _MOST_LINES)
        look = {"color": INK, "lw": 1.6} if is_real else {"color": BLUE, "lw": 0.7, "alpha": 0.25}
        steps = np.sort(np.r_[values, values.min()])
        axes.step(steps, shares, where="post", rasterized=not is_real, **look)
    span = np.r_[observed, np.quantile(sets, [0.01, 0.99])]
    is_log = span.min() > 0 and np.median(observed) < 0.05 * span.max()
    limits = np.exp(padded(np.log(span))) if is_log else padded(span)
    axes.set(xscale="log" if is_log else "linear", xlim=limits, ylabel="share at or below")


def _by_fitted(axes: Axes, fitted: Floats, observed: Floats, sets: Floats) -> str:
    """Returns the words for what it shows."""
    count = len(observed)
    bins = count if count <= 2 * _MOST_BINS else min(_MOST_BINS, count // _ROWS_IN_A_BIN)
    # Where the model gives every row the same mean, only their order is left to look at.
    is_even = not np.ptp(fitted, axis=1).any()
    places = np.broadcast_to(np.arange(1.0, count + 1), sets.shape) if is_even else fitted
    # Each draw sorts the rows itself. Their means over the draws follow the data's own noise.
    # Ties must not keep the table's order, which may be that of the response.
    mixed = np.random.default_rng(0).permutation(count)
    order = mixed[np.argsort(places[:, mixed], kind="stable")] if bins < count else mixed[None]
    centres, seen, drawn = (
        np.array([one.mean(axis=1) for one in np.array_split(values, bins, axis=1)]).T
        for values in (np.take_along_axis(x, order, 1) for x in (places, observed[None], sets))
    )
    _ranges(axes, np.median(centres, axis=0), seen.mean(axis=0), drawn)
    axes.set_xlabel("row" if is_even else "fitted")
    rows = "each row" if bins == count else f"the means of groups of {round(count / bins)} rows"
    return f"{rows}, in the order of the {'table' if is_even else 'fitted values'}"
