"""A fitted model against its data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from smcrun.report.figures.canvas import (
    BLUE,
    GREY,
    INK,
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
from smcrun.support.arrays import Array, Floats

if TYPE_CHECKING:
    import pandas as pd

MOST_RESPONSES = 4
_GROUPS = 10
_MOST_DOTS = 20_000
_MOST_WRITTEN = 10


@dataclass(frozen=True)
class ResidualSet:
    """The rows of residuals.csv for one response. `suffix` ends the names of its figures, and `of`
    their titles."""

    table: "pd.DataFrame"
    response: str
    suffix: str = ""
    of: str = ""

    @property
    def is_quantile(self) -> bool:
        return "quantile_residual" in self.table

    @property
    def is_weighted(self) -> bool:
        """A row then has one residual for many observations, so the residuals are no sample."""
        return "weight" in self.table

    @property
    def scores(self) -> Floats:
        """The residuals, on a scale on which they should all be alike."""
        headings = ("quantile_residual", "standardized", "residual")
        return self.table[next(one for one in headings if one in self.table)].to_numpy(float)


def residual_sets(run: RunData) -> list[ResidualSet]:
    if (table := run.table("residuals")) is None:
        return []
    response = run.config["problem"].get("response", "observed")
    if "response" in table:
        parts = {str(name): rows for name, rows in table.groupby("response", sort=False)}
    elif "imag_residual" in table:
        imaginary = table.filter(like="imag_").rename(columns=lambda x: x.removeprefix("imag_"))
        parts = {"the real part": table, "the imaginary part": imaginary}
    else:
        parts = {response: table}
    return [
        ResidualSet(rows, name, f"_{at + 1}" * bool(at), f" for {name}" * (len(parts) > 1))
        for at, (name, rows) in enumerate(list(parts.items())[:MOST_RESPONSES])
    ]


def fit(run: RunData) -> Iterator[CaptionedFigure]:
    curve = run.arrays("curve")
    for one in residual_sets(run):
        table, rows, note = one.table, np.arange(len(one.table)), ""
        if len(rows) > _MOST_DOTS:
            rows = np.random.default_rng(0).choice(rows, _MOST_DOTS, replace=False)
            note = f" These are {_MOST_DOTS:,} of the {len(table):,} rows, at random."
        x, heading, scale = rows + 1.0, "row", "linear"
        if curve:
            x, heading = curve["rows"][rows], label(curve["column"].item())
            scale = "log" if curve["is_log"] else "linear"
        elif "fitted" in table and table["fitted"].nunique() > 1:
            x, heading = table["fitted"].to_numpy(float)[rows], "fitted"
        # Without its censored rows, a picture of the data would lie below the fit.
        if (heading != "row" or curve) and table["observed"].notna().all():
            figure, axes = single()
            caption = _data_and_fit(axes, x, table.iloc[rows], curve)
            axes.set(xlabel=heading, ylabel=label(one.response), xscale=scale)
            legend(figure)
            yield CaptionedFigure(
                f"fit{one.suffix}", f"Data and fit{one.of}", caption + note, figure
            )
        if one.is_weighted:
            continue
        figure, axes = single()
        axes.axhline(0, color=RED, lw=1)
        dots(axes, x, one.scores[rows])
        scaled = "scaled residual" if "standardized" in table else "observed − fitted"
        ylabel = "quantile residual" if one.is_quantile else scaled
        axes.set(xlabel=heading, ylabel=ylabel, xscale=scale)
        caption = (
            "They should look like even noise. A wave or a bend means that the model misses "
            "something; a fan, that the noise is unequal."
        )
        caption += " If the model is right, they are standard normal." * one.is_quantile
        yield CaptionedFigure(
            f"residuals{one.suffix}", f"Residuals{one.of}", caption + note, figure
        )


def _data_and_fit(axes: Axes, x: Array, table: "pd.DataFrame", curve: dict[str, Array]) -> str:
    """Returns the caption."""
    observed, fitted = table[["observed", "fitted"]].to_numpy(float).T
    dots(axes, x, observed, label="data")
    if curve:
        axes.plot(curve["grid"], curve["fitted"], color=RED, label="fitted curve")
        # The curve may have a pole between two rows.
        axes.set_ylim(padded(np.concatenate([observed, fitted]), 0.12))
        return "The model at the best parameters, through the data."
    axes.plot(padded(x, 0.02), padded(x, 0.02), color=RED, label="a perfect fit")
    caption = "Each row's observed value against the model's."
    if len(np.unique(observed)) * _GROUPS <= len(x) or "weight" in table:
        weights = table["weight"].to_numpy(float) if "weight" in table else np.ones(len(x))
        group = np.searchsorted(np.quantile(x, np.arange(1, _GROUPS) / _GROUPS), x)
        means = [
            np.bincount(group, weights * one) / np.bincount(group, weights) for one in (x, observed)
        ]
        axes.plot(*means, "D", ms=4, color=INK, label="means of groups")
    return caption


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
