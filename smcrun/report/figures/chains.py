"""How Markov chains mixed."""

from collections.abc import Iterator

import numpy as np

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

_MOST_PANELS = 16
_MOST_TRACES = 4
_TRACE_POINTS = 1000


def autocorrelations(run: RunData) -> Iterator[CaptionedFigure]:
    if (table := run.table("autocorrelations")) is None:
        return
    every = list(table.groupby("parameter", sort=False))
    shown = every[:_MOST_PANELS]
    figure, panels = tiled(len(shown))
    for axes, (name, rows) in zip(panels, shown, strict=True):
        axes.axhline(0, color=GREY, lw=0.8)
        axes.bar(
            rows["lag"],
            rows["chain"],
            width=0.7,
            color=BLUE,
            alpha=0.7,
            label="chain",
            rasterized=True,
        )
        if "modified" in rows:
            axes.plot(rows["lag"], rows["modified"], color=RED, label="after the SMC step")
        axes.set(title=label(name, 24), ylim=(min(-0.1, rows["chain"].min()), 1.05))
    figure.supxlabel("lag", size=9.5)
    legend(figure)
    caption = "The more slowly they fall to zero, the fewer independent draws the chains are worth."
    yield CaptionedFigure(
        "autocorrelations", "Autocorrelations", caption + cut_note(len(shown), len(every)), figure
    )


def traces(run: RunData) -> Iterator[CaptionedFigure]:
    # Duplicated draws are no longer in the order of time.
    kinds = ("mcmc", "pmmh", "particle-gibbs")
    is_chain = run.summary["method"] in kinds and "duplicate" not in run.config["method"]
    if not (is_chain and "groups" in run.cloud and run.varying):
        return
    groups, shown = run.cloud["groups"], run.leading[:_MOST_PANELS]
    chains = np.unique(groups)
    figure, panels = tiled(len(shown))
    for axes, one in zip(panels, shown, strict=True):
        for chain in chains[:_MOST_TRACES]:
            draws = one.draws[groups == chain]
            kept = np.arange(0, len(draws), 1 + len(draws) // _TRACE_POINTS)
            axes.plot(kept, draws[kept], lw=0.5, alpha=0.7, rasterized=True)
        axes.set_title(label(one.name, 24))
    figure.supxlabel("draw, after the warm-up", size=9.5)
    caption = (
        "One colour for each chain. They should overlap, with no drift and no long flat stretch."
    )
    caption += cut_note(_MOST_TRACES, len(chains), "chains") + cut_note(
        len(shown), len(run.leading)
    )
    yield CaptionedFigure("traces", "The chains", caption, figure)
