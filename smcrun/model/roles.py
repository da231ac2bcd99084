"""What each statement does: define, recur, draw a state, give a prior, observe or add."""

import ast
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from smcrun.model.statements import Statement
from smcrun.model.syntax import SourceText, mentions, name_of
from smcrun.support.errors import nearest

TOTAL = "log_likelihood"
_LEIBNIZ = re.compile(r"d(\w+) / d\w+")


@dataclass
class Recursion:
    """`starts` give its first rows, and `step` all the others. With `~` it is a hidden state."""

    starts: list[Statement] = field(default_factory=list)
    step: Statement | None = None

    @property
    def lines(self) -> list[Statement]:
        return [*self.starts, *([self.step] if self.step else [])]

    @property
    def is_random(self) -> bool:
        return any(line.sign == "~" for line in self.lines)


@dataclass
class DifferentialEquation:
    """A differential equation. `start` gives its value at the time `origin`."""

    left: ast.expr
    start: Statement | None = None
    rate: Statement | None = None
    origin: float = 0.0

    @property
    def lines(self) -> list[Statement]:
        return [one for one in (self.start, self.rate) if one]


def target(statement: Statement) -> tuple[str | None, ast.expr | None]:
    """The name on the left, and what it has in square brackets."""
    left = statement.left
    if isinstance(left, ast.Subscript) and isinstance(left.value, ast.Name):
        return left.value.id, left.slice
    return left.id if isinstance(left, ast.Name) else None, None


def is_flat(prior: Statement) -> bool:
    return isinstance(prior.right, ast.Name) and prior.right.id == "flat"


def _is_start(index: ast.expr | None) -> bool:
    return isinstance(index, ast.Constant | ast.Slice)


