"""Markdown tables, and the descriptions that the code has no place for."""

import re
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any


def anchor(heading: str) -> str:
    return re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-"))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    cells = ([" ".join(cell.replace("|", r"\|").split()) for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def described(subject: str, names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """By heading and then by name, from a file that must describe just what the code has."""
    file = Path(__file__).parent / "descriptions" / f"{subject}.toml"
    groups = tomllib.loads(file.read_text("utf-8"))
    listed, names = {name for group in groups.values() for name in group}, set(names)
    if listed != names:
        raise ValueError(
            f"tools/reference/descriptions/{file.name} lacks {sorted(names - listed)}, and the "
            f"code lacks {sorted(listed - names)}."
        )
    return groups
