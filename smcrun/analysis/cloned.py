"""The shape of a maximum as m times the covariance of particles cloned m times.

See Duan, Li and Xu (2022), section 6.2. That holds for a cloud that is normal, so each is tested.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.analysis.log_transform import LogTransform
from smcrun.problems.common.peak import Peak
from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.proposals.normal_or_walk import NormalOrWalkProposal
from smcrun.support.arrays import Floats

# These admit the scale of some thirty observations, and refuse a half-normal (skewness 1), a
# Laplace (excess kurtosis 3), a quartic top (-0.8) and a uniform (-1.2).
_MOST_SKEWNESS = 0.8
_KURTOSIS = (-0.6, 1.6)
# A normal's drops are half its squared distances. Less agreement means a ridge or a second peak.
_LEAST_AGREEMENT = 0.8
# A cloud whose mean is more standard errors than this from the optimum describes something else.
_MOST_SHIFT = 1.5
# Along a ridge the drop has under this slope on the squared score, and the cloud is this many
# times as wide as any one coordinate could move alone.
_LEVEL, _RIDGE = 0.15, 5
# Pooled particles whose errors are off the curvature's by more than this factor have not mixed.
_MOST_DISAGREEMENT = 1.15
# Below this power, the skewness of a likelihood still shows in its cloud.
_LEAST_POWER = 10.0
# A cloud's size, and the least from which a covariance is worth taking.
_PARTICLES, _PER_DIMENSION, _FEWEST_PER_DIMENSION = 400, 40, 12
# A cloud that is still changing after this many moves is on no normal peak.
_MOST_MOVES = 45
# The clouds of the latest moves are pooled, which lessens the Monte Carlo error.
_POOLED_MOVES = 12
# What one particle costs, in evaluations, by the time that a usual cloud has been pooled.
_COST = 60
USUAL_COST = _PARTICLES * _COST


@dataclass(frozen=True)
class Clone:
    """Equally weighted particles from the likelihood raised to `power`."""

    points: Floats
    power: float


def pooled_peak(peak: Peak, clones: Sequence[Clone]) -> Peak | None:
    """The peak with axes from a run's own rounds; None unless they bear its curvature out.

    Flagged coordinates are left out, since no power makes their particles normal.
    """
    kept = [at for at in np.flatnonzero(peak.axes.any(axis=1)).tolist() if at not in peak.flags]
    rounds = [
        (one.points[:, kept] - one.points[:, kept].mean(axis=0)) * math.sqrt(one.power)
        for one in clones
        if one.power >= _LEAST_POWER and np.isfinite(one.points[:, kept]).all()
    ]
    if not (kept and rounds):
        return None
    # Later rounds are nearer the limit, and pooling them lessens the Monte Carlo error.
    points = np.vstack(rounds[len(rounds) // 3 :])
    spread = NormalFit.of(points)
    ratios = np.linalg.norm(peak.axes[kept] / spread.sd[:, None], axis=1)
    if not (np.abs(np.log(ratios)).max() < math.log(_MOST_DISAGREEMENT) and _is_normal(points)):
        return None
    return replace(peak, axes=_axes(spread, kept, len(peak.point)))


def sampled_peak(
    transform: LogTransform, peak: Peak, budget: Callable[[], float], rng: Generator
) -> Peak | None:
    """The peak with axes from a cloud at power 1; None unless that is near normal.

    A higher power would shrink the cloud onto the nearest kink, where m times its covariance
    tends to zero. At power 1 it spans many kinks, which average to the expected information.
    """
    moving = sorted({*np.flatnonzero(peak.axes.any(axis=1)).tolist(), *peak.rough})
    count = int(min(max(_PARTICLES, _PER_DIMENSION * len(moving)), budget() / _COST))
    if count < _FEWEST_PER_DIMENSION * max(len(moving), 4):
        return None
    likelihood, none = transform.likelihood(0.5, peak.point), np.empty((0, len(peak.point)))
    lengths = 1e-3 * likelihood.sizes
    widths = np.array(
        [
            max(abs(likelihood.walk(at, sign, lengths[at], none).offset[at]) for sign in (-1, 1))
            for at in moving
        ]
    )

    def target(points: Floats, stage: Stage | None, rng: Generator) -> Cloud:
        whole = np.tile(peak.point, (len(points), 1))
        whole[:, moving] = points
        return Cloud.of(points, {"value": transform.heights(whole)})

    centre = peak.point[moving]
    first = target(centre + widths * rng.standard_normal((count, len(moving))), None, rng)
    first = first[np.isfinite(first.terms["value"])]
    if len(first) < count / 4:
        return None
    move = Metropolis(target, NormalOrWalkProposal, acceptance=1.0, most_steps=4)
    cloud, is_settled = _settled(Stage(first, {"value": 1.0}), move, rng)
    spread = NormalFit.of(cloud.points)
    # A cloud that has stalled on a ridge is shorter than the ridge's level stretch.
    is_wider = all(level < 2 * spread.sd[moving.index(at)] for at, level in peak.rough.items())
    if is_settled and is_wider and _is_normal_peak(cloud, spread, centre):
        flags = {at: flag for at, flag in peak.flags.items() if at not in peak.rough}
        return replace(peak, axes=_axes(spread, moving, len(peak.point)), flags=flags, rough={})
    # Kinks hide a ridge from the walks, but particles spread along it at no loss.
    is_level = (_drop_per_variance(cloud, spread) < _LEVEL) & (spread.sd > _RIDGE * widths)
    ridge = [at for at, is_so in zip(moving, is_level, strict=True) if is_so]
    if len(ridge) < 2 or not (held := [at for at in ridge if at in peak.rough]):
        return None
    rough = {at: level for at, level in peak.rough.items() if at != held[0]}
    rest = replace(peak, rough=rough, redundant=peak.redundant + 1)
    found = sampled_peak(transform, rest, budget, rng)
    return found and replace(found, flags=found.flags | dict.fromkeys(ridge, "not_identified"))


def _settled(stage: Stage, move: Metropolis, rng: Generator) -> tuple[Cloud, bool]:
    """The particles of the latest moves, and whether the cloud had stopped changing by then."""
    clouds: deque[Cloud] = deque(maxlen=_POOLED_MOVES)
    part = _POOLED_MOVES // 3
    for number in range(_MOST_MOVES):
        stage = move.apply(stage, rng)
        clouds.append(stage.cloud)
        if number <= _POOLED_MOVES:
            continue
        early, late = Cloud.joined([*clouds][:part]), Cloud.joined([*clouds][-part:])
        changes = np.log(NormalFit.of(early.points).whiten(late.points).std(axis=0))
        if np.abs(changes).max() < 2 / math.sqrt(len(stage.cloud)):
            return Cloud.joined(clouds), True
    return late, False


def _is_normal_peak(cloud: Cloud, spread: NormalFit, centre: Floats) -> bool:
    distances = (spread.whiten(cloud.points) ** 2).sum(axis=1)
    is_one_peak = np.corrcoef(distances, -cloud.terms["value"])[0, 1] > _LEAST_AGREEMENT
    is_around = (np.abs(spread.mean - centre) < _MOST_SHIFT * spread.sd).all()
    return bool(is_one_peak and is_around) and _is_normal(cloud.points)


def _drop_per_variance(cloud: Cloud, spread: NormalFit) -> Floats:
    """The slope of the drop on each coordinate's squared score, which is 1/2 for a normal."""
    squares = ((cloud.points - spread.mean) / spread.sd) ** 2 - 1
    heights = cloud.terms["value"]
    return (heights.mean() - heights) @ squares / (squares**2).sum(axis=0)


def _is_normal(points: Floats) -> bool:
    """Judged by each coordinate, and by each principal axis, across which a bend would show."""
    spread = NormalFit.of(points)
    scores = (points - spread.mean) / spread.sd
    scores = np.hstack([scores, scores @ np.linalg.svd(scores, full_matrices=False)[2].T])
    scores /= scores.std(axis=0)
    skewness, kurtosis = (scores**3).mean(axis=0), (scores**4).mean(axis=0) - 3
    is_bell = (_KURTOSIS[0] < kurtosis) & (kurtosis < _KURTOSIS[1])
    return bool((is_bell & (np.abs(skewness) < _MOST_SKEWNESS)).all())


def _axes(spread: NormalFit, among: list[int], dimension: int) -> Floats:
    axes = np.zeros((dimension, len(among)))
    axes[among] = spread.root
    return axes
