"""Rewrites that keep a formula's meaning and save its digits, and those that native code needs."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import numpy as np

from smcrun.model import graph
from smcrun.model.evaluate import constant
from smcrun.model.graph import ONE, ZERO, Node, apply, as_node, reduced, spread, where
from smcrun.model.operations import OPERATIONS
from smcrun.model.solutions import gathered_into_solves

Term = tuple[Node, Node]
"""A factor with one element, and what it multiplies."""

# Each of these gives one minus itself at the negated argument, and has a logarithm of its own.
_LOGS_OF_LINKS: dict[str, Callable[[Node], Node]] = {
    "logistic": lambda x: -apply("softplus", -x),
    "normal_cdf": lambda x: apply("log_normal_cdf", x),
}
# The attribute of a sum whose rounding matters only absolutely, as a log density's does.
LOOSE = "loose"


def stable(roots: Sequence[Node]) -> list[Node]:
    """With forms that neither overflow nor cancel, such as softplus for `log(1 + exp(x))`."""
    return graph.rewritten(roots, _stable, lambda x: not x.is_constant)


def _stable(node: Node) -> Node:
    if node.is_constant:
        is_literal = node.op == "number" or node.length != 1 or node.axis is not None
        return node if is_literal else as_node(constant(node)[0])
    new = _RULES[node.op](*node.operands) if node.op in _RULES else None
    return node if new is None else new


def _remade(op: str, *operands: Node) -> Node:
    return _stable(apply(op, *operands))


def _beside_one(node: Node) -> Node | None:
    """x, if the node is 1 + x."""
    if node.op == "add" and ONE in node.operands:
        return node.operands[node.operands[0] is ONE]
    return -node.operands[1] if node.op == "subtract" and node.operands[0] is ONE else None


def _log(x: Node) -> Node | None:
    if x.op == "exp":
        return x.operands[0]
    if x.op in _LOGS_OF_LINKS:
        return _LOGS_OF_LINKS[x.op](x.operands[0])
    if x.op == "sqrt":
        return 0.5 * _remade("log", x.operands[0])
    if x.op == "erfc":
        return apply("log_normal_cdf", -np.sqrt(2) * x.operands[0]) + np.log(2)
    if x.op == "negative" and x.operands[0].op == "expm1":
        return apply("log1m_exp", x.operands[0].operands[0])
    if (rest := _beside_one(x)) is not None:
        return _remade("log1p", rest)
    if x.op == "add" and all(one.op == "exp" for one in x.operands):
        return apply("logaddexp", *(one.operands[0] for one in x.operands))
    if x.op == "divide" and x.operands[1].op == "add" and x.operands[0] in x.operands[1].operands:
        part, whole = x.operands
        return -_remade("log1p", whole.operands[whole.operands[0] is part] / part)
    if x.op == "multiply" and any(one.op == "exp" for one in x.operands):
        return _remade("log", x.operands[0]) + _remade("log", x.operands[1])
    return None


def _log1p(x: Node) -> Node | None:
    if x.op == "exp":
        return apply("softplus", x.operands[0])
    if x.op == "negative" and x.operands[0].op == "exp":
        return apply("log1m_exp", x.operands[0].operands[0])
    if x.op == "negative" and x.operands[0].op in _LOGS_OF_LINKS:
        return _LOGS_OF_LINKS[x.operands[0].op](-x.operands[0].operands[0])
    return None


def _subtract(a: Node, b: Node) -> Node | None:
    if a is ONE and b.op in _LOGS_OF_LINKS:
        return apply(b.op, -b.operands[0])
    if a is ONE and b.op == "erf":
        return apply("erfc", b.operands[0])
    if a is ONE and b.op == "exp":
        return -apply("expm1", b.operands[0])
    if b is ONE and a.op == "exp":
        return apply("expm1", a.operands[0])
    return _paired_gammas(a, b) if b.op == "lgamma" else None


def _paired_gammas(total: Node, subtracted: Node) -> Node | None:
    """`lgamma(r + y) + ... - lgamma(r)`, which has no digit left when r is huge."""
    (start,) = subtracted.operands
    others: list[Node] = []
    while True:
        is_link = total.op in ("add", "subtract")
        last = total.operands[1] if is_link else total
        inner = last.operands[0] if last.op == "lgamma" and total.op != "subtract" else ZERO
        if inner.op == "add" and start in inner.operands:
            rising = apply("log_rising", start, inner.operands[inner.operands[0] is start])
            result = total.operands[0] + rising if is_link else rising
            return reduce(lambda x, link: apply(link.op, x, link.operands[1]), others[::-1], result)
        if not is_link:
            return None
        others.append(total)
        total = total.operands[0]


def _divide(a: Node, b: Node) -> Node | None:
    rest = _beside_one(b)
    if rest is None or rest.op != "exp":
        return None
    if a is rest:
        return apply("logistic", rest.operands[0])
    return a * apply("logistic", -rest.operands[0])


def _power(base: Node, exponent: Node) -> Node | None:
    return graph.square(base) if exponent is as_node(2) else None


def _where(condition: Node, a: Node, b: Node) -> Node | None:
    """One costly function of a chosen argument, where the data do the choosing."""
    if a is b:
        return a
    if not condition.is_constant:
        return None
    if constant(condition).all() or not constant(condition).any():
        return a if constant(condition).all() else b
    if a.op == b.op and a.op in ("negative", "softplus", "log_normal_cdf", "log"):
        return apply(a.op, _stable(where(condition, a.operands[0], b.operands[0])))
    if a is -b or b is -a:
        return where(condition, 1, -1) * a if b.op == "negative" else where(condition, -1, 1) * b
    return None


def _and(a: Node, b: Node) -> Node | None:
    for known, other in ((a, b), (b, a)):
        if known.is_constant and graph.is_condition(other) and constant(known).all():
            return other
    return None


_RULES: dict[str, Callable[..., Node | None]] = {
    "log": _log,
    "log1p": _log1p,
    "subtract": _subtract,
    "divide": _divide,
    "power": _power,
    "where": _where,
    "and": _and,
}


def terms(node: Node) -> list[Term]:
    """The node as a sum of vectors and single numbers, each times a factor with one element."""
    found, pending = [], [(ONE, node)]
    while pending:
        factor, part = pending.pop()
        short = [one.length == 1 for one in part.operands]
        if part.length == 1 or part.is_constant:
            found.append((factor, part))
        elif part.op in ("add", "subtract"):
            sign = factor if part.op == "add" else -factor
            pending += [(sign, part.operands[1]), (factor, part.operands[0])]
        elif part.op in ("negative", "spread"):
            pending.append((-factor if part.op == "negative" else factor, part.operands[0]))
        elif part.op == "multiply" and any(short):
            pending.append((factor * part.operands[short[1]], part.operands[short[0]]))
        else:
            found.append((factor, part))
    return found


def combined(parts: Sequence[Term]) -> Node:
    total = ZERO
    for factor, part in parts:
        total = total - part if factor is as_node(-1) else total + factor * part
    return total


def for_native(roots: Sequence[Node]) -> list[Node]:
    """In the operations that the emitter knows. What comes out cannot be differentiated."""
    done: dict[Node, Node] = {}

    def lowered(node: Node) -> Node:
        if node.is_constant or node in done:
            return done.get(node, node)
        new = _expansion(node)
        done[node] = node if new is None else graph.rewritten([new], lowered, is_pending)[0]
        done.setdefault(done[node], done[node])
        return done[node]

    def is_pending(node: Node) -> bool:
        return not node.is_constant and node not in done

    return graph.rewritten(gathered_into_solves(roots), lowered, is_pending)


def _expansion(node: Node) -> Node | None:
    match node.op:
        case "cumsum":
            body = graph.carried(0, 1, node.length, node.axis) + node.operands[0]
            return graph.scan([body], node.attribute)[0] if node.length > 1 else node.operands[0]
        case "join":
            ends = np.cumsum([one.length for one in node.operands])
            pairs = [
                (part, graph.data(np.arange(end - part.length, end)))
                for part, end in zip(node.operands, ends, strict=True)
            ]
            return graph.make("scatter", [x for pair in pairs for x in pair], None, node.length)
        case "sum" if node.attribute == LOOSE:
            return _with_long_products(node.operands[0])
    expansion = OPERATIONS[node.op].expansion if node.op in OPERATIONS else None
    return expansion(*node.operands) if expansion else None


def _with_long_products(summand: Node) -> Node:
    """A sum of logarithms is the logarithm of a product, which is far cheaper."""
    logs, rest = [], []
    for factor, part in terms(summand):
        if part.length == 1 or part.is_constant or part.op not in _AS_FACTOR:
            rest.append((factor, part))
        else:
            (x,), is_near_one = part.operands, part.op == "log1p_of_share"
            logs.append(factor * reduced("sum_of_logs", _AS_FACTOR[part.op](x), is_near_one))
    if not logs:
        return reduced("sum", summand)
    others = [reduced("sum", spread(combined(rest), summand.length))] if rest else []
    return reduce(add, logs + others)


# log1p of any other number is left alone: a large factor may depend on its last digits.
_AS_FACTOR: dict[str, Callable[[Node], Node]] = {
    "log": lambda x: x,
    "log1p_of_share": lambda x: 1 + x,
}
