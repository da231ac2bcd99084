"""The integral over the effects at one value of the parameters, and its exact slopes.

Adaptive quadrature (Liu and Pierce 1994) puts a rule's nodes about each block's mode, in units of
its curvature. With one node that is Laplace's method, which is exact for a normal density.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from smcrun.model.evaluate import Inputs
from smcrun.problems.effects.joint import FEW, Joint
from smcrun.problems.effects.modes import Mode, mode_of
from smcrun.support.arrays import Floats
from smcrun.support.clock import check_time

# The most numbers in the effects of one call, and the most work in it.
_CELLS, _WORK, _LANES = 2**20, 10**8, 16
# By the effects in a block, the nodes for each in the rules that are tried in turn.
_COUNTS = {1: (7, 15, 41, 81, 161, 321), 2: (5, 9, 15, 41), 3: (3, 5, 7, 11), 4: (3, 5, 7)}
# A rule suffices if its blocks differ from the last rule's by this much log-likelihood in all. Its
# own error is then far smaller. No rule is tried that takes more than about a second.
_TOLERANCE, _MOST_WORK = 3e-3, 10**9
# Normal weights suit a density that is nearly normal. One that needs more nodes than this is not.
MOST_HERMITE = 21
# The trapezoid rule reaches this many sds, with nodes spread as this times the sinh of even steps.
_REACH, _CORE = 100.0, 3.0
# Newton's method starts, in each block, from the best of so many points this far from zero at most.
_STARTS, _START_REACH = 15, 3.0


@dataclass(frozen=True)
class Rule:
    """A product rule for the standard normal: `nodes` has a row for each dimension."""

    nodes: Floats
    log_weights: Floats


@cache
def _rule_of(count: int, dimension: int) -> Rule:
    """Gauss-Hermite, or for many nodes a trapezoid rule, which bears long tails and kinks."""
    if count <= MOST_HERMITE:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        logs = np.log(weights)
    else:
        even, step = np.linspace(-1, 1, count, retstep=True)
        end = np.arcsinh(_REACH ** min(1.0, count / 80 + 0.25) / _CORE)
        nodes = _CORE * np.sinh(end * even)
        logs = np.log(_CORE * end * step * np.cosh(end * even)) - nodes**2 / 2
    grid = np.indices((count,) * dimension).reshape(dimension, -1)
    return Rule(nodes[grid], (logs - 0.5 * np.log(2 * np.pi))[grid].sum(axis=0))


def spans(joint: Joint, count: int) -> Iterator[slice]:
    """So many columns of effects, a few at a time."""
    size = max(min(_CELLS // joint.size, _WORK // joint.work) // _LANES, 1) * _LANES
    for start in range(0, count, size):
        check_time()
        yield slice(start, start + size)


def affordable_counts(joint: Joint) -> list[int]:
    """The nodes for each effect in rules of growing size. There are none for a normal density,
    which needs none, or for blocks of many effects."""
    if joint.is_quadratic or joint.dimension > FEW:
        return []
    first, *others = _COUNTS[joint.dimension]
    return [first, *(x for x in others if x**joint.dimension * joint.work <= _MOST_WORK)]


class Integrator:
    """Tries rules with these `counts` of nodes in turn, until one agrees with the one before.
    With no count, it is Laplace's method."""

    def __init__(self, joint: Joint, counts: Sequence[int]) -> None:
        self.joint, self.counts = joint, list(counts)

    def at(self, inputs: Inputs) -> "Integral | None":
        """None where the data are impossible, or the effects have no mode."""
        if not (mode := self.mode(inputs)):
            return None
        before, parts, left = Quadrature(self.joint, inputs, mode, 1), [], 1.0
        for count in self.counts:
            rule = Quadrature(self.joint, inputs, mode, count)
            # The next rule takes over by degrees, or the likelihood would have tiny jumps.
            excess = np.clip(np.abs(rule.by_block - before.by_block).sum() / _TOLERANCE - 1, 0, 1)
            passed = 0.0 if count == self.counts[-1] else float(excess**2 * (3 - 2 * excess))
            parts += [(left * (1 - passed), rule)] * (passed < 1)
            before, left = rule, left * passed
            if not left > 0:
                break
        return Integral(parts or [(1.0, before)])

    def mode(self, inputs: Inputs) -> Mode | None:
        joint, start = self.joint, np.zeros((self.joint.size, 1))
        if self.counts:
            tried = _starts(joint.dimension)
            best = joint.values(inputs, tried[joint.places]).argmax(axis=1)
            start = tried[joint.places, best[joint.block]][:, None]
        return mode_of(joint, inputs, start)


