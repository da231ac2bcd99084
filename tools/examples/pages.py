"""The code blocks and pictures of a Markdown page."""

import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]

_BLOCK = re.compile(
    r"(?P<skip><!-- not run: [^\n]+ -->\n+)?"
    r"^(?P<indent> *)```(?P<language>\w*)\n(?P<body>.*?)^ *```",
    re.S | re.M,
)
_PICTURE = re.compile(r"<!-- picture: (\S+) -->\n+ *!\[[^\]]*\]\(([^)\s]+)\)")


@dataclass(frozen=True)
class Block:
    """`span` is where the body stands in the page, and `line` where the block starts."""

    language: str
    body: str
    indent: str
    span: tuple[int, int]
    line: int
    is_run: bool


def all_pages() -> list[Path]:
    return [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def is_slow(text: str) -> bool:
    return bool(re.search(r"^<!-- slow -->$", prose(text), re.M))


def blocks(text: str) -> list[Block]:
    return [
        Block(
            found["language"],
            re.sub(f"(?m)^{found['indent']}", "", found["body"]),
            found["indent"],
            found.span("body"),
            text.count("\n", 0, found.start("body")),
            not found["skip"],
        )
        for found in _BLOCK.finditer(text)
    ]


def prose(text: str) -> str:
    return _BLOCK.sub("", text)


def pictures(text: str) -> list[tuple[str, str]]:
    """For each picture, the file that the examples write and the file that the page shows."""
    return _PICTURE.findall(prose(text))


def with_bodies(text: str, bodies: dict[Block, str]) -> str:
    for block in sorted(bodies, key=lambda block: block.span, reverse=True):
        start, end = block.span
        text = text[:start] + textwrap.indent(bodies[block], block.indent) + text[end:]
    return text
