"""Text and tables on the terminal. Users' text is never read as markup or as control codes."""

import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from smcrun.display.blocks import Block, Grid, Paragraph

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

_RECORD: ContextVar[list[Block] | None] = ContextVar("record", default=None)


@contextmanager
def recorded() -> Iterator[list[Block]]:
    """Within this, `say` and `table` add to a list for the report, and print nothing."""
    blocks: list[Block] = []
    token = _RECORD.set(blocks)
    try:
        yield blocks
    finally:
        _RECORD.reset(token)


def printable(text: str) -> str:
    return _CONTROLS.sub(lambda match: repr(match[0])[1:-1], text)


def say(text: str = "", indent: str = "", is_trust: bool = False) -> None:
    """A paragraph, wrapped on a terminal and left whole in a pipe."""
    text = printable(text)
    if (blocks := _RECORD.get()) is not None:
        blocks.append(Paragraph(text, is_trust))
        return
    if sys.stdout.isatty():
        width = min(shutil.get_terminal_size().columns, 100)
        text = textwrap.fill(
            text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
        )
    print(text)


def figure(value: Any, digits: int = 7) -> str:
    """A number to so many significant digits, but never with its units rounded away."""
    if isinstance(value, float):
        return f"{value:.4f}" if 1e3 <= abs(value) < 1e13 and digits > 6 else f"{value:.{digits}g}"
    return "" if value is None else printable(str(value))


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]], text_columns: int = 1) -> None:
    """The first columns are set left, and the rest, which hold figures, right."""
    if (blocks := _RECORD.get()) is not None:
        blocks.append(Grid(list(headings), [list(map(figure, row)) for row in rows], text_columns))
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, heading in enumerate(headings):
        is_text = index < text_columns
        drawn.add_column(Text(heading), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        drawn.add_row(*(Text(figure(cell)) for cell in row))
    print()
    Console(width=None if sys.stdout.isatty() else 200, force_jupyter=False).print(drawn)
    print()
