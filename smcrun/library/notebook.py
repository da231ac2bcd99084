"""Progress and answers as a notebook shows them."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape

from smcrun.display.blocks import Block, Grid
from smcrun.display.progress import Observer, at_most_every, progress

_REDRAW_SECONDS = 0.25
_MOST_ROWS = 60


def in_notebook() -> bool:
    """IPython is asked only if it is running, and a terminal's has no kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def shown_progress(is_wanted: bool | None) -> Iterator[Observer | None]:
    """With None, in a notebook alone."""
    if is_wanted is False or not (is_wanted or in_notebook()):
        yield None
    elif in_notebook():
        yield from _in_cell()
    else:
        with progress(quiet=False) as observer:
            yield observer


def _in_cell() -> Iterator[Observer]:
    from IPython.display import DisplayHandle

    handle, is_shown = DisplayHandle(), False

    def show(line: str) -> None:
        nonlocal is_shown
        (handle.update if is_shown else handle.display)({"text/plain": line}, raw=True)
        is_shown = True

    try:
        yield at_most_every(_REDRAW_SECONDS, show)
    finally:
        if is_shown:
            handle.update({"text/html": "", "text/plain": ""}, raw=True)


def as_html(blocks: list[Block]) -> str:
    """With no style of its own, so that the notebook's theme applies."""
    parts = (_table(x) if isinstance(x, Grid) else f"<p>{_text(x.text)}</p>" for x in blocks)
    # These classes keep a notebook from typesetting a user's `$` as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _text(text: str) -> str:
    return escape(text).replace("\n", "<br>")


def _table(grid: Grid) -> str:
    def row(tag: str, cells: list[str]) -> str:
        sides = ["left" if at < grid.text_columns else "right" for at in range(len(cells))]
        pairs = zip(sides, map(_text, cells), strict=True)
        inner = "".join(f'<{tag} style="text-align: {side}">{x}</{tag}>' for side, x in pairs)
        return f"<tr>{inner}</tr>"

    body = "".join(row("td", cells) for cells in grid.rows[:_MOST_ROWS])
    left = len(grid.rows) - _MOST_ROWS
    more = f"<p>{left:,} more rows are left out.</p>" if left > 0 else ""
    return f"<table><thead>{row('th', grid.headings)}</thead><tbody>{body}</tbody></table>{more}"
