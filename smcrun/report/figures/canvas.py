"""The look that every figure shares."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import font_manager, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from smcrun.support.arrays import Floats

# From the palette of Okabe and Ito, which most colour-blind readers can tell apart.
BLUE, RED, GREEN, GREY, INK = "#0072b2", "#d55e00", "#009e73", "#8a8f98", "#1c2026"
NARROW, WIDE = 4.6, 9.2  # inches
BEST: dict[str, Any] = {"marker": "X", "ms": 9, "color": RED, "mec": "white", "ls": "", "zorder": 5}
_DPI, _SCREEN_DPI = 160, 100
_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.offset_threshold": 5,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.4,
    "agg.path.chunksize": 10_000,
    "figure.constrained_layout.wspace": 0.05,
    "svg.fonttype": "none",
    "svg.hashsalt": "smcrun",
}
# Where installed, these draw the Chinese, Japanese and Korean that DejaVu lacks.
_OTHER_FONTS = ("Noto Sans CJK SC", "Microsoft YaHei", "Malgun Gothic", "Arial Unicode MS")


@dataclass(frozen=True)
class CaptionedFigure:
    """`name` is the stem of the figure's files."""

    name: str
    title: str
    caption: str
    figure: Figure

    def png(self) -> bytes:
        """At a size for the screen."""
        with styled(), io.BytesIO() as file:
            self.figure.savefig(file, format="png", dpi=_SCREEN_DPI)
            return file.getvalue()

    def rendered(self) -> dict[str, bytes]:
        files = {}
        for ending, metadata in (("png", {}), ("svg", {"Date": None})):
            file = io.BytesIO()
            self.figure.savefig(file, format=ending, dpi=_DPI, metadata=metadata)
            # The layout costs as much as the drawing, and the first one serves both.
            self.figure.set_layout_engine("none")
            files[ending] = file.getvalue()
        return files


@contextmanager
def styled() -> Iterator[None]:
    """Whatever the user's own matplotlibrc says."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    fonts = ["sans-serif", *(name for name in _OTHER_FONTS if name in installed)]
    with (
        style.context(["default", _STYLE | {"font.family": fonts}]),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        # Such as of a missing glyph, or of an axis on which nothing varies.
        warnings.simplefilter("ignore", UserWarning)
        yield


def sheet(width: float = NARROW, height: float = 3.5) -> Figure:
    return Figure((width, height), layout="constrained")


def single(width: float = NARROW, height: float = 3.5) -> tuple[Figure, Axes]:
    figure = sheet(width, height)
    return figure, figure.subplots()


def stacked(count: int, width: float = NARROW, height: float = 3.5) -> tuple[Figure, list[Axes]]:
    figure = sheet(width, height)
    panels = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    figure.align_ylabels(panels)
    return figure, panels


def tiled(count: int) -> tuple[Figure, list[Axes]]:
    """A panel for each of several parameters. Up to four fit the width of a phone."""
    columns = 1 if count <= 3 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4
    rows = math.ceil(count / columns)
    figure = (
        sheet(NARROW, 3.5 if count < 3 else 4.2) if count <= 4 else sheet(WIDE, 0.4 + 1.6 * rows)
    )
    panels = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for axes in panels:
        axes.locator_params("x", nbins=6 if columns == 1 else 3)
        axes.locator_params("y", nbins=4)
    return figure, panels


def legend(figure: Figure) -> None:
    """Above the panels, where it hides nothing, with each entry once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, texts = axes.get_legend_handles_labels()
        entries |= dict(zip(texts, handles, strict=True))
    columns = 5 if figure.get_figwidth() > NARROW else 2 if len(entries) == 4 else 3
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)


def label(text: Any, longest: int = 32) -> str:
    """A user's text, on one line, short enough to fit, and never read as mathematics."""
    plain = re.sub(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", " ", str(text))
    if len(plain) > longest:
        # Names that are long often differ only at the end.
        plain = f"{plain[: longest // 2]}…{plain[1 - longest // 2 :]}"
    return plain.replace("$", r"\$")


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(
        MaxNLocator(nbins="auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    )


def dots(axes: Axes, x: Any, y: Any, color: str = BLUE, **options: Any) -> None:
    """The more there are the fainter, and as pixels once they would bloat an SVG file."""
    count = max(len(x), 1)
    look: dict[str, Any] = {
        "ms": float(np.clip(22 / count**0.33, 1.6, 5)),
        "alpha": float(np.clip(12 / count**0.5, 0.25, 0.85)),
        "rasterized": count > 200,
    }
    axes.plot(x, y, "o", color=color, mew=0, **look | options)


def band(axes: Axes, x: Any, low: Any, high: Any, color: str = BLUE, **options: Any) -> None:
    axes.fill_between(
        x, low, high, color=color, alpha=0.2, lw=0, rasterized=len(x) > 500, **options
    )


def padded(values: Floats, margin: float = 0.06) -> tuple[float, float]:
    """Limits for an axis, which are never equal."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    room = margin * (high - low) or margin * abs(low) or 1.0
    return low - room, high + room


def cut_note(shown: int, total: int, what: str = "parameters") -> str:
    """A sentence for a caption, with its leading space, where some are left out."""
    return f" These are the first {shown} of {total:,} {what}." if shown < total else ""
