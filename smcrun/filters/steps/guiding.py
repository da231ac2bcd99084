"""Draws a step's normal noise given its observations, so that precise ones starve no filter.

Where the residuals are linear in the noise and normal, this is the locally optimal proposal
(Doucet, Godsill and Andrieu 2000). Elsewhere it is a mixture of Student's t about each mode that
Gauss-Newton steps find, with a share of unguided draws that bounds the weights (Hesterberg 1995).
The weight is the ratio of the two densities in either case, so the filter stays unbiased.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, mul

from smcrun.filters.steps.draws import one_of
from smcrun.filters.steps.noise import RandomNodes, depends_on
from smcrun.filters.steps.residuals import HEAVY, NORMAL, Residual
from smcrun.model import graph
from smcrun.model.differentiate import gradient
from smcrun.model.distributions.wrappers import log_sum
from smcrun.model.graph import ONE, ZERO, Node, apply, as_node, exp, log, sqrt, substituted, where
from smcrun.model.states.system import leaf

Vector = list[Node]

_UNGUIDED_SHARE = 0.05
# In sds of the noise. A function such as a square meets an observation on both sides.
_STARTS = (0.0, -2.5, 2.5)
# With these alone there is one mode, and one start will do.
_MONOTONE = (
    *("add", "subtract", "multiply", "negative", "exp", "expm1", "log", "log1p", "sqrt"),
    *("logistic", "softplus", "tanh", "arctan", "normal_cdf"),
)
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 60, 3.0, 0.01
# The observations' information on the noise from which a guide repays its cost: an exact one, one
# for linear residuals, and one that has to search.
_WORTH_EXACT, _WORTH_LINEAR, _WORTH_SEARCHING = 0.2, 3.0, 20.0
# An angle with a larger sd than this may have more modes than the starts would find.
_WIDEST_ANGLE = 0.7
_PERIODIC = ("sin", "cos", "tan")
_SAWTOOTH = ("remainder", "fmod")
# Residuals times the square of the dimension, above which the code takes too long to compile.
_LARGEST_EXACT, _LARGEST_SEARCH = 2000, 130


@dataclass(frozen=True)
class Guide:
    """What takes the place of some normal leaves, and the log weight that makes up for it.

    `is_worthwhile` depends on none of the step's noise, so choosing by it brings no bias.
    """

    normals: dict[Node, Node]
    log_weight: Node
    is_worthwhile: Node


def _dot(a: Sequence[Node], b: Sequence[Node]) -> Node:
    return reduce(add, [x * y for x, y in zip(a, b, strict=True) if ZERO not in (x, y)], ZERO)


def _moved(point: Sequence[Node], length: Node, direction: Sequence[Node]) -> Vector:
    return [x + _dot([length], [along]) for x, along in zip(point, direction, strict=True)]


def _gap(a: Sequence[Node], b: Sequence[Node]) -> Vector:
    return [x - y for x, y in zip(a, b, strict=True)]


@dataclass(frozen=True)
class _Linearised:
    """The residuals' `values` and `slopes` at a `point` of standard normal noise."""

    point: Vector
    values: Vector
    slopes: list[Vector]

    @classmethod
    def of(cls, values: Vector, leaves: Vector) -> "_Linearised":
        return cls(leaves, values, [gradient(value, leaves) for value in values])

    def at(self, point: Vector) -> "_Linearised":
        """For one whose own point is of leaves."""
        moved = partial(substituted, meanings=dict(zip(self.point, point, strict=True)))
        return _Linearised(point, moved(self.values), [moved(row) for row in self.slopes])

    def everywhere(self, value: float) -> "_Linearised":
        return self.at([as_node(value)] * len(self.point))

    @property
    def is_linear(self) -> bool:
        return not depends_on([x for row in self.slopes for x in row], self.point)

    @property
    def is_monotone(self) -> bool:
        """Whether each residual only rises, or only falls, with some linear form of the noise."""
        return all(map(self._is_monotone, self.values))

    def _is_monotone(self, node: Node) -> bool:
        while not _Linearised.of([node], self.point).is_linear:
            changing = [at for at, x in enumerate(node.operands) if depends_on([x], self.point)]
            is_kept = (node.op, changing) in (("divide", [0]), ("where", [1]), ("where", [2]))
            if not (is_kept or (node.op in _MONOTONE and len(changing) == 1)):
                return False
            node = node.operands[changing[0]]
        return True

    @property
    def misfit(self) -> Node:
        """Minus twice the point's log density given the observations, but for a constant."""
        return _dot(self.point, self.point) + _dot(self.values, self.values)

    @property
    def information(self) -> Node:
        return reduce(add, [_dot(row, row) for row in self.slopes])

    def distance(self, step: Vector) -> Node:
        """Squared, in sds of the noise given the observations."""
        changes = [_dot(row, step) for row in self.slopes]
        return _dot(step, step) + _dot(changes, changes)

    def conditioned(self) -> tuple[Vector, list[Vector], Node]:
        """The noise given the observations: its mean, a root of its covariance, and the log of
        that root's determinant. Potter's update takes in one observation at a time."""
        size = len(self.point)
        mean, log_volume = [ZERO] * size, ZERO
        root = [[ONE if row == column else ZERO for column in range(size)] for row in range(size)]
        for value, slopes in zip(self.values, self.slopes, strict=True):
            seen = [_dot(column, slopes) for column in zip(*root, strict=True)]
            variance, pull = 1 + _dot(seen, seen), [_dot(row, seen) for row in root]
            surprise = value + _dot(slopes, _gap(mean, self.point))
            mean = _moved(mean, surprise * (-1 / variance), pull)
            shrink = -1 / (variance + sqrt(variance))
            root = [
                _moved(row, _dot([shrink], [x]), seen) for row, x in zip(root, pull, strict=True)
            ]
            log_volume -= 0.5 * log(variance)
        return mean, root, log_volume


