"""What each name in a model means, what it depends on, and the order in which to read them."""

import ast
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

from smcrun.model.formulas import CONSTANTS
from smcrun.model.roles import Roles, is_flat, target
from smcrun.model.statements import Statement
from smcrun.model.syntax import SourceText, name_of, quoted_column, walk
from smcrun.support.errors import first_few, nearest

# An unknown name is taken for a misspelt column if it is this like one, as difflib measures it.
_LIKENESS = 0.8
_SHORTEST_MISSPELLING = 3
_NO_LOOP = " A statement holds for all the rows at once, so it needs no index."
_LIST_ALL = " If it is a parameter, list it under 'parameters' with the others."


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def column_meant(
    source: SourceText,
    name: str,
    tree: ast.expr,
    parameters: Collection[str],
    columns: Collection[str],
) -> str | None:
    """None for a parameter, a constant or an unknown name. Letter case is forgiven."""
    is_bare = quoted_column(tree) is None
    if name in parameters and name in columns:
        source.refuse(f"'{name}' is both a parameter and a column: rename the parameter", tree)
    if name in columns:
        return name
    if is_bare and (name in parameters or name in CONSTANTS):
        return None
    return next((one for one in reversed(list(columns)) if folded(one) == folded(name)), None)


def refuse_unknown(
    source: SourceText,
    name: str,
    tree: ast.expr,
    others: Collection[str],
    columns: Collection[str],
    advice: str = "",
) -> None:
    what = "a parameter or a column" if columns else "listed under 'parameters'"
    # `others` may be a set, whose order differs from one process to the next.
    known = [*sorted(others), *columns]
    source.refuse(f"'{name}' is not {what}.{nearest(name, known)}{advice}", tree)


def patterns_of(tree: ast.AST) -> tuple[str, ...] | None:
    """Of `columns("x*", "age")`."""
    match tree:
        case ast.Call(func=ast.Name(id="columns"), args=[_, *_] as arguments, keywords=[]):
            texts = [one.value if isinstance(one, ast.Constant) else None for one in arguments]
            return tuple(map(str, texts)) if all(isinstance(x, str) for x in texts) else None
    return None


