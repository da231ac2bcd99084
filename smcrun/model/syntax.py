"""From a user's text to a tree of allowed syntax, in which every part knows its place.

Python's parser reads the text, but nothing is ever run: a tree is only turned into a graph.
"""

import ast
import keyword
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NoReturn

from smcrun.support.errors import InputError, Key

MAX_CHARACTERS = 100_000
MAX_DEPTH = 100
_SHOWN_CHARACTERS = 76

# The apostrophe of `x' = ...` opens no string.
PRIME = r"(?<=[\w\]])'(?=[ \t]*=(?!=))"
STRING = r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'"""
# Python reserves many good names for a rate or a column, such as `lambda`, `yield` and `class`.
_OURS = {"and", "or", "not", "if", "else", "for", "in", "is", "True", "False", "None"}
_RESERVED = sorted(set(keyword.kwlist) - _OURS)
_PIECES = re.compile(rf"({PRIME}|{STRING})|(#[^\n]*|\s)|\b(?:{'|'.join(_RESERVED)})\b")
# What a word processor or a web page puts in the place of a sign. Strings, comments and the name
# of a column before `~` stay as they are.
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5\u2217\u00f7\u223c;", "--****/~ ")
_TYPESET = re.compile(
    rf"(?P<kept>^[^\n~=#\"']*~|{PRIME}|{STRING}|#[^\n]*)"
    r'|[\u201c\u201e](?P<double>[^"\n\u201c\u201d]*)[\u201c\u201d]'
    r"|\u2018(?P<single>[^'\n\u2019]*)\u2019|(?P<prime>[\u2019\u2032])(?=[ \t]*=(?!=))"
    r"|(?<!l)\u00b7|[\u2212\u2013\u00d7\u22c5\u2217\u00f7\u223c]|;(?=[ \t]*(?:#|$))",
    re.MULTILINE,
)

ARITHMETIC: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "remainder",
    ast.Pow: "power",
    ast.MatMult: "product",
}
_ALLOWED = (
    *ARITHMETIC,
    *(ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq, ast.And, ast.Or),
    *(ast.USub, ast.UAdd, ast.Not, ast.Load, ast.Store),
    *(ast.Constant, ast.Name, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp),
    *(ast.List, ast.Subscript, ast.Slice, ast.Call, ast.keyword),
    *(ast.GeneratorExp, ast.ListComp, ast.comprehension),
)
_HINTS: dict[type, str] = {
    ast.BitXor: "'^' is not a power here: write ** instead",
    ast.BitAnd: "write 'and' instead of '&'",
    ast.BitOr: "write 'or' instead of '|'",
    ast.Invert: "write 'not' instead of '~'",
    ast.In: "write x == a or x == b instead of 'in'",
    ast.Tuple: "a comma is not allowed here: write a list as [a, b], and a decimal mark as a point",
    ast.Attribute: "names with a dot are not allowed: write exp(x) for np.exp(x), and "
    'col("a.b") for a column',
}

Place = ast.AST | tuple[int, int]