def guide(
    residuals: Sequence[Residual], states: Sequence[Node], noise: RandomNodes
) -> Guide | None:
    """For residuals that are written in a step's noise. None if they say nothing of it."""
    nodes = graph.ordered(states)
    # The arguments of a rejection sampler have no slopes.
    barred = set(graph.ordered(node for node in nodes if node.op == "loop"))
    free = [z for z in noise.normals if z not in barred]
    telling = [one for one in residuals if set(gradient(one.value, free)) - {ZERO}]
    if not telling:
        return None
    values, tails = [one.value for one in telling], min(one.tails for one in telling)
    whole = _Linearised.of(values, [z for z in free if depends_on(values, [z])])
    is_exact = whole.is_linear and tails == NORMAL
    size = len(whole.point) if is_exact else min(len(whole.point), len(values))
    if len(values) * size**2 > (_LARGEST_EXACT if whole.is_linear else _LARGEST_SEARCH):
        return None
    worthwhile = _is_worthwhile(whole, is_exact, noise)
    if is_exact:
        point, log_weight = _exact(whole)
    elif size == len(whole.point):
        point, log_weight = _mixed(whole, whole.point, tails, noise)
    else:
        point, log_weight = _across(whole, tails, noise)
    return Guide(dict(zip(whole.point, point, strict=True)), log_weight, worthwhile)


def _is_worthwhile(whole: _Linearised, is_exact: bool, noise: RandomNodes) -> Node:
    least = _WORTH_EXACT if is_exact else _WORTH_LINEAR if whole.is_linear else _WORTH_SEARCHING
    holds = (whole.everywhere(1).information > least) | (whole.everywhere(-1).information > least)
    for node in graph.ordered(whole.values):
        if node.op in _PERIODIC + _SAWTOOTH and depends_on([node], whole.point):
            first, last = node.operands[0], node.operands[-1]
            angle = first if node.op in _PERIODIC else first * (2 * math.pi / last)
            holds &= _Linearised.of([angle], whole.point).information < _WIDEST_ANGLE**2
    return substituted([holds], dict.fromkeys(noise.normals, ONE))[0]


def _exact(whole: _Linearised) -> tuple[Vector, Node]:
    mean, root, log_volume = whole.everywhere(0).conditioned()
    point = [centre + _dot(row, whole.point) for centre, row in zip(mean, root, strict=True)]
    return point, 0.5 * (_dot(whole.point, whole.point) - _dot(point, point)) + log_volume


