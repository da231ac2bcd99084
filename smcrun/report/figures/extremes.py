"""The Weibull fit to block maxima, and the bound."""

from collections.abc import Iterator

import numpy as np

from smcrun.analysis.weibull import Weibull
from smcrun.report.figures.canvas import (
    BLUE,
    GREEN,
    INK,
    RED,
    CaptionedFigure,
    label,
    legend,
    single,
)
from smcrun.report.run_data import RunData


def weibull(run: RunData) -> Iterator[CaptionedFigure]:
    check = run.document("evt")
    fit = check.get("weibull", {})
    if not check.get("applies") or "block_maxima" not in fit:
        return
    best, bound = check["best"], check["bound"]

    def gain(value: float | list[float]) -> np.ndarray:
        return run.sign * (np.asarray(value) - best)

    maxima, limit = np.sort(gain(fit["block_maxima"])), float(gain(bound["value"]))
    law = Weibull(float(gain(fit["predicted_optimum"])), fit["shape"], fit["scale"])
    width = max(limit, 0) - maxima[0]
    # A fit to nearly straight maxima can put its end far away.
    gains = np.linspace(maxima[0] - 0.1 * width, max(limit, min(law.end, width)) + 0.1 * width, 300)
    figure, axes = single()
    shares = np.arange(1, len(maxima) + 1) / (len(maxima) + 1)
    axes.plot(maxima, shares, "o", ms=4, color=INK, label="best of each block", zorder=3)
    axes.plot(gains, [1 - law.exceedance(one) for one in gains], color=BLUE, label="Weibull fit")
    axes.axvline(0, color=RED, label="best found")
    axes.axvline(limit, color=GREEN, ls="--", label=f"{100 * bound['level']:g}% bound on this peak")
    axes.set(xlabel=f"improvement on the best {label(run.objective)}", ylabel="share of blocks")
    axes.locator_params("x", nbins=5)
    axes.xaxis.set_major_formatter("{x:.3g}")
    legend(figure)
    caption = (
        f"The best values of {fit['blocks']} random blocks of {fit['block_size']:,} particles. The "
        f"fit puts the optimum at {fit['predicted_optimum']:.10g}, and the chance that another "
        f"block beats the best at {fit['exceedance_probability']:.2%}. Rely on the bound, "
        f"{bound['value']:.10g}: above a few dimensions the fit is optimistic. {bound['scope']}"
    )
    yield CaptionedFigure("weibull", "How much may remain", caption, figure)
