"""A normal mixture with as many components as a cloud shows, found by splitting it again and again.

Every choice (a split, a shrinkage) goes by the density that each point gets from a fit without
it, so that neither few points nor many dimensions lead to overfitting.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smcrun.smc.approximations.mixture import FittedMixture, memberships, merge_copies, run_em
from smcrun.smc.approximations.normal import NormalFit
from smcrun.support.arrays import Array, Floats
from smcrun.support.clock import check_time

# How far toward zero the correlations may be pulled; closer together where a little matters most.
_SHRINKAGES = np.array([0.0, 0.003, 0.02, 0.06, 0.15, 0.3, 0.5, 0.75, 1.0])
# Fewer points on one side of a cut show no spread to speak of.
_FEWEST_POINTS = 5
# These bound the work: cuts within cuts, components, and the third moments of `_most_skewed`.
_DEEPEST = 7
_MOST_COMPONENTS = 16
_MOST_REFINED_DIMENSIONS = 40
# Each trial starts from the last fit, so a few steps of EM show whether it helps.
_ITERATIONS = 6
# A point is lost if refining lowered its log density by this much.
_LOST = 10.0
# The gains in mean log density that are worth a cut's trial, a cut, and a round of refining. The
# first two have a term in 1 / points added, for what the best of many cuts gains by chance.
_TRIAL_GAIN, _CUT_GAIN, _REFINING_GAIN = 0.03, 0.02, 0.01
# Fits are scored by a Student's t this close to normal, so that no one point decides.
_SCORING_DF = 50
# The variance between the halves of a normal is 0.64 of the whole, and of a uniform 0.75.
_FLAT_TOP = 0.72


@dataclass(frozen=True)
class _Component:
    """`held_out` is the log of its mass times its density at each point, up to a constant."""

    mass: float
    spread: NormalFit
    held_out: Floats


def fit_clusters(points: Floats, refine: bool = False) -> FittedMixture:
    """One component for each cluster of equally weighted points.

    With `refine`, more components follow skew, bends and changing scales. The two halves of the
    points must then be independent, since one says how far to refine the other.
    """
    distinct, weights = merge_copies(points)
    _, leaves = _split(distinct, weights, _fitted(distinct, weights), _DEEPEST)
    if not refine or points.shape[1] > _MOST_REFINED_DIMENSIONS:
        return _mixture(leaves)
    return _refined(points, _mixture(leaves))


def _mixture(components: list[_Component]) -> FittedMixture:
    masses = np.array([one.mass for one in components])
    return FittedMixture(masses / masses.sum(), tuple(one.spread for one in components))


def _fitted(points: Floats, weights: Floats) -> _Component:
    """Leaving a point out changes the covariance by rank one, which has a closed form."""
    mass, dimension = float(weights.sum()), points.shape[1]
    shares = np.minimum(weights / mass, 1 - 1e-9)
    size, plain = 1 / (shares @ shares), NormalFit.of(points, weights / mass)
    root = plain.root / plain.sd[:, None]
    lengths, axes = np.linalg.eigh(root)
    shrinkages = _SHRINKAGES[(0.1 if size < dimension + 3 else 0.0) <= _SHRINKAGES]
    variances = np.outer(np.maximum(lengths, 1e-9) ** 2, 1 - shrinkages) + shrinkages
    squares = ((points - plain.mean) / plain.sd @ axes) ** 2 @ (1 / variances)
    kept = 1 - shares[:, None]
    left = np.maximum(1 - (1 - shrinkages) * shares[:, None] * squares / kept, 1e-6)
    log_volumes = 0.5 * (np.log(variances).sum(axis=0) + np.log(left) - dimension * np.log(kept))
    densities = -(_SCORING_DF + dimension) / 2 * np.log1p(squares / (kept * left * _SCORING_DF))
    # The variances that it shrinks toward were fitted with the point in, at about this gain.
    densities -= log_volumes + shrinkages * dimension / max(size - 3, 1)
    best = int((shares @ densities).argmax())
    spread = NormalFit.along(plain.mean, plain.sd, axes, np.sqrt(variances[:, best]))
    return _Component(mass, spread, densities[:, best] + math.log(mass) - np.log(plain.sd).sum())


def _split(
    points: Floats, weights: Floats, whole: _Component, depth: int
) -> tuple[float, list[_Component]]:
    """The best score, and its leaves. A row of modes gains nothing from its first cut, so a cut is
    judged with those below it."""
    score = float(weights @ whole.held_out)
    if not depth or len(points) < 4 * _FEWEST_POINTS:
        return score, [whole]
    side = _cut(points, weights / whole.mass, whole.spread)
    if side is None:
        return score, [whole]
    halves = [(points[at], weights[at]) for at in (side, ~side)]
    fits = [_fitted(*one) for one in halves]
    small, large = sorted(fits, key=lambda one: one.mass)
    # A few close relatives of one particle make a tight cluster, but not one outside the cloud.
    is_few = small.mass / whole.mass * len(points) < 10 + 3 * points.shape[1]
    if is_few and is_within(small.spread, large.spread):
        return score, [whole]
    (first, leaves), (second, more) = (
        _split(*half, fit, depth - 1) for half, fit in zip(halves, fits, strict=True)
    )
    is_better = first + second > score + _CUT_GAIN * whole.mass + 3 * float(weights.mean())
    return (first + second, leaves + more) if is_better else (score, [whole])


def is_within(one: NormalFit, other: NormalFit) -> bool:
    """Whether the centre of one is no further out than some points of the other."""
    # A squared distance has mean d and variance 2d, and this is at least 5 sds above that mean.
    return bool((other.whiten(one.mean[None, :]) ** 2).sum() < 16 + 2 * len(one.mean))


def _cut(points: Floats, shares: Floats, spread: NormalFit) -> Array | None:
    """Which side each point is on, along the direction that looks most like two clusters."""
    standard = (points - spread.mean) / spread.sd
    views = standard
    if points.shape[1] > 1:
        white = spread.whiten(points)
        pulls = white * (shares * (white**2).sum(axis=1))[:, None]
        principal = np.linalg.eigh(spread.root / spread.sd[:, None])[1][:, -3:]
        directions = np.c_[pulls.sum(axis=0), np.linalg.eigh(pulls.T @ white)[1][:, [0, -1]]]
        views = np.c_[standard, standard @ principal, white @ directions]
    order = np.argsort(views.T, axis=1)
    values, masses = np.take_along_axis(views.T, order, axis=1), shares[order]
    sums = [np.cumsum(masses * values**power, axis=1) for power in range(3)]
    inner = slice(_FEWEST_POINTS - 1, -_FEWEST_POINTS)
    total = np.maximum(sums[2][:, -1:] - sums[1][:, -1:] ** 2, 1e-300)
    gain = within = np.zeros(1)
    for mass, first, second in (
        [one[:, inner] for one in sums],
        [one[:, -1:] - one[:, inner] for one in sums],
    ):
        variance = np.maximum((second / mass - (first / mass) ** 2) / total, 1e-12)
        gain = gain + mass * (np.log(mass) - 0.5 * np.log(variance))
        within = within + mass * variance
    if gain.max() > _TRIAL_GAIN + 10 / len(points):
        view, place = np.unravel_index(gain.argmax(), gain.shape)
    elif 1 - within.min() > _FLAT_TOP + 0.3 / math.sqrt(len(points)):
        view, place = np.unravel_index(within.argmin(), within.shape)
    else:
        return None
    side = np.zeros(len(points), dtype=bool)
    side[order[view, : place + _FEWEST_POINTS]] = True
    return side


def _refined(points: Floats, start: FittedMixture) -> FittedMixture:
    """EM, with every large component halved for as long as that suits the held-out half."""
    middle = len(points) // 2
    (fitted, weights), held_out = merge_copies(points[:middle]), points[middle:]

    def score(mixture: FittedMixture) -> float:
        return float(replace(mixture, df=_SCORING_DF).log_density(held_out).mean())

    refit = partial(_refitted, fitted, weights)
    best = run_em(refit, memberships(start.log_parts(fitted)), 1)
    needed, kept = 8 * (points.shape[1] + 1) / len(fitted), start
    while len(best.shares) < _MOST_COMPONENTS and best.shares.max() > needed:
        rows = []
        belongs = memberships(best.log_parts(fitted))
        for share, spread, row in zip(best.shares, best.components, belongs, strict=True):
            side = _most_skewed(spread.whiten(fitted), weights * row) if share > needed else 1
            rows += [row * side, row * (1 - side)]
        trial = run_em(refit, np.array(rows), _ITERATIONS)
        if len(trial.shares) <= len(best.shares) or score(trial) < score(best) + _REFINING_GAIN:
            break
        best = kept = trial
    if len(kept.shares) == 1:
        return kept
    # A cluster that only the held-out half has must not be lost.
    points, weights = merge_copies(points)
    parts = kept.log_parts(points)
    lost = start.log_parts(points)
    is_lost = lost.max(axis=0) > parts.max(axis=0) + _LOST
    belongs = np.vstack([memberships(parts) * ~is_lost, memberships(lost) * is_lost])
    return run_em(partial(_refitted, points, weights), belongs, 3)


def _refitted(points: Floats, weights: Floats, belongs: Floats) -> tuple[FittedMixture, Floats]:
    """The M step. Points are shared out by held-out densities, so none can hold a component."""
    check_time()
    sizes = belongs.sum(axis=1)
    kept = belongs[sizes >= min(_FEWEST_POINTS - 1, sizes.max())]
    components = [_fitted(points, weights * row) for row in kept]
    return _mixture(components), np.array([one.held_out for one in components])


def _most_skewed(white: Floats, weights: Floats) -> Floats:
    """One or zero, for the two sides of the direction that has most of the third moments."""
    moments = np.hstack([(white.T * (weights * column)) @ white for column in white.T])
    return (white @ np.linalg.eigh(moments @ moments.T)[1][:, -1] > 0).astype(float)
