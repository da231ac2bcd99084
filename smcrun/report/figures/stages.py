"""How a run went, stage by stage, and how its independent parts agree."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from smcrun.report.figures.canvas import (
    BLUE,
    GREEN,
    GREY,
    RED,
    CaptionedFigure,
    cut_note,
    label,
    legend,
    padded,
    single,
    stacked,
    whole_ticks,
)
from smcrun.report.run_data import RunData

if TYPE_CHECKING:
    import pandas as pd

_MOST_GROUPS = 24
_HEADINGS = {"power": "power", "ess": "ESS", "acceptance": "accepted"}


def best_by_stage(run: RunData) -> Iterator[CaptionedFigure]:
    history = run.table("history")
    # The best draws of a noisy objective are only its luckiest.
    if history is None or "best" not in history or not run.optimum or "mc_error" in run.optimum:
        return
    history = history[np.isfinite(history["best"].astype(float))]
    if len(history) < 2:
        return
    final = run.optimum["value"]
    gaps = run.sign * (final - history["best"])
    has_gaps = gaps[gaps > 0].nunique() > 1
    figure, panels = stacked(1 + has_gaps)
    note = _lines(panels[0], history, "best")
    panels[0].axhline(final, color=RED, lw=1, ls="--", label="the answer")
    panels[0].set_ylabel("best so far")
    # The first stages are often orders of magnitude worse than all the rest.
    if gaps.max() > 20 * (usual := gaps.quantile(0.9)) > 0:
        panels[0].set_ylim(padded(np.array([final, final - run.sign * usual])))
    if has_gaps:
        _lines(panels[1], history.assign(gap=gaps.where(gaps > 0)), "gap")
        panels[1].set(yscale="log", ylabel="short of\nthe answer by")
    panels[-1].set_xlabel("stage")
    whole_ticks(panels[-1].xaxis)
    legend(figure)
    caption = f"The best {run.objective} met up to each stage.{note}"
    if has_gaps:
        caption += " A line that levels off in the lower panel has settled short of the answer."
    yield CaptionedFigure("best", "Best value by stage", caption, figure)


def diagnostics(run: RunData) -> Iterator[CaptionedFigure]:
    # Chains have no stages of their own, so their history is that of the exploratory run.
    history = run.table("history")
    explorations = None if "hamiltonian" in run.summary else run.table("scouts")
    if history is None:
        return
    parts = [(history, BLUE, "")]
    if explorations is not None:
        later = history.assign(stage=history["stage"] + explorations["stage"].max())
        parts = [(explorations, GREY, "exploratory runs"), (later, BLUE, "final groups")]
    columns = [
        one
        for one in _HEADINGS
        if any(one in part and part[one].notna().any() for part, *_ in parts)
    ]
    if not columns or (history["stage"].nunique() < 2 and explorations is None):
        return
    figure, panels = stacked(len(columns))
    for axes, column in zip(panels, columns, strict=True):
        for part, color, name in parts:
            if column in part:
                note = _lines(axes, part, column, color, name)
        axes.set_ylabel(_HEADINGS[column])
        if column != "power":
            axes.set_ylim(0, 1.08)
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        elif axes.dataLim.ymax > 30 * axes.dataLim.minposy:
            axes.set_yscale("log")
    panels[-1].set_xlabel("stage")
    whole_ticks(panels[-1].xaxis)
    legend(figure)
    caption = (
        "ESS is the effective share of the particles after reweighting. Where it, or the share of "
        f"moves accepted, stays near zero, the cloud has stopped exploring.{note}"
    )
    yield CaptionedFigure("stages", "ESS and acceptance by stage", caption, figure)


def _lines(
    axes: Axes, history: "pd.DataFrame", column: str, color: str = BLUE, name: str = ""
) -> str:
    """One for each group. Returns what the caption should say of them."""
    groups = [one for _, one in history.groupby("group")] if "group" in history else [history]
    shown = groups[:_MOST_GROUPS]
    for group in shown:
        known = group.dropna(subset=column)
        axes.plot(
            known["stage"],
            known[column],
            "o-" if len(known) < 30 else "-",
            ms=3,
            lw=1.4 if len(shown) == 1 else 0.9,
            color=color,
            alpha=1 if len(shown) == 1 else 0.55,
            label=name,
            rasterized=len(history) > 2000,
        )
    each = " Each line is an independent part of the run." if len(groups) > 1 else ""
    return each + cut_note(len(shown), len(groups), "parts")


def searches(run: RunData) -> Iterator[CaptionedFigure]:
    table = run.table("searches")
    if table is None or len(table) < 2 or "value" not in table or not run.optimum:
        return
    figure, axes = single()
    values, final = table["value"].astype(float), run.optimum["value"]
    is_finished = table["converged"].astype(bool)
    axes.axhline(final, color=RED, lw=1, ls="--", label="the answer")
    for rows, name, fill in ((is_finished, "converged", BLUE), (~is_finished, "cut off", "white")):
        if rows.any():
            axes.plot(table["search"][rows], values[rows], "o", color=BLUE, mfc=fill, label=name)
    # Differences in the last digits would otherwise fill the picture.
    if np.ptp(values[np.isfinite(values)]) < (reach := 1e-3 * abs(final) or 1e-3):
        axes.set_ylim(final - reach, final + reach)
    axes.set(xlabel="search", ylabel=label(run.objective))
    whole_ticks(axes.xaxis)
    legend(figure)
    caption = (
        "Where each independent search ended. The more of them reach the answer, the less likely "
        "it is that a better optimum was missed."
    )
    yield CaptionedFigure("searches", "Independent searches", caption, figure)


def evidence(run: RunData) -> Iterator[CaptionedFigure]:
    table, pooled = run.table("groups"), run.summary.get("log_evidence")
    if table is None or "log_evidence" not in table or not pooled:
        return
    figure, axes = single()
    value, error = pooled["value"], pooled["mc_error"]
    axes.axhspan(
        value - 2 * error, value + 2 * error, color=GREEN, alpha=0.15, lw=0, label="± 2 errors"
    )
    axes.axhline(value, color=GREEN, label="pooled")
    axes.plot(table["group"], table["log_evidence"], "o", color=BLUE, label="one group")
    axes.set(xlabel="group", ylabel="log evidence")
    axes.ticklabel_format(axis="y", useOffset=False)
    whole_ticks(axes.xaxis)
    legend(figure)
    caption = (
        "The Monte Carlo error comes from this scatter. One group far above the others has found "
        "posterior mass that they missed."
    )
    yield CaptionedFigure("evidence", "Log evidence by group", caption, figure)
