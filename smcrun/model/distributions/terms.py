"""Parts that the log densities and tails of several families share."""

import math

from smcrun.model.evaluate import constant
from smcrun.model.graph import ONE, Node, apply, equal, log, where

Tails = tuple[Node, Node]

_LINKS = ("logistic", "normal_cdf")


def _is_never_zero(x: Node) -> bool:
    """A link may underflow, but its logarithm is rewritten and does not."""
    if x.is_constant:
        return bool(constant(x).all())
    is_complement = x.op == "subtract" and x.operands[0] is ONE and x.operands[1].op in _LINKS
    return is_complement or x.op in ("exp", *_LINKS)


def times_log(factor: Node, x: Node) -> Node:
    """factor * log(x), which is 0 where both are. It is a plain product wherever it can be."""
    if _is_never_zero(x) or (factor.is_constant and _is_never_zero(factor)):
        return factor * log(x)
    # A factor that merely passes through zero keeps its slope.
    is_void = equal(factor, 0) if factor.is_constant else equal(factor, 0) & equal(x, 0)
    return factor * where(is_void, 0, log(x))


def vanishing_at_zero(x: Node, log_density: Node) -> Node:
    """For a formula that gives NaN there."""
    return log_density if _is_never_zero(x) else where(x > 0, log_density, -math.inf)


def gamma_tails(shape: Node, z: Node) -> Tails:
    return apply("log_gamma_below", shape, z), apply("log_gamma_above", shape, z)


def beta_tails(a: Node, b: Node, logit: Node) -> Tails:
    return apply("log_beta_below", a, b, logit), apply("log_beta_above", a, b, logit)
