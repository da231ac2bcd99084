"""The shape of a maximum from its curvature, accepted only once a cloned cloud confirms it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.random import Generator

from smcrun.analysis.hessian import profiled_peak, quadratic_peak
from smcrun.analysis.log_transform import LogTransform
from smcrun.analysis.profile_likelihood import CLEARANCE
from smcrun.problems.common.peak import Peak
from smcrun.support.arrays import Floats

# Drops in log-likelihood at which the peak is looked at, in turn. The shallowest is for a thin
# curved ridge, and the deeper ones see past numerical noise.
_DEPTHS = (1e-6, 1e-10, 3e-4, 2e-2)
# The cloud is enlarged this often, each time by the fold, until its relative error is this small.
_DUPLICATIONS = 3
_FOLD = 4
_RELATIVE_ERROR = 0.005
# Log weights that scatter by more than this belong to no parabola, as across many small kinks.
_UNEVEN = 0.1
# Exact derivatives describe a peak if no combination of estimates has a smaller share of the
# information than this, and the point is within this many standard errors of the top.
_SINGULAR, _AT_TOP = 1e-11, 1e-3


def exact_peak(
    transform: LogTransform, axes: Floats, information: Floats, slopes: Floats, rng: Generator
) -> Peak | None:
    """From minus the Hessian and the gradient at the transform's centre, along columns of `axes`.

    None unless that is a regular top, and a cloud shows no kink or wall that derivatives miss.
    """
    sizes = np.sqrt(np.diag(information))
    if not (np.isfinite(information).all() and (sizes > 0).all()):
        return None
    curvatures, directions = np.linalg.eigh(information / sizes / sizes[:, None])
    whitening = directions / np.sqrt(curvatures) / sizes[:, None]
    if curvatures[0] < _SINGULAR or not np.abs(slopes @ whitening).max() < _AT_TOP:
        return None
    peak, top = (
        Peak(transform.centre, axes @ whitening),
        abs(transform.heights(transform.centre[None, :])[0]),
    )
    return peak if _confirmed(transform, peak, max(_DEPTHS[0], 1e-12 * top), rng) else None


def curved_peaks(
    transforms: Sequence[LogTransform], moving: list[int], rng: Generator, known: Peak | None = None
) -> Iterator[tuple[LogTransform, Peak]]:
    """Descriptions that a cloud confirms, each with more axes than the last, and their
    transforms."""
    transform, plain = transforms[0], transforms[0].likelihood(_DEPTHS[0])
    if not (moving and math.isfinite(plain.top)):
        return
    depths = list(dict.fromkeys(max(depth, 1e-12 * abs(plain.top)) for depth in _DEPTHS))
    if known and (confirmed := _confirmed(transform, known, depths[0], rng)):
        yield transform, confirmed
        return
    rounding, best = plain.rounding(transform.centre), None
    for depth, tried in product([one for one in depths if one > CLEARANCE * rounding], transforms):
        is_deep, is_rough = depth > depths[0], best is None or bool(best.rough)
        # Only noise calls for a deep look. It can pass for a kink or a step, but not for a ridge.
        if best and is_deep and (tried is not transform or not (is_rough or best.intervals)):
            continue
        peak = quadratic_peak(tried.likelihood(depth), moving)
        if peak and (confirmed := _confirmed(tried, peak, depth, rng)):
            yield tried, confirmed
            return
        if tried is not transform and not is_rough:
            continue
        peak = profiled_peak(tried.likelihood(depth), moving)
        is_better = best is None or peak.axes.shape[1] > best.axes.shape[1]
        if is_better and (confirmed := _confirmed(tried, peak, depth, rng)):
            transform, best = tried, confirmed
            yield transform, best
            if set(best.flags.values()) <= {"on_bound"}:
                return


def _confirmed(transform: LogTransform, peak: Peak, depth: float, rng: Generator) -> Peak | None:
    """The peak as a cloud at this depth corrects it; None if it is not as described.

    The cloud is drawn afresh, as in footnote 11 of Duan, Li and Xu (2022), and weighted by the
    cloned likelihood. Even weights show that it is normal.
    """
    dimension, power = peak.axes.shape[1], 0.5 / depth
    if dimension == 0:
        return peak
    count = 64 + 4 * dimension
    for _ in range(_DUPLICATIONS + 1):
        draws = _balanced_normals(rng, count, dimension)
        values = transform.heights(peak.point + draws @ peak.axes.T / math.sqrt(power))
        if not np.isfinite(values).all():
            return None
        log_weights = power * (values - values.max()) + 0.5 * (draws**2).sum(axis=1)
        if log_weights.std() > _UNEVEN:
            return None
        # Only the weights' unevenness adds error, since the draws' own moments are exact.
        if log_weights.std() < _RELATIVE_ERROR * math.sqrt(count):
            weights = np.exp(log_weights - log_weights.max())
            covariance = np.atleast_2d(np.cov(draws.T, aweights=weights, ddof=0))
            return replace(peak, axes=peak.axes @ np.linalg.cholesky(covariance))
        count *= _FOLD
    return None


def _balanced_normals(rng: Generator, count: int, dimension: int) -> Floats:
    """Normal draws in opposite pairs, with a covariance of exactly the identity."""
    half = np.linalg.qr(rng.standard_normal((count // 2, dimension)))[0] * math.sqrt(count // 2)
    return np.vstack([half, -half])
