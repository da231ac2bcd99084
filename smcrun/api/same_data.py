"""Whether two runs model the same observations, and which of their rows match."""

import ast

import numpy as np

from smcrun.data.cells import fold
from smcrun.data.store import row_digests
from smcrun.data.table import Table
from smcrun.model.roles import Roles
from smcrun.model.statements import statements
from smcrun.model.syntax import SourceText, name_of
from smcrun.results.stored import StoredRun
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, Notice


def check_same_data(first: StoredRun, second: StoredRun) -> list[Notice]:
    def refuse(cause: str) -> InputError:
        return InputError(f"{first.folder} and {second.folder} are on different data: {cause}.")

    one, other = first.data(), second.data()
    if one is None and other is None:
        message = "Neither run read a table, so nothing confirms that they model the same data."
        return [Notice("data_unchecked", message)]
    if one is None or other is None:
        raise refuse("only one of them read a table")
    if len(one) != len(other):
        raise refuse(
            f"they have {len(one):,} and {len(other):,} rows. If empty cells cost one model some "
            "rows, remove those rows from the file and fit both again"
        )
    responses = _responses(first, one), _responses(second, other)
    if all(responses) and responses[0] != responses[1]:
        raise refuse(f"one models {responses[0]} and the other {responses[1]}")
    if _plain(frequencies(first)) != _plain(frequencies(second)):
        raise refuse("their rows count by different weights")
    digests = _digests(one, other)
    if not digests or not np.array_equal(np.sort(digests[0]), np.sort(digests[1])):
        raise refuse("the columns that both use differ" if digests else "they share no column")
    return []


def matching_lines(one: Table, other: Table) -> tuple[Array, Array] | None:
    """Each table's lines, in orders in which the rows are the same. None if the files are in
    different orders, and the columns that both use do not tell the rows apart."""
    tables, digests = (one, other), _digests(one, other)
    first, second = (np.argsort(table.lines, kind="stable") for table in tables)
    if not np.array_equal(digests[0][first], digests[1][second]):
        distinct = len(np.unique(digests[0]))
        if all(len(np.unique(row_digests(table))) > distinct for table in tables):
            return None
        first, second = map(np.argsort, digests)
    return one.lines[first], other.lines[second]


def frequencies(run: StoredRun) -> str:
    """What says how many times each row counts. A curve's weights only describe its noise."""
    problem = run.source().content["problem"]
    return "" if problem["kind"] in ("curve", "python") else problem.get("weights") or ""


def _digests(one: Table, other: Table) -> list[Array]:
    shared = [name for name in one.columns if other.find(name)]
    return [row_digests(table.select(shared)) for table in (one, other) if shared]


def _responses(run: StoredRun, table: Table) -> str:
    config = run.source().content
    problem = config["problem"]
    if problem["kind"] not in ("model", "likelihood"):
        return _plain(problem.get("response") or problem.get("prices") or problem.get("returns"))
    source = SourceText(problem["model"], ("problem", "model"))
    lines = statements(source, table.find)
    roles = Roles(source, lines, config.get("parameters") or (), table.columns, table.find)

    def spelled(tree: ast.expr) -> str:
        if definition := roles.definitions.get(name_of(tree) or ""):
            return spelled(definition.right)
        return _plain(name_of(tree) or source.of(tree))

    return " and ".join(sorted(spelled(one.left) for one in roles.observations))


def _plain(formula: str | None) -> str:
    text = (formula or "").strip()
    bare = text.removeprefix("col(").removesuffix(")") if text.startswith("col(") else text
    return fold(bare.strip("\"' ")).replace(" ", "")
