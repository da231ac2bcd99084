"""The objective over one or two parameters, and the cloud on it."""

from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator

from smcrun.report.figures.canvas import (
    BEST,
    BLUE,
    GREY,
    INK,
    CaptionedFigure,
    dots,
    label,
    legend,
    padded,
    sheet,
    single,
)
from smcrun.report.run_data import RunData, Variable
from smcrun.support.arrays import Array, Floats

_MOST_DOTS = 4000
_BANDS = 9


def cloud(run: RunData) -> Iterator[CaptionedFigure]:
    grid = run.arrays("contour")
    variables = [run.variables[name] for name in grid["names"].tolist()] if grid else []
    is_plain = all(one.levels is None for one in variables)
    if grid and is_plain and _varies(grid["values"]):
        yield (_on_contours if len(variables) == 2 else _on_curve)(run, grid, variables)
    elif run.optimum and len(run.varying) == 1 and np.isfinite(run.cloud["values"]).any():
        yield _on_curve(run, {}, run.varying)


def surface(run: RunData) -> Iterator[CaptionedFigure]:
    grid = run.arrays("contour")
    if not (run.optimum and grid and grid["values"].ndim == 2 and _varies(grid["values"])):
        return
    names = grid["names"].tolist()
    if any(run.variables[name].levels for name in names):
        return
    figure = sheet()
    axes = figure.add_subplot(projection="3d")
    sides = np.where(grid["is_log"][:, None], np.log10(grid["axes"]), grid["axes"])
    shades = "Blues" if run.sign > 0 else "Blues_r"
    look = {"cmap": shades, "edgecolor": INK, "lw": 0.1, "rasterized": True}
    axes.plot_surface(*np.meshgrid(*sides), grid["values"], **look)
    x, y = (
        f"log₁₀ {label(name, 16)}" if is_log else label(name, 20)
        for name, is_log in zip(names, grid["is_log"], strict=True)
    )
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(label(run.objective))
    axes.locator_params(nbins=4)
    axes.set_box_aspect((1.25, 1.25, 0.85), zoom=0.98)
    caption = f"The {run.objective} on a grid of {grid['values'].shape[0]} points a side."
    yield CaptionedFigure(
        "surface", "The objective", f"{caption} A narrower peak may not show.", figure
    )


def _varies(values: Floats) -> bool:
    return len(np.unique(values[np.isfinite(values)])) > 1


def _on_contours(
    run: RunData, grid: dict[str, Array], variables: list[Variable]
) -> CaptionedFigure:
    figure, axes = single()
    values, (x, y) = grid["values"], variables
    levels = _levels(values[np.isfinite(values)], run.sign)
    shades = ListedColormap(
        colormaps["Blues"](np.linspace(0.02, 0.62, len(levels) - 1))[:: run.sign]
    )
    norm = BoundaryNorm(levels, shades.N)
    filled = axes.contourf(*grid["axes"], values, levels, cmap=shades, norm=norm)
    filled.set_rasterized(True)
    figure.colorbar(filled, label=label(run.objective), format=_format_for(levels))
    axes.set_facecolor("#d4d4d4")
    chosen = run.some_particles(_MOST_DOTS)
    dots(axes, x.draws[chosen], y.draws[chosen], INK, label="particles")
    _mark_optima(axes, run, [x.name, y.name])
    axes.set(xlabel=label(x.name), ylabel=label(y.name))
    axes.set_xscale("log" if grid["is_log"][0] else "linear")
    axes.set_yscale("log" if grid["is_log"][1] else "linear")
    _crop(axes, run, grid, ~(values < levels[1] if run.sign > 0 else values > levels[-2]))
    legend(figure)
    caption = f"The final particles over contours of the {run.objective}; darker is better."
    if run.optimum and np.ptp(x.draws) < 0.02 * np.ptp(grid["axes"][0]):
        caption += " They have gathered so closely that the cross hides them."
    if np.isnan(values).any():
        caption += " Grey is infeasible or undefined."
    return CaptionedFigure("cloud", "The cloud on the objective", caption, figure)


def _crop(axes: Axes, run: RunData, grid: dict[str, Array], is_notable: Array) -> None:
    """Leave out the ground that is all of the worst band, unless something lies on it."""
    optima = [
        one["parameters"] for one in (run.optimum, *run.summary.get("other_optima", [])) if one
    ]
    for at, (name, side) in enumerate(zip(grid["names"].tolist(), grid["axes"], strict=True)):
        seen, marks = np.flatnonzero(is_notable.any(axis=at)), [one[name] for one in optima]
        if len(seen) and not grid["is_log"][at] and all(side[0] < one < side[-1] for one in marks):
            ends = side[np.clip([seen[0] - 3, seen[-1] + 3], 0, len(side) - 1)]
            low, high = padded(np.concatenate([ends, run.variables[name].draws, marks]))
            (axes.set_ylim if at else axes.set_xlim)(max(low, side[0]), min(high, side[-1]))


def _levels(values: Floats, sign: int) -> Floats:
    """Even steps, unless steep walls would leave all the good ground in one band."""
    even = np.asarray(MaxNLocator(_BANDS).tick_values(values.min(), values.max()))
    good, middle, bad = np.quantile(values, [1, 0.5, 0] if sign > 0 else [0, 0.5, 1])
    if abs(middle - good) > 0.35 * abs(bad - good):
        return even
    shares = np.linspace(0, 1, _BANDS + 1) ** 2
    levels = np.unique(np.quantile(values, 1 - shares if sign > 0 else shares))
    return levels if len(levels) > 3 else even


def _format_for(levels: Floats) -> str:
    """With the fewest digits that tell the levels apart."""
    formats = (f"%.{digits}g" for digits in range(3, 18))
    return next(one for one in formats if len({one % level for level in levels}) == len(levels))


def _on_curve(run: RunData, grid: dict[str, Array], variables: list[Variable]) -> CaptionedFigure:
    figure, axes = single()
    (x,), chosen = variables, run.some_particles(_MOST_DOTS)
    if grid:
        axes.plot(grid["axes"][0], grid["values"], color=BLUE)
        axes.set_xscale("log" if grid["is_log"][0] else "linear")
        # A pole or a wall would otherwise flatten everything of interest.
        heights = run.sign * np.concatenate([grid["values"], [run.optimum.get("value", np.nan)]])
        worst, poor, best = np.nanquantile(heights, [0, 0.2, 1])
        if best - worst > 20 * (best - poor) > 0:
            axes.set_ylim(padded(run.sign * np.array([poor, best])))
    dots(axes, x.draws[chosen], run.cloud["values"][chosen], INK, label="particles")
    if x.levels:
        axes.set_xticks(range(len(x.levels)), [label(one, 12) for one in x.levels])
    else:
        _mark_optima(axes, run, [x.name])
    axes.set(xlabel=label(x.name), ylabel=label(run.objective))
    legend(figure)
    caption = f"The {run.objective} against {x.name}, with the final particles."
    return CaptionedFigure("cloud", "The cloud on the objective", caption, figure)


def _mark_optima(axes: Axes, run: RunData, names: list[str]) -> None:
    """With one name, against the value."""

    def place(optimum: dict) -> list[float]:
        return [*(optimum["parameters"][name] for name in names), optimum["value"]][:2]

    if others := [place(one) for one in run.summary.get("other_optima", [])]:
        axes.plot(*np.transpose(others), "o", mfc="white", mec=GREY, mew=1.5, label="other optima")
    if run.optimum:
        axes.plot(*place(run.optimum), **BEST, label="best found")
