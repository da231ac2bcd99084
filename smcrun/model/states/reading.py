"""From the statements of a model with hidden states to its `StateSystem`.

The scope has read each formula for all the rows at once, with an input in the place of each state.
Here those graphs become the graphs of one step.
"""

import re
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from smcrun.model import graph
from smcrun.model.distributions.law import Law, Standard
from smcrun.model.evaluate import constant
from smcrun.model.graph import ONE, ROWS, ZERO, Node, where
from smcrun.model.laws import read_law, signature
from smcrun.model.observations import Observation
from smcrun.model.scope import PRIOR_ON_STATE, Scope
from smcrun.model.statements import Statement
from smcrun.model.states.gaps import require_known_in
from smcrun.model.states.system import Draw, Observed, StateSystem, Step, leaf
from smcrun.model.unknowns import Unknown
from smcrun.model.values import Misuse
from smcrun.support.arrays import Array

# A state is carried along for as many rows as a line looks back at it.
MAX_STATES = 400
_INDEXED = re.compile(r"^\s*(\w+)\s*\[([^\n#]*?)\]\s*(~|=(?!=))", re.MULTILINE)
_ONE_ROW = (
    "a filter knows a hidden state one row at a time, so it cannot be summed over the rows, "
    "sliced, listed or used as an index. A recursion can carry its earlier values along"
)

Current = Mapping[str, Node]
"""Each state in this row, as a node of the step."""


def drawn_states(text: str) -> set[str]:
    """From the text alone, since the choice of a method comes before the data are read."""
    lines: dict[str, list[tuple[str, str]]] = {}
    for name, index, sign in _INDEXED.findall(text):
        if not index.rstrip().endswith(":"):
            lines.setdefault(name, []).append((index.strip(), sign))
    return {
        name
        for name, found in lines.items()
        if found[1:]
        and sum(index.isidentifier() for index, _ in found) == 1
        and any(sign == "~" for _, sign in found)
    }


def stated_system(
    scope: Scope,
    observations: Sequence[Observation],
    additions: Sequence[Node],
    parameters: Mapping[str, Unknown],
) -> StateSystem:
    reader, roles = _Reader(scope), scope.names.roles
    for name, one in parameters.items():
        if one.law and any(map(reader.is_hidden, one.law.parts)):
            scope.source.refuse(PRIOR_ON_STATE, roles.priors[name].right)
    first, later = reader.step(is_first=True), reader.step(is_first=False)
    observed = [*map(reader.observed, roles.observations, observations)]
    observed += map(reader.added, roles.additions, additions)
    terms = [*additions, *(one.density for one in observations)]
    if not (roles.result or any(map(reader.is_hidden, terms))):
        cause = "no observation depends on a hidden state, so the data say nothing of it"
        scope.source.refuse(cause, roles.declared[reader.names[0]].left)
    reported = reader.reported()
    return StateSystem(
        tuple(f"{name}[t-{back}]" if back else name for name, back in reader.elements),
        Step(first[0], tuple(ZERO if back else first[1][name] for name, back in reader.elements)),
        Step(
            later[0],
            tuple(
                reader.element(name, back - 1) if back else later[1][name]
                for name, back in reader.elements
            ),
        ),
        tuple(observed),
        reader.positions == 0,
        reported,
        *(tuple(reader.meanings[kind]) for kind in ("parameter", "row", "varying")),
    )


