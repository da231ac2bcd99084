"""A step's draws on the scale of the states that they make, where their density is a transition's.

A Python class draws a standard normal and then shifts and scales it. Particle Gibbs needs the
result as the draw, so that a path's past can change while its future stays.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from smcrun.filters.steps.draws import drawn
from smcrun.filters.steps.noise import RandomNodes, depends_on
from smcrun.model import graph
from smcrun.model.differentiate import gradient
from smcrun.model.distributions.law import Standard
from smcrun.model.graph import ONE, ZERO, Node, equal, log, substituted, where
from smcrun.model.states.system import Step, replaced


@dataclass(frozen=True)
class CentredDraw:
    """The leaf `value` stands for a `sample`. A normal draw has a `location` and a `scale`."""

    value: Node
    sample: Node
    log_density: Node
    location: Node | None = None
    scale: Node = ONE


@dataclass(frozen=True)
class CentredStep:
    draws: tuple[CentredDraw, ...]
    states: tuple[Node, ...]
    normals: int


def _widest_affine(value: Node, roots: Sequence[Node], later: Sequence[Node]) -> Node:
    """The largest node that is a draw's only use, shifted and scaled by what comes before it."""
    users = defaultdict(list)
    for node in graph.ordered(roots):
        for operand in node.operands:
            users[operand].append(node)
    while value not in roots and len(users[value]) == 1:
        (user,) = users[value]
        is_scaled = user.op == "divide" and user.operands[0] is value
        is_affine = is_scaled or user.op in ("add", "subtract", "multiply", "negative")
        if not is_affine or depends_on([user], later):
            break
        value = user
    return value


def _normal(value: Node, location: Node, scale: Node) -> Node:
    """With no spread, as over no time, the state stands still."""
    moving = Standard("normal", [location, abs(scale)]).log_density(value)
    return where(equal(scale, 0), where(equal(value, location), 0, -math.inf), moving)


def centred(step: Step) -> CentredStep:
    noise, leaves = RandomNodes(), [draw.value for draw in step.draws]
    # The record's nodes in terms of the new draws, which take over the leaves of the old.
    known: dict[Node, Node] = {}
    draws = []

    def rewritten(nodes: Sequence[Node]) -> list[Node]:
        return replaced(nodes, known)

    for at, draw in enumerate(step.draws):
        law, value = draw.law, draw.value
        roots = [*step.states, *(part for one in step.draws[at + 1 :] for part in one.law.parts)]
        top = value if law.discrete else _widest_affine(value, roots, leaves[at + 1 :])
        line = [substituted([top], {value: ZERO})[0], gradient(top, [value])[0]]
        shift, slope = rewritten(line)
        known[value] = (value - shift) / slope
        sample = shift + slope * rewritten([drawn(law, noise)])[0]
        if law.name == "normal":
            mean, sd = rewritten(law.parts)
            location = shift if mean is ZERO else shift + slope * mean
            density = where(sd >= 0, _normal(value, location, slope * sd), -math.inf)
            draws.append(CentredDraw(value, sample, density, location, slope * sd))
        else:
            density = rewritten([law.checked_log_density(value)])[0] - log(abs(slope))
            draws.append(CentredDraw(value, sample, density))
        known[top] = value
    return CentredStep(tuple(draws), tuple(rewritten(step.states)), len(noise.normals))