class Names:
    """`columns` maps each name that means a column to that column, and `implicit` are the unknown
    names that became parameters, which only `may_invent` allows. `listed` has each listed
    parameter with its column of labels, if it has one.

    `indexed` has the columns in each parameter's brackets, and `coefficients` the `columns(...)`
    that it multiplies.
    """

    def __init__(
        self,
        roles: Roles,
        listed: Mapping[str, str | None],
        available: Collection[str],
        reserved: Collection[str],
        may_invent: bool,
    ) -> None:
        self.roles, self.source, self._listed = roles, roles.source, listed
        self.available, self._reserved = available, set(reserved)
        steps = [target(one.step)[1] for one in roles.recursions.values() if one.step]
        self.steps = {one.id for one in steps if isinstance(one, ast.Name)}
        self._flat = {one.right for one in roles.priors.values() if is_flat(one)}
        self.columns: dict[str, str] = {}
        self.implicit: dict[str, ast.expr] = {}
        self._known = {*listed, *roles.declared}
        for statement in roles.observations:
            is_indexed = isinstance(statement.left, ast.Subscript)
            self._resolve(statement.left, False, _NO_LOOP * is_indexed)
        self._reserved |= set(self.columns.values())
        for statement in self.statements:
            self._resolve(statement.right, may_invent, _LIST_ALL * bool(listed and available))
        self.parameters = list(dict.fromkeys([*roles.priors, *listed, *self.implicit]))
        self._check_implicit()
        self.indexed: dict[str, list[str]] = {}
        self.coefficients: dict[str, tuple[str, ...]] = {}
        self._find_shapes()

    @property
    def statements(self) -> list[Statement]:
        """In the order of the text."""
        roles = self.roles
        found = [*roles.definitions.values(), *roles.priors.values(), *roles.observations]
        found += [line for one in roles.recursions.values() for line in one.lines]
        found += [line for one in roles.equations.values() for line in one.lines]
        found += [*roles.additions, *([roles.result] if roles.result else [])]
        return sorted(found, key=lambda one: one.span)

    def step_of(self, tree: ast.AST) -> ast.Name | None:
        """The `t` of `x[t]` or `x[t-1]`, where that is the step of a recursion."""
        if not isinstance(tree, ast.Subscript):
            return None
        index = tree.slice.left if isinstance(tree.slice, ast.BinOp) else tree.slice
        indexed = name_of(tree.value) or ""
        is_parameter = indexed in self._listed or indexed in self.roles.priors
        is_step = isinstance(index, ast.Name) and index.id in self.steps and not is_parameter
        return index if is_step and isinstance(index, ast.Name) else None

    def references(self, tree: ast.AST) -> Iterator[tuple[str, ast.expr, bool]]:
        """Each name with its place, and whether it is read at an earlier row."""
        skipped: set[ast.AST] = set()
        earlier: set[ast.AST] = set()
        if tree in self._flat:
            return
        for node in walk(tree):
            if isinstance(node, ast.Subscript):
                step = self.step_of(node)
                skipped.update([step] if step else [])
                if (step and step is not node.slice) or isinstance(node.slice, ast.Constant):
                    earlier.add(node.value)
            if isinstance(node, ast.expr) and node not in skipped and (name := name_of(node)):
                yield name, node, node in earlier

    def _resolve(self, tree: ast.expr, may_invent: bool, advice: str) -> None:
        for name, place, _ in self.references(tree):
            is_bare = isinstance(place, ast.Name)
            if is_bare and name in self.roles.declared:
                continue
            column = column_meant(self.source, name, place, self._listed, self.available)
            is_own = is_bare and (name in self._known or name in CONSTANTS or name in self.steps)
            if column and not (may_invent and is_bare and self.roles.column(name) is None):
                self.columns[name] = column
            elif may_invent and is_bare and not is_own:
                self.implicit.setdefault(name, place)
            elif not is_own:
                refuse_unknown(self.source, name, place, self._known, self.available, advice)

    def _check_implicit(self) -> None:
        used = {*self.columns.values(), *self.roles.groups.values(), *self._reserved}
        idle = {folded(one): one for one in self.available if one not in used}
        for name, place in self.implicit.items():
            close = get_close_matches(folded(name), idle, 1, _LIKENESS)
            if close and max(len(name), len(close[0])) >= _SHORTEST_MISSPELLING:
                self.source.refuse(
                    f"'{name}' is not a column. Did you mean '{idle[close[0]]}'? If it is a "
                    "parameter, give it a prior or list the parameters under 'parameters'",
                    place,
                )

    def _find_shapes(self) -> None:
        roles = self.roles
        for name in self.parameters:
            if column := roles.groups.get(name) or self._listed.get(name):
                self.indexed[name] = [column]
        for node in (one for statement in self.statements for one in walk(statement.right)):
            match node:
                case ast.Subscript(value=ast.Name(id=name)) if not self.step_of(node):
                    column = self.columns.get(name_of(node.slice) or "")
                    if (
                        column
                        and name not in self.coefficients
                        and (name in self.indexed or name in self.implicit)
                    ):
                        self.indexed.setdefault(name, []).append(column)
                case ast.BinOp(op=ast.MatMult(), right=ast.Name(id=name)):
                    left = node.left.right if isinstance(node.left, ast.BinOp) else node.left
                    left = left.operand if isinstance(left, ast.UnaryOp) else left
                    named = roles.definitions.get(name_of(left) or "")
                    patterns = patterns_of(named.right if named else left)
                    if patterns and name in self.parameters:
                        self.coefficients.setdefault(name, patterns)

    def matching(self, patterns: tuple[str, ...]) -> list[str]:
        """In the file's order. A wildcard never takes in what is observed, or the weights."""
        return [
            column
            for column in self.available
            if column in patterns
            or (column not in self._reserved and any(fnmatchcase(column, x) for x in patterns))
        ]

    def lines_of(self, name: str) -> list[Statement]:
        if name in self.roles.equations:
            return self.roles.equations[name].lines
        if name in self.roles.recursions:
            return self.roles.recursions[name].lines
        return [self.roles.declared[name]] if name in self.roles.declared else []

    @cached_property
    def _uses(self) -> dict[str, list[tuple[str, bool]]]:
        """The declared names that each one uses, and whether at an earlier row. Equations are
        read last, and so wait for none."""
        return {
            name: [
                (used, is_earlier)
                for line in self.lines_of(name)
                for used, _, is_earlier in self.references(line.right)
                if used in self.roles.declared and name not in self.roles.equations
            ]
            for name in self.roles.declared
        }

    @cached_property
    def hidden(self) -> list[str]:
        """The recursions that are drawn, and those that depend on one."""
        recursions = self.roles.recursions
        drawn = {name for name, one in recursions.items() if one.is_random}
        needs = {name: [used for used, _ in found] for name, found in self._uses.items()}
        return [x for x in recursions if drawn and drawn & {x, *_reachable(x, needs)}]

    def reached_from(self, tree: ast.AST) -> set[str]:
        """The declared names that a formula uses, directly or through others."""
        needs = {name: [used for used, _ in found] for name, found in self._uses.items()}
        direct = [name for name, _, _ in self.references(tree) if name in needs]
        return set(_reachable("", needs | {"": direct}))

    def columns_behind(self, trees: Iterable[ast.AST], skipped: Collection[str] = ()) -> set[str]:
        """The columns that the formulas use, directly or through any name but a hidden state's and
        those `skipped`."""
        found: set[str] = set()
        pending, seen = list(trees), {*self.roles.priors, *self.hidden, *skipped}
        while pending:
            tree = pending.pop()
            found.update(c for x in walk(tree) if (p := patterns_of(x)) for c in self.matching(p))
            for name, _, _ in self.references(tree):
                found.update([self.columns[name]] if name in self.columns else [])
                if name not in seen:
                    seen.add(name)
                    pending += [line.right for line in self.lines_of(name)]
        return found

    def in_order(self) -> list[list[str]]:
        """The declared names, each after those that it uses. Names that use each other's earlier
        rows are together, in the order in which one step gives them."""
        uses = self._uses
        needs = {name: [used for used, _ in found] for name, found in uses.items()}
        leaders = {name: name for name in needs}
        reach = {name: _reachable(name, needs) for name in self.roles.recursions}
        for name in self.roles.recursions:
            if leaders[name] == name and name in reach[name]:
                around = [one for one in reach[name] if name in _reachable(one, needs)]
                leaders |= dict.fromkeys(around, name)
        together: dict[str, list[str]] = {}
        now = {
            name: [x for x, is_earlier in found if not (is_earlier and self._recurs(x, leaders))]
            for name, found in uses.items()
        }
        for name in self._sorted(now):
            together.setdefault(leaders[name], []).append(name)
        outer = {
            leader: [leaders[x] for one in members for x in needs[one] if leaders[x] != leader]
            for leader, members in together.items()
        }
        return [together[leader] for leader in self._sorted(outer)]

    def _recurs(self, name: str, leaders: Mapping[str, str]) -> bool:
        return leaders[name] in self.roles.recursions and name not in self.roles.priors

    def _sorted(self, needs: Mapping[str, list[str]]) -> list[str]:
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = error.args[1][::-1]
        hint = " A recursion reads earlier rows, as in x[t-1]." * bool(self.roles.recursions)
        self.source.refuse(
            f"these depend on each other in a circle: {first_few(circle, 12).replace(', ', ' -> ')}"
            f".{hint}",
            self.roles.declared[circle[0]].left,
        )


def _reachable(start: str, needs: Mapping[str, list[str]]) -> dict[str, None]:
    found: dict[str, None] = {}
    pending = list(needs[start])
    while pending:
        if (name := pending.pop()) not in found:
            found[name] = None
            pending += needs[name]
    return found
