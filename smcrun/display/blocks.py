"""The pieces of an answer, as a page or a notebook takes them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Paragraph:
    """One that `is_trust` says how far to trust the answer, and goes under that heading."""

    text: str
    is_trust: bool = False


@dataclass(frozen=True)
class Grid:
    """A table, whose first `text_columns` are set left and the rest right."""

    headings: list[str]
    rows: list[list[str]]
    text_columns: int = 1


Block = Paragraph | Grid