class _Reader:
    """`names` are the states in the order in which one step gives them. `elements` are those of the
    state vector, each a name and how many rows back, and `meanings` the other leaves by kind."""

    def __init__(self, scope: Scope) -> None:
        self.scope, names = scope, scope.names
        self.names = [x for members in names.in_order() for x in members if x in names.hidden]
        self._inputs = {scope.defined[name]: name for name in self.names}
        self.elements: dict[tuple[str, int], Node] = {}
        self.meanings: dict[str, dict[Node, Node]] = {"parameter": {}, "row": {}, "varying": {}}
        declared = sorted(self.names, key=lambda name: names.roles.declared[name].span)
        self._current = {name: self.element(name, 0) for name in declared}
        self.positions = np.broadcast_to(constant(scope.data.position), len(scope.data.table))

    def is_hidden(self, node: Node) -> bool:
        return any(one in self._inputs for one in graph.ordered([node], lambda x: x.has_input))

    def element(self, name: str, back: int) -> Node:
        if len(self.elements) + back * ((name, back) not in self.elements) > MAX_STATES:
            raise Misuse(f"the states and their earlier rows may be {MAX_STATES} numbers in all")
        for steps in range(back + 1):
            self.elements.setdefault((name, steps), leaf("state", len(self.elements)))
        return self.elements[name, back]

    def lowered(self, root: Node, current: Current, back: int = 0) -> Node:
        """As a node of one step, `back` rows earlier."""
        new: dict[Node, Node] = {}
        for node in graph.ordered([root], _is_in_step):
            if _is_in_step(node):
                operands = [new[one] for one in node.operands]
                is_spread = node.op == "spread"
                new[node] = operands[0] if is_spread else graph.with_operands(node, operands)
            elif name := self._inputs.get(node):
                new[node] = self.element(name, back - 1) if back else current[name]
            elif not self.is_hidden(node):
                new[node] = self._leaf(graph.lag(node, back) if back and _is_long(node) else node)
            elif node.op == "lag":
                new[node] = self.lowered(node.operands[0], current, back + node.attribute)
            else:
                raise Misuse(_ONE_ROW)
        return new[root]

    def _leaf(self, node: Node) -> Node:
        if node.is_constant and not _is_long(node):
            return graph.as_node(constant(node)[0])
        kind = "row" if node.is_constant else "varying" if _is_long(node) else "parameter"
        return self.meanings[kind].setdefault(node, leaf(kind, len(self.meanings[kind])))

    def _where(self, rows: Array) -> Node:
        return ONE if rows.all() else self._leaf(graph.data(rows, ROWS))

    def step(self, is_first: bool) -> tuple[tuple[Draw, ...], Current]:
        scope, draws, current = self.scope, list[Draw](), dict[str, Node]()
        position = scope.data.position
        for name in self.names:
            *starts, last = scope.spans(scope.names.roles.recursions[name])
            lines = starts[:1] if is_first else [*(x for x in starts if x[0].stop > 1), last]
            for rows, line in reversed(lines):
                holds = position >= rows.start
                holds = holds if line is last[1] else holds & (position < rows.stop)
                used = (constant(holds) != 0) & ((self.positions == 0) == is_first)
                applies = self._leaf(holds) if lines[1:] else ONE
                value = self._line(line, rows, used, applies, current)
                if isinstance(value, Law):
                    draws.append(Draw(leaf("draw", len(draws)), value))
                    value = draws[-1].value
                current[name] = where(applies, value, current[name]) if name in current else value
        return tuple(draws), current

    def _line(
        self, line: Statement, rows: range, used: Array, applies: Node, current: Current
    ) -> Node | Law:
        """`used` marks the rows of the table in which this step takes its value from the line."""
        scope = self.scope

        def whole(node: Node) -> Node:
            node = scope.one_a_row(node, line, rows)
            require_known_in(node, used, scope.data)
            return node

        def argument(node: Node) -> Node:
            # In the rows of another line it may be NaN, which must not reach the filter.
            found = self.lowered(whole(node), current)
            return found if found.op == "number" else where(applies, found, 1)

        with scope.within(rows), scope.at(line.right):
            if line.sign == "=":
                return argument(scope.number(line.right))
            self._check_law(read_law(scope, line.right, adjusted=whole), used)
            return read_law(scope, line.right, adjusted=argument)

    def _check_law(self, law: Law, used: Array) -> None:
        if law.name in ("censored", "dirichlet"):
            raise Misuse(f"a hidden state cannot be {law.name}")
        table = self.scope.data.table
        # A state may stand still, as it does between two rows at the same time.
        valid = law.parts[1] >= 0 if law.name == "normal" else law.valid
        conditions = [x for x in graph.ordered([valid], lambda x: x.op == "and") if x.op != "and"]
        for part in law.parts:
            # Only products and sums are entered, since `where` may set a NaN aside.
            factors = graph.ordered([part], lambda x: x.op in ("add", "subtract", "multiply"))
            conditions += [graph.equal(x, x) for x in factors]
        for holds in conditions:
            if holds.is_constant and (fails := used & (constant(holds) == 0)).any():
                place = f"{table.place(int(fails.argmax()))}: " if holds.axis == ROWS else ""
                raise Misuse(f"{place}these arguments are impossible for {signature(law.name)}")

    def observed(self, line: Statement, one: Observation) -> Observed:
        if one.density.length != len(self.positions) or one.law.name == "hidden_markov":
            return self.added(line, one.density)
        # A censored observation takes an empty `upper` for no limit.
        if one.law.name != "censored":
            require_known_in(one.density, one.seen, self.scope.data)
        lowered = partial(self.lowered, current=self._current)
        with self.scope.at(line.right):
            density, seen = lowered(one.law.checked_log_density(one.value)), self._where(one.seen)
            if not isinstance(one.law, Standard):
                return Observed(density, seen, lowered(one.value))
            law = Standard(one.law.name, [lowered(part) for part in one.law.parts])
            return Observed(density, seen, lowered(one.value), law)

    def added(self, line: Statement, term: Node) -> Observed:
        """A term that belongs to no row counts in the first."""
        scope, rows = self.scope, len(self.positions)
        with scope.at(line.right):
            if (term.axis, term.length) != (ROWS, rows):
                whole, first = graph.reduced("sum", term), np.arange(rows) == 0
                require_known_in(whole, first, scope.data)
                return Observed(self.lowered(whole, self._current), self._where(first))
            columns = scope.names.columns_behind([line.right]) if line.sign == "+=" else ()
            lacking = np.any([np.zeros(rows), *map(scope.data.table.is_missing, columns)], axis=0)
            require_known_in(term, ~lacking, scope.data)
            return Observed(self.lowered(term, self._current), self._where(~lacking))

    def reported(self) -> dict[str, Node]:
        """The states, and the definitions that depend on them."""
        found = dict(self._current)
        for name, line in self.scope.names.roles.definitions.items():
            if isinstance(value := self.scope.defined[name], Node) and self.is_hidden(value):
                with self.scope.at(line.right):
                    found[name] = self.lowered(value, self._current)
        return {name: node for name, node in found.items() if not name.startswith("_")}


def _is_in_step(node: Node) -> bool:
    """What depends on the data alone is computed once, as a column."""
    return node.is_elementwise and not node.is_constant


def _is_long(node: Node) -> bool:
    return node.length > 1 or node.axis == ROWS