@dataclass(frozen=True)
class SourceText:
    """What a user wrote under `key`. A tree's `col_offset` counts characters from its start."""

    text: str
    key: Key = ()

    def __post_init__(self) -> None:
        if len(self.text) > MAX_CHARACTERS:
            raise InputError(
                f"this has {len(self.text):,} characters, and the limit is {MAX_CHARACTERS:,}. "
                "Use a problem of kind 'python' instead.",
                self.key,
            )
        object.__setattr__(self, "text", _TYPESET.sub(_as_typed, self.text))

    def refuse(self, cause: object, place: Place | None = None) -> NoReturn:
        """Raise an error that shows the line, with marks under the place."""
        start, end = (0, len(self.text)) if place is None else _span(place)
        start = min(start, max(len(self.text.rstrip()) - 1, 0))
        first = self.text.rfind("\n", 0, start) + 1
        line = self.text[first:].partition("\n")[0]
        cut = max(0, min(start - first - _SHOWN_CHARACTERS // 2, len(line) - _SHOWN_CHARACTERS))
        shown = "".join(c if c.isprintable() else " " for c in line[cut:][:_SHOWN_CHARACTERS])
        indent = start - first - cut
        marks = " " * indent + "^" * max(1, min(end - start, len(shown) - indent))
        sentence = str(cause) + ("" if str(cause).endswith((".", "?")) else ".")
        excerpt = (self.text.count("\n", 0, first), line.strip())
        raise InputError(f"{sentence}\n    {shown}\n    {marks}", self.key, excerpt) from None

    def of(self, place: Place) -> str:
        """The text of a part, on one line and without comments."""
        start, end = _span(place)
        plain = _PIECES.sub(lambda found: " " if found[2] else found[0], self.text[start:end])
        return " ".join(plain.split())

    def parse(self, start: int = 0, end: int | None = None) -> ast.expr:
        """The formula between two places."""
        # Stand-ins are as long as what they replace, so that places agree.
        code = _PIECES.sub(
            lambda found: found[1] or (" " if found[2] else "_") * len(found[0]),
            self.text[start:end],
        )
        start, code = start + len(code) - len(code.lstrip()), code.strip()
        if not code:
            self.refuse("a formula is missing here", (start - 1, start))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(code, mode="eval").body
        except (SyntaxError, ValueError) as error:
            cause = getattr(error, "msg", str(error)).split(". ")[0]
            at = start + min(max((getattr(error, "offset", 0) or 1) - 1, 0), len(code) - 1)
            self.refuse(
                f"cannot read this: {cause}. Write products with *, equality with ==, and a "
                'column with an unusual name as col("my col")',
                (at, at + 1),
            )
        except (RecursionError, MemoryError):
            self.refuse("the formula is too long or too deeply nested", (start, start + 1))
        self._place(tree, code, start)
        self._check(tree)
        return tree

    def _place(self, tree: ast.expr, code: str, start: int) -> None:
        """Python counts bytes within the piece that it was given, and saw stand-ins for names."""
        sizes = accumulate((len(c.encode()) for c in code), initial=0)
        places = {size: start + count for count, size in enumerate(sizes)}
        for node in ast.walk(tree):
            if isinstance(node, ast.expr | ast.keyword):
                first = node.col_offset = places.get(node.col_offset, start)
                node.end_col_offset = places.get(node.end_col_offset or 0, first + 1)
            if isinstance(node, ast.Name) and not node.id.strip("_"):
                node.id = self.text[node.col_offset : node.end_col_offset]
            if isinstance(node, ast.keyword) and node.arg and not node.arg.strip("_"):
                node.arg = self.text[node.col_offset :][: len(node.arg)]

    def _check(self, tree: ast.expr) -> None:
        pending: list[tuple[ast.AST, ast.AST, int]] = [(tree, tree, 0)]
        while pending:
            node, around, depth = pending.pop()
            around = node if hasattr(node, "col_offset") else around
            if depth > MAX_DEPTH:
                self.refuse(f"this is nested more than {MAX_DEPTH} deep", around)
            if cause := _fault(node):
                self.refuse(cause, around)
            # A long sum leans to the left, and is read in a loop.
            chained = node.left if isinstance(node, ast.BinOp) else None
            children = reversed(list(ast.iter_child_nodes(node)))
            pending += [(child, around, depth + (child is not chained)) for child in children]


def _as_typed(found: re.Match[str]) -> str:
    """As long as what it replaces, so that places agree."""
    match found.lastgroup:
        case "kept":
            return found[0]
        case "double":
            return f'"{found["double"]}"'
        case "single":
            return f"'{found['single']}'"
        case "prime":
            return "'"
    return found[0].translate(_PLAIN_SIGNS)


def _fault(node: ast.AST) -> str:
    match node:
        case ast.Call(func=ast.Attribute()):
            return _HINTS[ast.Attribute]
        case ast.Call(func=called) if not isinstance(called, ast.Name):
            return "only a function can be called: write a product with *"
        case ast.BinOp(left=ast.Constant(value=1), op=ast.BitOr(), right=ast.Name(id=group)):
            return f"write u[{group}] here, and on a line of its own u[{group}] ~ normal(0, tau)"
        case ast.Subscript(slice=ast.Tuple()):
            return "the brackets take one index. For pairs of labels, join them in one column"
        case ast.Constant(value=str()):
            return ""
        case ast.Constant(value=int() | float() | complex() as number):
            return "" if abs(number) < 1e308 else "this number is too large: write inf"
        case ast.comprehension(target=ast.Name(), is_async=0):
            return ""
        case ast.Constant() | ast.comprehension() | ast.List(elts=[]) | ast.keyword(arg=None):
            return "this is not allowed"
    return "" if isinstance(node, _ALLOWED) else _HINTS.get(type(node), "this is not allowed")


def _span(place: Place) -> tuple[int, int]:
    if isinstance(place, tuple):
        return max(place[0], 0), place[1]
    return getattr(place, "col_offset", 0), getattr(place, "end_col_offset", 0) or 0


def quoted_column(node: ast.AST) -> str | None:
    """The name in `col("name")`."""
    match node:
        case ast.Call(func=ast.Name(id="col"), args=[ast.Constant(value=str() as name)]):
            return name
    return None


def name_of(node: ast.AST) -> str | None:
    """Of a bare name, or of a quoted column."""
    return node.id if isinstance(node, ast.Name) else quoted_column(node)


def walk(tree: ast.AST) -> Iterator[ast.AST]:
    """Every part from left to right, but for the names of functions and of a `for`'s counter."""
    pending: list[tuple[ast.AST, frozenset[str]]] = [(tree, frozenset())]
    while pending:
        node, counters = pending.pop()
        if isinstance(node, ast.Name) and node.id in counters:
            continue
        yield node
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            children = children[1:]
        if isinstance(node, ast.GeneratorExp | ast.ListComp):
            counters |= {str(name_of(one.target)) for one in node.generators}
        pending += [(child, counters) for child in reversed(children)]


def mentions(tree: ast.AST) -> list[tuple[str, ast.expr]]:
    """Each name or quoted column, with the part that holds it."""
    found = [(name_of(node), node) for node in walk(tree)]
    return [(name, node) for name, node in found if name is not None and isinstance(node, ast.expr)]
