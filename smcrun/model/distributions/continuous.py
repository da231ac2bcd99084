"""The families of real numbers."""

import math

from smcrun.model.distributions.record import POSITIVE, REAL, Family
from smcrun.model.graph import Node, apply, log, square

_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


def _normal(x: Node, mean: Node, sd: Node) -> Node:
    if sd.op == "sqrt":
        squared = square(x - mean) * (1 / sd.operands[0])
    else:
        squared = square((x - mean) * (1 / sd))
    return -0.5 * squared - log(sd) - _HALF_LOG_TAU


def _normal_tails(x: Node, mean: Node, sd: Node) -> tuple[Node, Node]:
    z = (x - mean) * (1 / sd)
    return apply("log_normal_cdf", z), apply("log_normal_cdf", -z)


CONTINUOUS = {
    "normal": Family(
        {"mean": REAL, "sd": POSITIVE},
        _normal,
        _normal_tails,
        lambda rng, shape, mean, sd: mean + sd * rng.standard_normal(shape),
    ),
}
