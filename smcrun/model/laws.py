"""From the tree of a distribution, such as `truncated(normal(mu, 2), low=0)`, to its law."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from smcrun.model.distributions import DISTRIBUTIONS, FAMILIES
from smcrun.model.distributions.categories import Categorical, Dirichlet, OrderedLogistic
from smcrun.model.distributions.law import INFINITY, MINUS_INFINITY, Law, Standard
from smcrun.model.distributions.markov import HiddenMarkov
from smcrun.model.distributions.record import NOT_NEGATIVE, PROBABILITY, Domain
from smcrun.model.distributions.wrappers import Censored, Mixture, Truncated, ZeroInflated
from smcrun.model.evaluate import constant
from smcrun.model.formulas import Formulas
from smcrun.model.graph import ZERO, Node
from smcrun.model.syntax import SourceText
from smcrun.model.values import Misuse, Text, Value, real
from smcrun.support.errors import nearest

# These describe a whole column or a whole vector, and so cannot stand inside another law.
_OUTERMOST = ("censored", "hidden_markov", "dirichlet")
_OTHER_NAMES = {
    "gaussian": "normal",
    "t": "student_t",
    "nbinom": "negative_binomial",
    "double_exponential": "laplace",
}


def signature(name: str) -> str:
    return f"{name}({', '.join(DISTRIBUTIONS[name])})"


def arguments_of(source: SourceText, tree: ast.expr) -> tuple[str, dict[str, ast.expr]]:
    """The distribution's name, and its arguments by theirs."""
    if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)):
        source.refuse(f"'{source.of(tree)}' is not a distribution, such as normal(0, 5)", tree)
    name = tree.func.id
    if name == "flat":
        source.refuse("write flat with no brackets, and only as a prior", tree)
    if name not in DISTRIBUTIONS:
        hint = nearest(_OTHER_NAMES.get(name.casefold(), name), DISTRIBUTIONS)
        source.refuse(f"there is no distribution '{name}'.{hint}", tree.func)
    wanted = [one.removesuffix("=") for one in DISTRIBUTIONS[name]]
    given = dict(zip(wanted, tree.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in tree.keywords}
    needed = {one for one in DISTRIBUTIONS[name] if not one.endswith("=")}
    is_repeated = len(given) != len(tree.args) + len(tree.keywords)
    if is_repeated or not needed <= set(given) <= set(wanted):
        source.refuse(f"this should be written {signature(name)}", tree)
    return name, given


def read_law(
    formulas: Formulas,
    tree: ast.expr,
    is_first: Node | None = None,
    adjusted: Callable[[Node], Node] = lambda node: node,
) -> Law:
    """For an observation, `is_first` marks the first row of each series. Each argument is passed
    through `adjusted`."""
    name, given = arguments_of(formulas.source, tree)

    def inner(part: ast.expr) -> Law:
        if not isinstance(part, ast.Call):
            formulas.source.refuse(f"this must be a distribution: write {signature(name)}", part)
        law = read_law(formulas, part, is_first, adjusted)
        if law.name in _OUTERMOST and (name, law.name) != ("hidden_markov", "censored"):
            formulas.source.refuse(f"{law.name} cannot stand inside {name}", part)
        return law

    def number(argument: str, default: Node = ZERO) -> Node:
        if argument not in given:
            return default
        with formulas.at(given[argument]):
            return adjusted(formulas.number(given[argument]))

    def condition(argument: str) -> Node:
        """A limit in its place would censor every row."""
        node = number(argument)
        if node.is_constant and not np.isin(np.nan_to_num(constant(node)), (0, 1)).all():
            formulas.source.refuse(
                f"this must be a condition on the row, as in {argument}=(y == limit)",
                given[argument],
            )
        return node

    def numbers(argument: str) -> list[Node]:
        return [adjusted(real(one)) for one in formulas.items(given[argument])]

    with formulas.at(tree):
        levels = tuple(map(_level, formulas.items(given["levels"]))) if "levels" in given else None
        match name:
            case "categorical":
                return Categorical(numbers("p"), levels)
            case "ordered_logistic":
                return OrderedLogistic(number("score"), numbers("cuts"), levels)
            case "dirichlet":
                return Dirichlet(number("a"))
            case "truncated" | "censored" if len(given) == 1:
                raise Misuse(f"this says nothing of where. Write {signature(name)}")
            case "truncated":
                ends = number("low", MINUS_INFINITY), number("high", INFINITY)
                return Truncated(inner(given["dist"]), *ends)
            case "censored":
                upper = number("upper") if "upper" in given else None
                return Censored(inner(given["dist"]), condition("right"), condition("left"), upper)
            case "zero_inflated":
                inflated = inner(given["dist"])
                return ZeroInflated(number("p"), inflated)
            case "mixture":
                return Mixture(numbers("weights"), formulas.listed(given["dists"], inner))
            case "hidden_markov" if is_first is None:
                raise Misuse("hidden_markov describes a column, so it is no prior")
            case "hidden_markov":
                assert is_first is not None
                rows = [formulas.entries(row, tree) for row in formulas.items(given["transitions"])]
                return HiddenMarkov(
                    [[real(one) for one in row] for row in rows],
                    formulas.listed(given["dists"], inner),
                    numbers("initial") if "initial" in given else None,
                    is_first,
                )
        return Standard(name, [number(argument) for argument in FAMILIES[name].arguments])


def _level(value: Value) -> Any:
    if isinstance(value, Text) and value.literal is not None:
        return value.literal
    if isinstance(value, Node) and value.is_constant and value.length == 1:
        return float(constant(value)[0])
    raise Misuse("each of `levels` must be a number, or a word in quotes")


def implied_domains(source: SourceText, tree: ast.expr) -> Iterator[tuple[str, Domain]]:
    """Each name that stands alone as an argument, with that argument's domain."""
    name, given = arguments_of(source, tree)
    for argument, part in given.items():
        entries = part.elts if isinstance(part, ast.List) else []
        if argument in ("dist", "dists"):
            laws = [part.elt] if isinstance(part, ast.ListComp) else entries
            for one in [part] if argument == "dist" else laws:
                yield from implied_domains(source, one) if isinstance(one, ast.Call) else ()
        elif isinstance(part, ast.Name) and name in FAMILIES:
            yield part.id, FAMILIES[name].arguments[argument]
        elif isinstance(part, ast.Name) and name == "zero_inflated":
            yield part.id, PROBABILITY
        elif argument in ("p", "weights", "initial"):
            yield from _weights(part)
        elif argument == "transitions":
            for row in entries:
                yield from _weights(row)


def _weights(tree: ast.expr) -> Iterator[tuple[str, Domain]]:
    entries = tree.elts if isinstance(tree, ast.List) else []
    has_rest = any(isinstance(x, ast.BinOp) and isinstance(x.op, ast.Sub) for x in entries)
    for entry in entries:
        if isinstance(entry, ast.Name):
            yield entry.id, PROBABILITY if has_rest else NOT_NEGATIVE
