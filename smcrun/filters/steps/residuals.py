"""What each observation says of the state, as a residual that is roughly standard normal.

A residual only shapes a proposal. A poor one costs precision, and never makes a filter wrong.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from smcrun.filters.steps.algebra import Algebra
from smcrun.filters.steps.noise import kinds_under
from smcrun.model.distributions.law import MINUS_INFINITY, Law
from smcrun.model.graph import ONE, Node, Operand, log, sqrt, where
from smcrun.model.states.system import Observed

# The degrees of freedom of a proposal whose tails cover those of the observation's density.
NORMAL, LIGHT, HEAVY = math.inf, 4, 2
_MOST_TERMS = 200


@dataclass(frozen=True)
class Residual:
    """With `NORMAL` tails, the density is exactly the normal's of `value`."""

    value: Node
    tails: float

    def only_if(self, condition: Node) -> "Residual":
        return replace(self, value=where(condition, self.value, 0))


def residuals(observations: Sequence[Observed], algebra: Algebra) -> list[Residual]:
    found = []
    for one in observations:
        if one.law is None or one.value is None or one.law.name not in _COMPARISONS:
            own = _of_density(algebra.regrouped([one.log_density])[0], algebra)
        else:
            own = _of_law(one.law, one.value, algebra)
        found += [residual.only_if(one.seen) for residual in own]
    return found


# The location and the observation on one scale, the sd between them, and the tails.
_Comparison = tuple[Node, Node, Operand, float]


def _counted(y: Node, mean: Node, extra: Operand = 0) -> _Comparison:
    return log(mean), log(y + 0.5), sqrt(1 / (y + 0.5) + extra), LIGHT


def _share(y: Node, n: Node, p: Node) -> _Comparison:
    hits, misses = y + 0.5, n - y + 0.5
    logit = p.operands[0] if p.op == "logistic" else log(p) - log(1 - p)
    return logit, log(hits / misses), sqrt(1 / hits + 1 / misses), LIGHT


_COMPARISONS: dict[str, Callable[..., _Comparison]] = {
    "normal": lambda y, mean, sd: (mean, y, sd, NORMAL),
    "lognormal": lambda y, meanlog, sdlog: (meanlog, log(y), sdlog, NORMAL),
    "student_t": lambda y, df, loc, scale: (loc, y, scale, HEAVY),
    "skew_normal": lambda y, loc, scale, shape: (loc, y, scale, LIGHT),
    "gev": lambda y, loc, scale, shape: (loc, y, scale, HEAVY),
    **dict.fromkeys(["cauchy", "laplace", "gumbel"], lambda y, loc, scale: (loc, y, scale, HEAVY)),
    "uniform": lambda y, low, high: (0.5 * (low + high), y, (high - low) / 3, LIGHT),
    "gamma": lambda y, shape, rate: (log(shape / rate), log(y), 1 / sqrt(shape), LIGHT),
    "weibull": lambda y, shape, scale: (log(scale), log(y), 1 / shape, LIGHT),
    "beta": lambda y, a, b: (log(a / b), log(y / (1 - y)), sqrt(1 / a + 1 / b), LIGHT),
    "poisson": _counted,
    "negative_binomial": lambda y, mean, size: _counted(y, mean, 1 / size),
    "binomial": _share,
}


def _of_law(law: Law, y: Node, algebra: Algebra) -> list[Residual]:
    location, observed, sd, tails = _COMPARISONS[law.name](y, *law.parts)
    # What tells only of a spread is never precise.
    (value,) = algebra.regrouped([(location - observed) / sd])
    return [Residual(value, tails)] if algebra.varies(location) else []


def _terms(density: Node, algebra: Algebra) -> list[tuple[Node, Node, Node]]:
    """Each term that depends on the state: when it counts, its shared factor, and the rest."""
    found: list[tuple[Node, Node, Node]] = []
    pending = [(ONE, ONE, density)]
    for when, outer, node in pending:
        shared, own = algebra.factors(node)
        factor, parts = outer * shared, own.operands
        if len(pending) > _MOST_TERMS:
            return []
        if own.op in ("add", "subtract"):
            pending += [(when, factor, parts[0])]
            pending += [(when, factor if own.op == "add" else -factor, parts[1])]
        elif own.op == "where" and not algebra.varies(parts[0]):
            pending += [(when & parts[0], factor, parts[1]), (when & ~parts[0], factor, parts[2])]
        elif own.op == "where" and parts[2] is MINUS_INFINITY:
            pending += [(when, factor, parts[1]), (when, ONE, parts[0])]
        elif own is not ONE:
            found.append((when, factor, own))
    return found


def _root(node: Node) -> Node | None:
    """What a node is the square of."""
    parts = node.operands
    if node.op == "square" or (node.op == "multiply" and parts[0] is parts[1]):
        return parts[0]
    above = _root(parts[0]) if node.op == "divide" else None
    return None if above is None else above / sqrt(parts[1])


def _compares(node: Node) -> bool:
    """Whether it has a factor that is a difference between the state and the data."""
    if node.op in ("multiply", "divide"):
        return any(map(_compares, node.operands))
    return node.op in ("add", "subtract") and {"row", "state"} <= kinds_under([node])[node]


def _of_term(factor: Node, own: Node, algebra: Algebra) -> Residual | None:
    """The term of a normal, Student or Laplace density."""
    if own.op == "abs":
        root, scale, tails = own.operands[0], factor, float(HEAVY)
    else:
        is_student = own.op == "log1p"
        inner, squared = algebra.factors(own.operands[0]) if is_student else (ONE, own)
        if (found := _root(squared)) is None:
            return None
        root, scale, tails = found, sqrt(-2 * factor * inner), HEAVY if is_student else NORMAL
    return Residual(scale * root, tails) if _compares(root) else None


def _of_density(density: Node, algebra: Algebra) -> list[Residual]:
    """From the terms of the formula itself, as for a Python class."""
    terms, found = _terms(density, algebra), []
    for when, factor, own in terms:
        if residual := _of_term(factor, own, algebra):
            found.append(residual.only_if(when))
    if len(found) < len(terms):
        found = [replace(one, tails=min(one.tails, LIGHT)) for one in found]
    for when, factor, own in terms:
        if (count := _count_beside(own, terms, algebra)) is not None:
            location, observed, sd, tails = _counted(count, -factor * own)
            found.append(Residual((location - observed) / sd, tails).only_if(when))
    return found


def _count_beside(
    mean: Node, terms: Sequence[tuple[Node, Node, Node]], algebra: Algebra
) -> Node | None:
    """y, if the terms hold the `y * log(mean)` of a Poisson density, but for a shared factor."""
    if mean.op == "exp":
        inner = [(factor, own) for _, factor, own in _terms(mean.operands[0], algebra)][:1]
    else:
        inner = [(ONE, own) for _, _, own in terms if own.op == "log"]
        inner = [pair for pair in inner if algebra.factors(pair[1].operands[0])[1] is mean]
    for scale, wanted in inner:
        for _, factor, own in terms:
            if own is wanted and "row" in kinds_under([factor])[factor]:
                return factor / scale
    return None
