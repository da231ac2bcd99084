"""Finds out from its graph whether a state-space model is linear and normal, and its matrices."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from smcrun.model import graph
from smcrun.model.distributions.law import every
from smcrun.model.graph import ONE, ZERO, Node, apply, as_node, log, square, where
from smcrun.model.states.system import Observed, StateSystem, Step


class NotLinearNormal(Exception):
    """Its text ends the sentence "It needs a particle filter, because ..."."""


def is_zero(node: Node) -> bool:
    return node.op == "number" and node.attribute == 0


def times(a: Node, b: Node) -> Node:
    """A product in which a literal zero stays one, so that matrices stay sparse."""
    if is_zero(a) or is_zero(b):
        return ZERO
    return -b if a is as_node(-1) else -a if b is as_node(-1) else a * b


@dataclass(frozen=True)
class Affine:
    """`offset` plus each leaf in `slopes` times its slope. Neither depends on those leaves."""

    offset: Node = ZERO
    slopes: Mapping[Node, Node] = field(default_factory=dict)

    def mapped(self, change: Callable[..., Node], *others: "Affine") -> "Affine":
        """With `change` applied to each coefficient, and to those of the others beside it."""
        forms = (self, *others)
        leaves = dict.fromkeys(leaf for form in forms for leaf in form.slopes)
        slopes = {x: change(*(form.slopes.get(x, ZERO) for form in forms)) for x in leaves}
        offset = change(*(form.offset for form in forms))
        return Affine(offset, {x: slope for x, slope in slopes.items() if not is_zero(slope)})

    def row(self, leaves: Sequence[Node]) -> list[Node]:
        return [self.slopes.get(leaf, ZERO) for leaf in leaves]


def affine(
    node: Node, leaves: Collection[Node], known: Mapping[Node, Affine] | None = None
) -> Affine | None:
    """The node as a linear function of `leaves`, if it is one. `known` has others that are."""
    forms = {leaf: Affine(ZERO, {leaf: ONE}) for leaf in leaves} | dict(known or {})
    for one in graph.ordered([node], lambda x: x.has_input):
        if one in forms or not any(operand in forms for operand in one.operands):
            continue
        if (form := _through(one.op, [forms.get(x) or Affine(x) for x in one.operands])) is None:
            return None
        forms[one] = form
    return forms.get(node) or Affine(node)


def _through(op: str, operands: Sequence[Affine]) -> Affine | None:
    first, last = operands[0], operands[-1]
    match op:
        case "add" | "subtract" | "negative":
            return first.mapped(lambda *parts: apply(op, *parts), *operands[1:])
        case "multiply" if not (first.slopes and last.slopes):
            form, factor = (first, last) if first.slopes else (last, first)
            return form.mapped(lambda x: times(x, factor.offset))
        case "divide" if not last.slopes:
            return first.mapped(lambda x: x if is_zero(x) else x / last.offset)
        case "where" if not first.slopes:
            return operands[1].mapped(lambda a, b: a if a is b else where(first.offset, a, b), last)
    if any(form.slopes for form in operands):
        return None
    return Affine(apply(op, *(form.offset for form in operands)))


@dataclass(frozen=True)
class NormalTerm:
    """Where `seen` holds, `residual` is normal about zero with this variance."""

    residual: Affine
    variance: Node
    seen: Node


def normal_terms(
    observed: Observed, leaves: Collection[Node]
) -> tuple[list[NormalTerm], Node] | None:
    """An observation's log density as normal terms that are linear in `leaves`, and a rest that is
    free of them and is zero in a row that is not seen. None if it is not of that form."""
    law, value, seen = observed.law, observed.value, observed.seen
    if law and value is not None and law.name in ("normal", "lognormal"):
        mean, sd = law.parts
        is_log = law.name == "lognormal"
        residual = affine((log(value) if is_log else value) - mean, leaves)
        if residual is None or _depends(sd, leaves):
            return None
        rest = where(_is_sd(sd), -log(value) if is_log else ZERO, -math.inf)
        return [NormalTerm(residual, _variance(sd), seen)], where(seen, rest, 0.0)
    if (found := _quadratic(observed.log_density, leaves)) is None:
        return None
    rest, terms = found.rest, []
    for one in found.squares:
        if (residual := affine(one.base, leaves)) is None:
            return None
        variance = one.below / (-2 * one.above)
        counts = one.counts & apply("not_equal", one.above, 0)
        terms.append(NormalTerm(residual, variance, seen & counts))
        rest += where(counts, 0.5 * log(2 * math.pi * variance), 0.0)
    return terms, where(seen, rest, 0.0)


def _depends(node: Node, leaves: Collection[Node]) -> bool:
    return not set(leaves).isdisjoint(graph.ordered([node], lambda x: x.has_input))


def _variance(sd: Node) -> Node:
    """With each root undone, since its slope is infinite where a step has no length."""
    if sd.op == "where":
        return where(sd.operands[0], *map(_variance, sd.operands[1:]))
    if sd.op in ("multiply", "divide"):
        return apply(sd.op, *map(_variance, sd.operands))
    return sd.operands[0] if sd.op == "sqrt" else square(sd)


def _is_sd(sd: Node) -> Node:
    """Zero will do, since other noise may remain. A maximum is often there."""
    return (sd.operands[0] if sd.op == "sqrt" else sd) >= 0


@dataclass(frozen=True)
class _Scaled:
    """`base * above / below`, or in a sum of squares `base**2 * above / below` where it `counts`.

    The two factors stay apart, so that a variance is never the reciprocal of a reciprocal.
    """

    base: Node
    above: Node = ONE
    below: Node = ONE
    counts: Node = ONE


@dataclass(frozen=True)
class _Quadratic:
    rest: Node
    squares: tuple[_Scaled, ...] = ()

    def scaled(self, above: Node, below: Node = ONE) -> "_Quadratic":
        squares = (replace(x, above=x.above * above, below=x.below * below) for x in self.squares)
        return _Quadratic(ZERO if is_zero(self.rest) else self.rest * above / below, tuple(squares))

    def only_if(self, condition: Node) -> tuple[_Scaled, ...]:
        holds = condition if graph.is_condition(condition) else apply("not_equal", condition, 0)
        return tuple(replace(one, counts=one.counts & holds) for one in self.squares)


def _quadratic(density: Node, leaves: Collection[Node]) -> _Quadratic | None:
    """As a sum of squares and a rest, in whichever way a normal log density was written out."""
    forms: dict[Node, _Quadratic | None] = dict.fromkeys(leaves)

    def factored(node: Node) -> _Scaled:
        above, below = ONE, ONE
        while True:
            free = [one for one in node.operands if one not in forms]
            if node.op == "negative":
                above = -above
            elif node.op == "multiply" and free:
                above *= free[0]
            elif node.op == "divide" and node.operands[1] in free:
                below *= free[0]
            else:
                return _Scaled(node, above, below)
            node = next(one for one in node.operands if one in forms)

    def form_of(node: Node) -> _Quadratic | None:
        return forms[node] if node in forms else _Quadratic(node)

    def read(node: Node) -> _Quadratic | None:
        first, last, own = node.operands[0], node.operands[-1], factored(node)
        if own.base is not node:
            return (inner := forms[own.base]) and inner.scaled(own.above, own.below)
        if node.op in ("square", "multiply") or (node.op == "power" and last is as_node(2)):
            a, b = factored(first), factored(last if node.op == "multiply" else first)
            product = _Scaled(a.base, a.above * b.above, a.below * b.below)
            return _Quadratic(ZERO, (product,)) if a.base is b.base else None
        if node.op == "log" and (own := factored(first)).base.op == "exp":
            inner = forms[own.base.operands[0]]
            return inner and replace(inner, rest=inner.rest + log(own.above / own.below))
        if node.op not in ("add", "subtract", "where") or (node.op == "where" and first in forms):
            return None
        left, right = form_of(node.operands[-2]), form_of(last)
        if left is None or right is None:
            return None
        if node.op == "where":
            squares = left.only_if(first) + right.only_if(~first)
            return _Quadratic(where(first, left.rest, right.rest), squares)
        right = right if node.op == "add" else right.scaled(-ONE)
        return _Quadratic(left.rest + right.rest, left.squares + right.squares)

    for node in graph.ordered([density], lambda x: x.has_input):
        if any(operand in forms for operand in node.operands):
            forms[node] = read(node)
    return form_of(density)


@dataclass(frozen=True)
class LinearStep:
    """Each new state is linear in the old ones and in independent normal noises about zero, whose
    leaves are the keys of `variances`. `valid` says that those make sense."""

    states: list[Affine]
    variances: dict[Node, Node]
    valid: Node


@dataclass(frozen=True)
class LinearSystem:
    """`rest` is the part of a row's log density that no state affects."""

    system: StateSystem
    first: LinearStep
    later: LinearStep
    terms: list[NormalTerm]
    rest: Node


