"""A fitted model against its data."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import PowerNorm

from smcrun.report.figures.canvas import (
    BLUE,
    GREY,
    RED,
    WIDE,
    CaptionedFigure,
    dots,
    label,
    legend,
    padded,
    sheet,
    single,
)
from smcrun.report.run_data import RunData

_MOST_DOTS = 20_000
_MOST_WRITTEN = 10


def fit(run: RunData) -> Iterator[CaptionedFigure]:
    table, curve = run.table("residuals"), run.arrays("curve")
    if table is None:
        return
    rows, note = np.arange(len(table)), ""
    if len(rows) > _MOST_DOTS:
        rows = np.random.default_rng(0).choice(rows, _MOST_DOTS, replace=False)
        note = f" These are {_MOST_DOTS:,} of the {len(table):,} rows, at random."
    observed, fitted, residuals = table[["observed", "fitted", "residual"]].to_numpy(float)[rows].T
    response = label(run.config["problem"].get("response", "observed"))
    figure, axes = single()
    if curve:
        x, heading = curve["rows"][rows], label(curve["column"].item())
        scale = "log" if curve["is_log"] else "linear"
        dots(axes, x, observed, label="data")
        axes.plot(curve["grid"], curve["fitted"], color=RED, label="fitted curve")
        # The curve may have a pole between two rows.
        axes.set_ylim(padded(np.concatenate([observed, fitted]), 0.12))
        caption = "The model at the best parameters, through the data."
    else:
        x, heading, scale = fitted, "fitted", "linear"
        dots(axes, x, observed, label="data")
        axes.plot(padded(x, 0.02), padded(x, 0.02), color=RED, label="a perfect fit")
        caption = "Each row's observed value against the model's."
    axes.set(xlabel=heading, ylabel=response, xscale=scale)
    legend(figure)
    yield CaptionedFigure("fit", "Data and fit", caption + note, figure)

    figure, axes = single()
    axes.axhline(0, color=RED, lw=1)
    dots(axes, x, residuals)
    axes.set(xlabel=heading, ylabel="observed − fitted", xscale=scale)
    caption = (
        "They should look like even noise. A wave or a bend means that the model misses "
        "something; a fan, that the noise is unequal."
    )
    yield CaptionedFigure("residuals", "Residuals", caption + note, figure)


def calibration(run: RunData) -> Iterator[CaptionedFigure]:
    table = run.table("calibration")
    if table is None:
        return
    figure, axes = single()
    fitted, observed = table["fitted"], table["observed"]
    errors = 2 * np.sqrt(fitted * (1 - fitted) / table["rows"])
    axes.vlines(
        fitted, (fitted - errors).clip(0), (fitted + errors).clip(0, 1), GREY, label="chance alone"
    )
    axes.axline((0, 0), slope=1, color=RED, lw=1, label="a perfect fit")
    axes.plot(fitted, observed, "o", color=BLUE, label="observed")
    axes.set(xlabel="fitted probability", ylabel="share of events")
    legend(figure)
    caption = (
        f"The rows in {len(table)} groups, by their fitted probability. A dot well outside its bar "
        "(two standard errors) marks probabilities that are off."
    )
    yield CaptionedFigure("calibration", "Calibration", caption, figure)


def migration(run: RunData) -> Iterator[CaptionedFigure]:
    table = run.table("migration")
    if table is None:
        return
    starts, ends = table["from"].unique(), table["to"].unique()
    target, fitted = (
        100 * table[one].to_numpy(float).reshape(len(starts), len(ends))
        for one in ("target", "fitted")
    )
    figure = sheet(WIDE, 4.2)
    shades = PowerNorm(0.4, 0, 100)
    for axes, title, rates in zip(
        figure.subplots(1, 2), ("target", "fitted"), (target, fitted), strict=True
    ):
        image = axes.imshow(rates, cmap="Blues", norm=shades, aspect="auto")
        axes.set_xticks(
            range(len(ends)), [label(one, 8) for one in ends], rotation=90 * (len(ends) > 10)
        )
        axes.set_yticks(range(len(starts)), [label(one, 8) for one in starts])
        axes.set(title=title, xlabel="to", ylabel="from")
        if len(ends) <= _MOST_WRITTEN:
            for (row, column), rate in np.ndenumerate(rates):
                color = "white" if rate > 35 else "black"
                axes.text(
                    column, row, f"{rate:.1f}", ha="center", va="center", size=7.5, color=color
                )
    figure.colorbar(image, label="% of the row")
    caption = (
        "The share of each grade that moves to each other, as asked for and at the best cutoffs."
    )
    yield CaptionedFigure("migration", "Target and fitted migration", caption, figure)

    figure, axes = single()
    axes.plot([0, 100], [0, 100], color=RED, lw=1)
    dots(axes, target.ravel(), fitted.ravel())
    ticks = [0, 1, 5, 10, 25, 50, 100]
    for scale in (axes.set_xscale, axes.set_yscale):
        scale(
            "function", functions=(lambda x: np.sign(x) * np.abs(x) ** 0.5, lambda x: x * np.abs(x))
        )
    axes.set(xticks=ticks, yticks=ticks, xlim=(-0.1, 105), ylim=(-0.1, 105))
    axes.set(xlabel="target rate (%)", ylabel="fitted rate (%)")
    caption = "One dot for each cell, on a square-root scale. On the line the target is met."
    yield CaptionedFigure("migration_fit", "Fitted against target", caption, figure)
