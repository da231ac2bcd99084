"""The scatter of answers over independent runs."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.ticker import LogLocator

from smcrun.report.figures.canvas import (
    BLUE,
    RED,
    WIDE,
    CaptionedFigure,
    dots,
    label,
    legend,
    sheet,
    single,
    whole_ticks,
)
from smcrun.report.figures.pairs import pairs_figure
from smcrun.report.run_data import RunData, Variable

if TYPE_CHECKING:
    import pandas as pd

_MOST_DOTS = 5000


def scatter(run: RunData) -> Iterator[CaptionedFigure]:
    table, replicates = run.table("runs"), run.summary.get("replicates")
    if table is None or not replicates:
        return
    figures = [name for name in ("value", "log_evidence") if name in replicates]
    taken = {"run", "seed", "status", "evaluations", *figures}
    variables = [
        _variable(name, table[f"{name}_" if name in taken else name][:_MOST_DOTS])
        for name in replicates["parameters"]
    ]
    # Runs that select terms do not all have the same parameters.
    complete = [one for one in variables if np.isfinite(one.draws).all()]
    if shown := [one for one in complete if np.ptp(one.draws) > 0] or complete[:2]:
        figure, note = pairs_figure(shown, {})
        what = "optimum" if "value" in figures else "posterior mean"
        caption = f"The {what} of each of {len(shown[0].draws):,} runs. Clusters are modes."
        yield CaptionedFigure(
            "replicates", "The answers of independent runs", caption + note, figure
        )
    for name in figures:
        figure, axes = single()
        values, words = np.sort(table[name].dropna()), name.replace("_", " ")
        dots(axes, np.arange(1, len(values) + 1), values)
        axes.set(xlabel="runs, from lowest to highest", ylabel=words)
        whole_ticks(axes.xaxis)
        caption = f"Each run's {words}. A step between two levels separates runs that disagree."
        yield CaptionedFigure("replicated_values", f"The {words} over the runs", caption, figure)


def _variable(name: str, column: "pd.Series") -> Variable:
    if column.dtype.kind in "if":
        return Variable(name, column.to_numpy(float), column.dtype.kind == "i")
    levels, places = np.unique(column.to_numpy(str), return_inverse=True)
    return Variable(name, places.astype(float), True, levels.tolist())


def table_two(run: RunData) -> Iterator[CaptionedFigure]:
    runs, table = run.table("runs"), run.table("table_2")
    if runs is None or table is None:
        return
    figure = sheet(WIDE, 4.8)
    panels = figure.subplots(
        runs["method"].nunique(), runs["round"].max(), sharex=True, sharey=True
    )
    for axes, ((method, number), case) in zip(
        panels.flat, runs.groupby(["method", "round"]), strict=True
    ):
        dots(axes, case["x1"][:_MOST_DOTS], case["x2"][:_MOST_DOTS])
        axes.set(title=f"{method}, round {number}", xlabel="x1", ylabel="x2")
        axes.locator_params(nbins=3)
        axes.label_outer()
    caption = f"The best particle of each of {run.summary['runs']:,} runs, after each round."
    yield CaptionedFigure("replicates", "The answers of independent runs", caption, figure)

    figure = sheet()
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (parameter, rows) in zip(panels, table.groupby("parameter"), strict=True):
        for color, (method, one) in zip((BLUE, RED), rows.groupby("method"), strict=True):
            axes.plot(one["round"], one["sd"], "o-", color=color, label=method)
            axes.plot(
                one["round"], one["published_sd"], ":", color=color, label=f"{method}, published"
            )
        axes.set(title=label(parameter), xlabel="round", yscale="log")
        whole_ticks(axes.xaxis)
    panels[0].set_ylabel("sd over the runs")
    panels[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panels[0].yaxis.set_major_formatter("{x:g}")
    panels[0].yaxis.set_minor_formatter("")
    legend(figure)
    caption = "Each round should halve the scatter, as in Table 2 of Duan, Li and Xu (2022)."
    yield CaptionedFigure("precision", "Precision by round", caption, figure)


def best_of_each_group(run: RunData) -> Iterator[CaptionedFigure]:
    """For the methods whose groups are whole optimisers, as chains are."""
    cloud = run.cloud
    if not run.optimum or "groups" not in cloud or not run.varying:
        return
    heights = np.nan_to_num(run.sign * cloud["values"], nan=-np.inf)
    order = np.argsort(-heights, kind="stable")
    bests = order[np.unique(cloud["groups"][order], return_index=True)[1]]
    if not 2 < len(bests) < len(heights) or not np.isfinite(heights).any():
        return
    variables = [
        Variable(one.name, one.draws[bests], one.is_integer, one.levels) for one in run.varying
    ]
    figure, note = pairs_figure(variables, run.optimum["parameters"])
    what = "chain" if "mcmc" in run.summary else "group"
    caption = (
        f"The best particle of each of {len(bests):,} {what}s. The cross is the best point of all."
    )
    yield CaptionedFigure("group_optima", f"The answer of each {what}", caption + note, figure)