def linear_system(system: StateSystem) -> LinearSystem:
    """Raises `NotLinearNormal`."""
    first, later = (_linear_step(system, step) for step in (system.first, system.later))
    terms, rest = list[NormalTerm](), ZERO
    for observed in system.observations:
        if (found := normal_terms(observed, system.states)) is None:
            law = observed.law
            raise NotLinearNormal(
                f"an observation is {law.name}"
                if law and law.name not in ("normal", "lognormal")
                else "an observation is not normal with a mean that is linear in the states and an "
                "sd that is free of them"
            )
        terms, rest = terms + found[0], rest + found[1]
    return LinearSystem(system, first, later, terms, rest)


def _linear_step(system: StateSystem, step: Step) -> LinearStep:
    drawn: dict[Node, Affine] = {}
    variances, valid = {}, []

    def linear(node: Node) -> Affine:
        if (form := affine(node, system.states, drawn)) is None:
            raise NotLinearNormal("a state's step is not linear in the states")
        return form

    for draw in step.draws:
        if draw.law.name != "normal":
            raise NotLinearNormal(f"a state's noise is {draw.law.name}")
        mean, sd = linear(draw.law.parts[0]), draw.law.parts[1]
        if _depends(sd, [*system.states, *drawn]):
            raise NotLinearNormal("a state's sd depends on the states")
        drawn[draw.value] = Affine(mean.offset, {**mean.slopes, draw.value: ONE})
        variances[draw.value] = _variance(sd)
        valid.append(_is_sd(sd))
    return LinearStep([linear(state) for state in step.states], variances, every(valid))