def _across(whole: _Linearised, tails: float, noise: RandomNodes) -> tuple[Vector, Node]:
    """Guides only the directions in which the residuals change, given the draws in the others.

    A normal fit in all directions would leave a curved surface that precise observations fix.
    """
    size = len(whole.point)
    directions: list[Vector] = []
    # At no special point, where a slope might vanish.
    for slopes in whole.at([as_node(0.1 / (1 + at)) for at in range(size)]).slopes:
        rest = reduce(lambda x, other: _moved(x, -_dot(x, other), other), directions, slopes)
        length = _dot(rest, rest)
        is_new = (length > 1e-10 * _dot(slopes, slopes)) & (length < math.inf)
        directions.append([where(is_new, x / sqrt(length), 0) for x in rest])

    def placed(lengths: Vector) -> Vector:
        point = whole.point
        for length, direction in zip(lengths, directions, strict=True):
            point = _moved(point, length - _dot(whole.point, direction), direction)
        return point

    lengths = [leaf("length", at) for at in range(len(directions))]
    reduced = _Linearised.of(whole.at(placed(lengths)).values, lengths)
    chosen, log_weight = _mixed(reduced, [noise.normal() for _ in lengths], tails, noise)
    return placed(chosen), log_weight


def _mode(problem: _Linearised, start: float, noise: RandomNodes) -> Vector:
    """By Gauss-Newton steps, each cut to a quarter until it gains."""
    size = len(problem.point)

    def turn(_: RandomNodes, least: Node, *points: Node) -> Vector:
        best, here = points[:size], problem.at(list(points[size:]))
        step, gains = _gap(here.conditioned()[0], here.point), here.misfit < least
        longest = sqrt((_LONGEST_STEP**2 + _dot(here.point, here.point)) / _dot(step, step))
        onward = _moved(here.point, where(longest < 1, longest, 1), step)
        back = _moved(best, as_node(0.25), _gap(here.point, best))
        is_lost = (least < math.inf) & ~(here.misfit - least < _SETTLED)
        return [
            where(gains, here.distance(step) > _SETTLED, is_lost),
            *map(partial(where, gains), [here.misfit, *here.point, *onward], [least, *best, *back]),
        ]

    point = [start / math.sqrt(size)] * size
    return noise.loop(ONE, [math.inf, *point, *point], turn, _MOST_STEPS)[1 : 1 + size]


def _mixed(
    problem: _Linearised, z: Vector, tails: float, noise: RandomNodes
) -> tuple[Vector, Node]:
    """A draw that is made of the standard normals `z`, and its log weight."""
    if problem.is_linear:
        modes = [problem.everywhere(0).conditioned()[0]]
    else:
        starts = _STARTS[:1] if problem.is_monotone else _STARTS
        modes = [_mode(problem, start, noise) for start in starts]
    fits = [problem.at(mode) for mode in modes]
    _, roots, log_volumes = zip(*(fit.conditioned() for fit in fits), strict=True)
    log_masses = [x - 0.5 * fit.misfit for x, fit in zip(log_volumes, fits, strict=True)]
    if tails == HEAVY:
        # An outlier says little of the state, so the unguided draws take the share that it leaves.
        usual = problem.everywhere(0)
        spread = _dot(usual.values, usual.values) + usual.information
        log_masses.append(-(tails + len(usual.values)) / 2 * apply("log1p", spread * (1 / tails)))
    shares = _shares(log_masses)[: len(modes)]

    df, size, which = int(min(tails, 4)), len(z), noise.uniform()
    stretch = sqrt(-0.5 * df / log(reduce(mul, [noise.uniform() for _ in range(df // 2)])))
    options = [
        _moved(mode, stretch, [_dot(row, z) for row in root])
        for mode, root in zip(modes, roots, strict=True)
    ]
    point = [one_of(which, shares, each) for each in zip(*options, z, strict=True)]

    # Each density is over the standard normal's.
    peak = math.lgamma((df + size) / 2) - math.lgamma(df / 2) + size / 2 * math.log(2 / df)
    logs = [log(1 - reduce(add, shares))]
    for share, fit, log_volume in zip(shares, fits, log_volumes, strict=True):
        fall = (df + size) / 2 * apply("log1p", fit.distance(_gap(point, fit.point)) * (1 / df))
        ratio = peak - log_volume - fall + 0.5 * _dot(point, point)
        logs.append(where(share > 0, log(share) + ratio, -math.inf))
    return point, -log_sum(logs)


def _shares(log_masses: Vector) -> Vector:
    """What the unguided draws leave, by the modes' masses. A search that failed has none."""
    logs = [where(x > -math.inf, x, -math.inf) for x in log_masses]
    if len(logs) == 1:
        return [where(logs[0] > -math.inf, 1 - _UNGUIDED_SHARE, 0)]
    largest = reduce(partial(apply, "maximum"), logs)
    masses = [exp(x - largest) for x in logs]
    scale = (1 - _UNGUIDED_SHARE) / reduce(add, masses)
    return [where(largest > -math.inf, mass * scale, 0) for mass in masses]