@cache
def _starts(dimension: int) -> Floats:
    scattered = np.random.default_rng(0).standard_normal((dimension, _STARTS))
    even = np.linspace(-_START_REACH, _START_REACH, _STARTS)[None]
    return np.c_[np.zeros(dimension), even if dimension == 1 else scattered]


class Quadrature:
    """One rule with `count` nodes for each effect. `by_block` has the log of each integral."""

    def __init__(self, joint: Joint, inputs: Inputs, mode: Mode, count: int) -> None:
        self.joint, self.inputs, self.mode, self.count = joint, inputs, mode, count
        self.by_block = mode.laplace(joint)
        if count > 1:
            self._rule = rule = _rule_of(count, joint.dimension)
            # A block with fewer effects than the rule has dimensions uses only the first ones.
            logs = (rule.log_weights + 0.5 * np.cumsum(rule.nodes**2, axis=0))[joint.sizes - 1]
            for span in spans(joint, logs.shape[1]):
                logs[:, span] += joint.values(inputs, mode.z + self._offsets(span))
            top = logs.max(axis=1)
            self._shares = np.exp(logs - top[:, None])
            totals = self._shares.sum(axis=1)
            self._shares /= totals[:, None]
            self.by_block += np.log(totals) + top - mode.values

    def _offsets(self, span: slice) -> Floats:
        return self.mode.factor.backward(self._rule.nodes[:, span][self.joint.places])

    @cached_property
    def slopes(self) -> Floats:
        """Of the sum over blocks, in each element of the parameters. The nodes move with the mode
        and with the curvature there, which adds third derivatives (Kristensen et al. 2016)."""
        joint, inputs, z, factor = self.joint, self.inputs, self.mode.z, self.mode.factor
        in_mode, in_factor, direct = self._at_nodes()
        cells = factor.adjoint(in_factor)
        if not joint.is_quadratic:
            in_mode = in_mode + joint.third(inputs, z, np.zeros_like(z), cells)[0]
        along = factor.backward(factor.forward(in_mode))
        return direct + joint.third(inputs, z, along, cells)[1]

    def _at_nodes(self) -> tuple[Floats, Floats | None, Floats]:
        """The slopes of the sum over nodes in the mode, the factor and the parameters."""
        joint, z, factor = self.joint, self.mode.z, self.mode.factor
        if self.count == 1:
            _, in_z, direct = joint.scores(self.inputs, z, np.ones((joint.count, 1)))
            return in_z, None, direct
        in_mode, in_factor, parts = np.zeros_like(z), np.zeros(joint.pattern.count), []
        for span in spans(joint, self._shares.shape[1]):
            shares = self._shares[:, span]
            # At a node of no weight the slopes may overflow.
            offsets = self._offsets(span) * (shares[joint.block] > 1e-30)
            _, in_z, direct = joint.scores(self.inputs, z + offsets, shares)
            in_mode += in_z.sum(axis=1, keepdims=True)
            in_factor -= factor.outer(offsets, factor.forward(in_z))
            parts.append(direct)
        return in_mode, in_factor, np.sum(parts, axis=0)


class Integral:
    """A weighted mean of rules, of which `rule` has the most weight. `value` is the log-likelihood,
    with the terms that belong to no block."""

    def __init__(self, parts: Sequence[tuple[float, Quadrature]]) -> None:
        self._parts, self.rule = parts, max(parts, key=lambda part: part[0])[1]
        self.by_block: Floats = np.sum([share * one.by_block for share, one in parts], axis=0)
        rest, self._rest_slopes = self.rule.joint.rest(self.rule.inputs)
        self.value = float(self.by_block.sum()) + rest

    @property
    def slopes(self) -> Floats:
        return sum((share * one.slopes for share, one in self._parts), self._rest_slopes)
