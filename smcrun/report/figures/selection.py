"""The choice of a subset's size and terms."""

from collections.abc import Iterator

import numpy as np

from smcrun.report.figures.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    CaptionedFigure,
    band,
    label,
    legend,
    single,
    whole_ticks,
)
from smcrun.report.run_data import RunData

_MOST_TERMS = 40
_FEWEST_RIVALS = 8


def cross_validation(run: RunData) -> Iterator[CaptionedFigure]:
    table = run.table("cross_validation")
    if table is None:
        return
    figure, axes = single()
    sizes, scores, errors = table["size"], table["cv_r_squared"], table["standard_error"]
    axes.plot(sizes, scores, "o-", ms=4, color=BLUE, label="held-out rows")
    band(axes, sizes, scores - errors, scores + errors)
    axes.plot(sizes, table["fitted_r_squared"], "--", color=GREY, label="fitted rows")
    selection = run.summary.get("selection", {})
    score = "R²" if selection.get("family", "normal") == "normal" else "Deviance explained"
    if size := selection.get("size"):
        axes.axvline(size, color=RED, lw=1, label="chosen")
    if scores.min() < -1 < scores.max():
        axes.set_ylim(-1, 1)
    axes.set(xlabel="number of terms", ylabel=score)
    whole_ticks(axes.xaxis)
    legend(figure)
    caption = (
        f"{score} on rows that played no part in choosing the terms, with one standard error. "
        "Sizes within the band of the best predict about as well."
    )
    yield CaptionedFigure("cross_validation", "Cross-validation", caption, figure)


def term_frequencies(run: RunData) -> Iterator[CaptionedFigure]:
    table = run.table("terms")
    if table is None:
        return
    is_selected = table["selected"].astype(bool)
    rivals = max(_FEWEST_RIVALS, min(is_selected.sum(), _MOST_TERMS - is_selected.sum()))
    shown = table[is_selected | ((~is_selected).cumsum() <= rivals)][: _MOST_TERMS + _FEWEST_RIVALS]
    figure, axes = single(height=max(3.5, 1.1 + 0.17 * len(shown)))
    places, chosen = np.arange(len(shown)), shown["selected"].to_numpy(bool)
    shares = 100 * shown["share_of_good_subsets"].to_numpy()
    for rows, color, name in ((chosen, BLUE, "selected"), (~chosen, GREY, "left out")):
        if rows.any():
            axes.barh(places[rows], shares[rows], color=color, alpha=0.7, label=name)
    searches = 100 * shown["share_of_searches"]
    axes.plot(searches, places, "|", ms=7, mew=1.5, color=INK, clip_on=False, label="% of searches")
    axes.set_yticks(places, [label(one, 28) for one in shown["term"]], size=8)
    axes.set(xlabel="% of the good subsets", xlim=(0, 102), ylim=(len(shown) - 0.4, -0.6))
    legend(figure)
    caption = (
        "How often each term is in the subsets that fit nearly as well as the best. A selected "
        "term with a short bar has rivals that would do in its place."
    )
    if len(shown) < len(table):
        caption += f" terms.csv lists all {len(table):,}."
    yield CaptionedFigure("terms", "Term frequencies", caption, figure)
