"""A long vector, such as the effects of groups, as intervals in order of size."""

from collections.abc import Iterator

import numpy as np

from smcrun.report.figures.canvas import (
    BLUE,
    GREY,
    NARROW,
    WIDE,
    CaptionedFigure,
    label,
    single,
    whole_ticks,
)
from smcrun.report.run_data import RunData
from smcrun.results.vectors import listed_and_summarised, split, vectors
from smcrun.support.arrays import Floats

_MOST_FIGURES = 8
_MOST_NAMED = 100
_ENDS_NAMED = 3
_REACH = 1.96

Vector = tuple[str, list[str], Floats, str]
"""Its name, its labels, their centres and the ends of their intervals, and what those are."""


def ranked(run: RunData) -> Iterator[CaptionedFigure]:
    for at, vector in enumerate([*_estimates(run), *_effects(run)][:_MOST_FIGURES], start=1):
        yield _ranked(*vector, f"vector_{at}")


def _estimates(run: RunData) -> Iterator[Vector]:
    if (table := run.estimates) is None:
        return
    words = "Posterior means" if "posterior" in run.summary else "Estimates"
    for name, labels in listed_and_summarised(table.index)[1].items():
        yield name, labels, table.loc[labels].to_numpy(float).T, f"{words}, with 95% intervals"


def _effects(run: RunData) -> Iterator[Vector]:
    effects = run.summary.get("effects", {})
    for name, labels in vectors(effects).items():
        modes, sds = np.array([[effects[x]["mode"], effects[x]["sd"]] for x in labels], float).T
        figures = np.array([modes, modes - _REACH * sds, modes + _REACH * sds])
        yield name, labels, figures, f"Conditional modes, with {_REACH} sds on either side"


def _ranked(
    name: str, labels: list[str], figures: Floats, words: str, stem: str
) -> CaptionedFigure:
    order = np.argsort(figures[0], kind="stable")
    (centres, lows, highs), count = figures[:, order], len(order)
    elements = [str(split(labels[at])[1]) for at in order]
    figure, axes = single(NARROW if count <= 30 else WIDE)
    ranks, is_many = np.arange(1, count + 1), count > 200
    width = float(np.clip(250 / count, 0.3, 1.4))
    axes.vlines(ranks, lows, highs, color=BLUE, alpha=0.45, lw=width, rasterized=is_many)
    axes.plot(ranks, centres, "o", ms=1 + 2 * width, mew=0, color=BLUE, rasterized=is_many)
    if np.nanmin([centres, lows]) <= 0 <= np.nanmax([centres, highs]):
        axes.axhline(0, color=GREY, lw=0.8)
    axes.set(ylabel=label(name), xlim=(0.5 - 0.005 * count, 0.5 + 1.005 * count))
    caption = f"{words}, from the lowest to the highest."
    if count <= _MOST_NAMED:
        size = 8 if count <= 60 else 5.5
        axes.set_xticks(ranks, [label(one, 12) for one in elements], rotation=90, size=size)
    else:
        whole_ticks(axes.xaxis)
        axes.set_xlabel("rank")
        lowest, highest = (", ".join(x[:_ENDS_NAMED]) for x in (elements, elements[::-1]))
        caption += f" The lowest are {lowest}, and the highest {highest}."
    return CaptionedFigure(stem, f"The {count:,} elements of {name}", caption, figure)
