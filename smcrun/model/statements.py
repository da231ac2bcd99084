"""Splits a model's text into statements."""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from smcrun.model.syntax import PRIME, STRING, SourceText

MAX_STATEMENTS = 2000

Sign = Literal["~", "=", "+=", "'", ""]
_SIGNS: tuple[Sign, ...] = ("'", "+=", "~", "=")

_TOKEN = re.compile(
    rf"(?P<sign>{PRIME}[ \t]*=|~|\+=|=(?!=))|{STRING}|[<>=!]=|(?P<comment>#[^\n]*)"
    r"|(?P<opens>[(\[{])|(?P<closes>[)\]}])|(?P<newline>\n)|[^\S\n]+|\w+|."
)
_ARROW = re.compile(r"\w+[ \t]*(<-)")
_UNFINISHED = frozenset({*"+-*/%@<>,~=", "+=", "<=", ">=", "==", "!=", "and", "or", "if", "else"})


@dataclass(frozen=True, eq=False)
class Statement:
    """`left sign right`. A bare formula has no sign, and is its own left side."""

    sign: Sign
    left: ast.expr
    right: ast.expr
    span: tuple[int, int]


@dataclass
class _Line:
    start: int
    end: int
    signs: list[tuple[int, int]]
    column: str | None = None


def statements(source: SourceText, find: Callable[[str], str | None]) -> list[Statement]:
    """`find` gives the column that some text names, so that any name can stand before `~`."""
    lines = list(_lines(source, find))
    if not lines:
        source.refuse("there is nothing here but comments and space")
    signs = [sign for line in lines for sign in line.signs]
    for line in lines[:-1] if signs else []:
        if not line.signs and (arrow := _ARROW.match(source.text, line.start)):
            source.refuse("write a definition with =, as in rate = exp(a)", arrow.span(1))
    if [source.text[slice(*sign)] for sign in signs] in ([], ["~"]):
        # One formula or one observation may be broken anywhere.
        lines = [_Line(lines[0].start, lines[-1].end, signs, lines[0].column)]
    if len(lines) > MAX_STATEMENTS:
        extra = lines[MAX_STATEMENTS]
        source.refuse(f"a model may have {MAX_STATEMENTS:,} statements", (extra.start, extra.end))
    return [_parsed(source, line) for line in lines]


def _lines(source: SourceText, find: Callable[[str], str | None]) -> Iterator[_Line]:
    text, at = source.text, 0
    line: _Line | None = None
    brackets: list[int] = []
    last = ""
    while at < len(text):
        if line is None and (at == 0 or text[at - 1] == "\n"):
            left = text[at:].partition("\n")[0].rpartition("~")[0]
            if not left.strip().isidentifier() and left.strip() and (column := find(left.strip())):
                line = _Line(at + len(left) - len(left.lstrip()), at + len(left), [], column)
                at += len(left)
        token = _TOKEN.match(text, at)
        assert token
        at = token.end()
        if token["newline"] and line and not brackets and last not in _UNFINISHED:
            yield line
            line = None
        if token["comment"] or token[0].isspace():
            continue
        line = line or _Line(token.start(), at, [])
        line.end, last = at, token[0]
        if token[0] == ";":
            source.refuse("write one statement to a line, with no semicolon", token.span())
        if token["opens"]:
            brackets.append(token.start())
        elif token["closes"] and brackets:
            brackets.pop()
        elif token["sign"] and not brackets:
            line.signs.append(token.span())
    if brackets:
        source.refuse("cannot read this: the bracket is never closed", (brackets[0], brackets[0]))
    if line:
        yield line


def _parsed(source: SourceText, line: _Line) -> Statement:
    span = line.start, line.end
    if not line.signs:
        formula = source.parse(*span)
        return Statement("", formula, formula, span)
    if len(line.signs) > 1:
        source.refuse("write one statement to a line, and equality with ==", line.signs[1])
    first, last = line.signs[0]
    sign = next(one for one in _SIGNS if one in source.text[first:last])
    if line.column is None:
        left = source.parse(line.start, first)
    else:
        left = ast.Call(ast.Name("col"), [ast.Constant(line.column)], [])
        left.col_offset, left.end_col_offset = line.start, first
    return Statement(sign, left, source.parse(last, line.end), span)