class Roles:
    """`listed` are the names under `parameters`, and `find` gives the column that a name means.

    `declared` has the statement that gives each name its meaning, and `groups` the column in the
    brackets of those that have one value for each label. `result` is a last, bare formula.
    """

    def __init__(
        self,
        source: SourceText,
        statements: list[Statement],
        listed: Collection[str],
        columns: Collection[str],
        find: Callable[[str], str | None],
    ) -> None:
        self.source, self._listed, self._columns, self._find = source, listed, columns, find
        self.declared: dict[str, Statement] = {}
        self.definitions: dict[str, Statement] = {}
        self.recursions: dict[str, Recursion] = {}
        self.equations: dict[str, DifferentialEquation] = {}
        self.priors: dict[str, Statement] = {}
        self.groups: dict[str, str] = {}
        self.observations: list[Statement] = []
        self.additions: list[Statement] = []
        self.result = statements[-1] if not statements[-1].sign else None
        self.spelled = {
            x for one in statements for x, _ in mentions(one.left) + mentions(one.right)
        }
        self._started = {name for name, index in map(target, statements) if _is_start(index)}
        # A statement that stands alone observes, however else it spells its column.
        self._observed = self.column if statements[1:] else find
        # Whether a `~` observes depends on what is defined.
        for statement in sorted(statements, key=lambda one: one.sign == "~"):
            self._place(statement)
        self._check_equations()
        for name, recursion in self.recursions.items():
            if not recursion.step and recursion.is_random:
                source.refuse(
                    f"a hidden state also needs its step, as in {name}[t] ~ normal({name}[t-1], s)."
                    f" Give a vector one prior, as in {name} ~ normal([0, 5], [1, 2])",
                    recursion.starts[0].left,
                )
            if not recursion.step:
                cause = f"a recursion also needs its step, as in {name}[t] = 0.9*{name}[t-1]"
                source.refuse(cause, recursion.starts[0].left)

    def column(self, name: str) -> str | None:
        """The column that a name means, unless the model spells that column otherwise."""
        found = self._find(name)
        return None if found != name and found in self.spelled else found

    def _place(self, statement: Statement) -> None:
        refuse, left = self.source.refuse, statement.left
        name, index = target(statement)
        if statement.sign == "'" or (statement.sign == "=" and _start_of(left)):
            self._place_equation(statement)
        elif statement.sign == "~":
            self._place_draw(statement, name, index)
        elif statement.sign == "+=":
            if name != TOTAL or index:
                refuse(f"only {TOTAL} can be added to, as in {TOTAL} += -k**2", left)
            self.additions.append(statement)
        elif statement.sign == "=":
            self._place_definition(statement, name, index)
        elif statement is not self.result:
            refuse(
                "this is no statement. Write `name = formula` or `column ~ distribution`, and "
                "open a bracket to continue a line",
                statement.span,
            )

    def _place_equation(self, statement: Statement) -> None:
        refuse, left = self.source.refuse, statement.left
        name, origin = _start_of(left) or (left.id if isinstance(left, ast.Name) else None, None)
        if name is None or (origin is None) != (statement.sign == "'"):
            refuse("write an equation for one name, as in x(0) = 1 and x' = -k*x", left)
        self._check_definable(name, left)
        equation = self.equations.get(name)
        if not equation or (equation.rate if origin is None else equation.start):
            self._declare(name, statement)
            equation = self.equations[name] = DifferentialEquation(left)
        if origin is None:
            equation.rate = statement
        else:
            equation.start, equation.origin = statement, origin

    def _check_equations(self) -> None:
        origins = [one.origin for one in self.equations.values() if one.start]
        for name, one in self.equations.items():
            if not one.start:
                self.source.refuse(f"this also needs its starting value: {name}(0) = ...", one.left)
            if not one.rate:
                self.source.refuse(f"this also needs its rate of change: {name}' = ...", one.left)
            if one.origin != origins[0]:
                self.source.refuse("all the equations must start at one time", one.start.left)

    def _check_definable(self, name: str, left: ast.expr) -> None:
        refuse = self.source.refuse
        if name == TOTAL:
            refuse(f"write {TOTAL} += ..., which adds to what the observations give", left)
        if name in self._listed:
            refuse(f"'{name}' is defined here and also listed under 'parameters'", left)
        if name in self._columns:
            refuse(
                f"'{name}' is a column, so it cannot be defined. Choose another name; to say how "
                "a column is distributed, use ~",
                left,
            )

    def _place_definition(
        self, statement: Statement, name: str | None, index: ast.expr | None
    ) -> None:
        if name is None:
            if rate := _LEIBNIZ.fullmatch(ast.unparse(statement.left)):
                self.source.refuse(f"write a rate of change as {rate[1]}' = ...", statement.left)
            self.source.refuse(
                "only a name can be defined, as in rate = exp(a + b*x)", statement.left
            )
        self._check_definable(name, statement.left)
        if index is not None and name in self._started:
            self._place_in_recursion(statement, name, index)
            return
        self._declare(name, statement)
        self._group(name, index, f"a recursion needs its start, as in {name}[0] = 0")
        self.definitions[name] = statement

    def _place_in_recursion(self, statement: Statement, name: str, index: ast.expr) -> None:
        if name not in self.recursions:
            self._declare(name, statement)
        recursion = self.recursions.setdefault(name, Recursion())
        if _is_start(index):
            recursion.starts.append(statement)
        elif recursion.step or not isinstance(index, ast.Name):
            cause = f"a recursion has one step, which is written {name}[t] {statement.sign} ..."
            self.source.refuse(cause, statement.left)
        else:
            recursion.step = statement

    def _is_state(self, name: str, index: ast.expr) -> bool:
        """Whether `name[index] ~` draws a state. It may also observe a recursion in columns."""
        if name not in self._started or name in self._listed or name in self.definitions:
            return False
        if name in self.recursions and isinstance(index, ast.Slice):
            return index.upper is not None
        if name in self.recursions:
            return _is_start(index) or not self.recursions[name].step
        return not self._observed(name)

    def _place_draw(self, statement: Statement, name: str | None, index: ast.expr | None) -> None:
        refuse, left = self.source.refuse, statement.left
        if name and index and self._is_state(name, index):
            self._place_in_recursion(statement, name, index)
            return
        is_data = name is None or name in self.definitions or name in self.recursions
        if name is None or is_data or (name not in self._listed and self._observed(name)):
            if any(ast.dump(one.left) == ast.dump(left) for one in self.observations):
                refuse("this is observed twice, so each row would count twice", left)
            if not is_data and name in self._started and isinstance(index, ast.Name):
                refuse(
                    f"'{name}' is a column, so it is no hidden state. Choose another name; for "
                    f"the column's own past, write {name}[1:] ~ normal(a*{name}[:-1], s)",
                    left,
                )
            self.observations.append(statement)
            return
        if name in self._columns:
            refuse(f"'{name}' is both a parameter and a column: rename the parameter", left)
        if name in self._started and name in self._listed:
            refuse(f"give a whole vector one prior, as in {name} ~ normal([0, 5], [1, 2])", left)
        if index and name in dict(mentions(statement.right)):
            refuse(f"a hidden state needs its start, as in {name}[0] ~ normal(0, 100)", left)
        self._declare(name, statement)
        self._group(name, index, "the brackets take a column of labels")
        self.priors[name] = statement

    def _declare(self, name: str, statement: Statement) -> None:
        if name in self.declared:
            first = self.source.of(self.declared[name].span)
            self.source.refuse(f"'{name}' is already given by: {first}", statement.left)
        self.declared[name] = statement

    def _group(self, name: str, index: ast.expr | None, otherwise: str) -> None:
        if index is None:
            return
        written = name_of(index)
        if written is None or (column := self._find(written)) is None:
            hint = nearest(written, self._columns) if written else ""
            self.source.refuse(f"this is no column, and {otherwise}.{hint}", index)
        self.groups[name] = column


def _start_of(left: ast.expr) -> tuple[str, float] | None:
    """The name and the time in `x(0)`."""
    match left:
        case ast.Call(func=ast.Name(id=name), args=[time], keywords=[]):
            is_negated = isinstance(time, ast.UnaryOp) and isinstance(time.op, ast.USub)
            match time.operand if isinstance(time, ast.UnaryOp) and is_negated else time:
                case ast.Constant(value=int() | float() as number):
                    return name, float(-number if is_negated else number)
    return None
