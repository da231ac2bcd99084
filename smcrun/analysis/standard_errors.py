"""Standard errors at a maximum, and a flag for each parameter that is at fault for having none."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.random import Generator

from smcrun.analysis.active_set import ActiveSet, active_set_at
from smcrun.analysis.cloned import Clone, pooled_peak, sampled_peak
from smcrun.analysis.curvature import curved_peaks, exact_peak
from smcrun.analysis.log_transform import LogTransform, log_transforms
from smcrun.analysis.profile_likelihood import LogLikelihood
from smcrun.execution.job import Stopped
from smcrun.parameters.space import Space
from smcrun.problems.common.peak import Flag, Peak
from smcrun.support.arrays import Array, Floats
from smcrun.support.finite_differences import DELTA_STEP, straddling

Source = Literal["curvature", "particles", "sandwich"]


@dataclass(frozen=True)
class Uncertainty:
    """By label. A flagged or fixed element has NaN in `scaled`.

    `scaled` is the covariance of the estimates over their `units`, since the variance of an
    estimate near 1e-191 is no floating-point number. `intervals` and `redundant` are as in a
    `Peak`. `top` is the highest log-likelihood met, and `axes` are the peak's, in coordinates.

    `points` gives the coordinates at offsets along those axes, a row for each, and `loadings` are
    the slopes of the estimates along them, over the `units`.
    """

    labels: list[str]
    scaled: Floats
    flags: dict[str, Flag]
    top: float = -math.inf
    axes: Floats | None = None
    units: Floats = field(default_factory=lambda: np.ones(1))
    source: Source = "curvature"
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    redundant: int = 0
    loadings: Floats = field(default_factory=lambda: np.empty((0, 0)))
    points: Callable[[Floats], Floats] = np.asarray

    def times(self, factor: float) -> "Uncertainty":
        """With the covariance multiplied."""
        root = math.sqrt(factor)
        return replace(
            self,
            units=self.units * root,
            axes=None if self.axes is None else self.axes * root,
            points=lambda offsets: self.points(offsets * root),
        )

    def with_covariance(self, along_axes: Floats) -> "Uncertainty":
        """With this covariance of the offsets along the axes, in place of the identity."""
        scaled = self.loadings @ along_axes @ self.loadings.T
        return replace(self, scaled=np.where(np.isnan(self.scaled), np.nan, scaled))

    def without(self, labels: list[str], flag: Flag) -> "Uncertainty":
        """With a flag in place of the errors of these."""
        lacking = np.isin(self.labels, labels)
        scaled = np.where(lacking[:, None] | lacking, np.nan, self.scaled)
        return replace(self, scaled=scaled, flags=self.flags | dict.fromkeys(labels, flag))

    @property
    def errors(self) -> Floats:
        """Each label's standard error, or NaN."""
        errors = np.sqrt(np.diag(self.scaled)) * self.units
        return np.where((errors > 0) & (errors < np.inf), errors, np.nan)

    @property
    def standard_errors(self) -> dict[str, float]:
        pairs = zip(self.labels, self.errors.tolist(), strict=True)
        return {label: one for label, one in pairs if one > 0}

    @property
    def correlations(self) -> Floats:
        errors = np.sqrt(np.diag(self.scaled))
        return np.clip(self.scaled / errors[:, None] / errors, -1, 1)

    @property
    def covariance(self) -> Floats:
        with np.errstate(over="ignore"):
            return self.scaled * self.units[:, None] * self.units


def errors_and_correlations(
    stored: Mapping[str, Array] | None, kept: Array
) -> tuple[Floats, Floats]:
    """Of some elements in a run's covariance.npz, which may be absent or hold only the covariance.
    An element with no standard error has NaN."""
    if not (stored and len(kept)):
        return np.full(len(kept), np.nan), np.eye(len(kept))
    if "correlations" not in stored:
        found = Uncertainty(stored["names"].tolist(), stored["covariance"], {})
        stored = {"standard_errors": found.errors, "correlations": found.correlations}
    return stored["standard_errors"][kept], stored["correlations"][np.ix_(kept, kept)]


def correlated_scores(correlations: Floats, count: int, rng: Generator) -> Floats:
    """Standard normal draws, a row each, with these correlations. NaN counts as zero."""
    variances, axes = np.linalg.eigh(np.nan_to_num(correlations))
    return rng.standard_normal((count, len(axes))) * np.sqrt(variances.clip(0)) @ axes.T


@np.errstate(all="ignore")
def uncertainty(
    log_likelihood: LogLikelihood,
    space: Space,
    optimum: Floats,
    sizes: Floats,
    rng: Generator,
    known: Peak | None = None,
    clones: Sequence[Clone] = (),
    budget: Callable[[], float] = lambda: math.inf,
    held: Mapping[int, Flag] | None = None,
    exact: Callable[[Floats], tuple[Floats, Floats]] | None = None,
) -> Uncertainty:
    """The covariance of the estimates at `optimum`, with a flag for each that has none.

    `sizes` is the order of magnitude of each coordinate, such as its spread at the start of the
    search. `known` is the peak where the problem can work it out; it is checked like any other.
    `clones` are the rounds of data cloning, if there were any, and `budget` gives the
    evaluations that are left. The coordinates in `held` are never moved, and get those flags.
    `exact` gives minus the Hessian and the gradient along rows that are steps in the coordinates.
    """
    active_set, held = active_set_at(space, optimum, sizes), dict(held or {})
    is_held, known = np.isin(np.arange(len(optimum)), list(held)), None if held else known

    def on_active_set(points: Floats) -> Floats:
        return log_likelihood(active_set.onto(np.where(is_held, optimum, points)))

    moving = [
        at
        for at in np.flatnonzero(~(space.is_discrete | is_held)).tolist()
        if at not in active_set.solved
    ]
    if exact and moving and not (clones or active_set.solved or active_set.pressed or held):
        (plain,) = log_transforms(on_active_set, space, optimum, sizes, [])
        steps = np.diag(np.where(space.is_log | (optimum == 0), 1.0, np.abs(optimum)))[moving]
        if regular := exact_peak(plain, steps.T, *exact(steps), rng):
            return replace(
                _labelled(active_set, plain, regular), top=float(on_active_set(optimum[None, :])[0])
            )
    # A known peak is in the coordinates as they are.
    tried = log_transforms(on_active_set, space, optimum, sizes, [] if known else moving)
    transform, top, by_particles = tried[0], -math.inf, None
    rough = dict.fromkeys(moving, 0.0)
    none = np.empty((len(optimum), 0))
    peak = Peak(transform.centre, none, dict.fromkeys(moving, "not_smooth"), rough=rough)
    try:
        for transform, peak in curved_peaks(tried, moving, rng, known):
            top = float(transform.heights(peak.point[None, :])[0])
        if peak.rough:
            by_particles = sampled_peak(transform, peak, budget, rng)
        elif clones:
            transformed = [Clone(transform.transformed(one.points), one.power) for one in clones]
            by_particles = pooled_peak(peak, transformed)
    except Stopped:
        # A limit that cuts a second look short leaves what the first has found.
        if top == -math.inf:
            raise
    peak = by_particles or peak
    found = _labelled(active_set, transform, replace(peak, flags=peak.flags | held))
    return replace(found, top=top, source="particles" if by_particles else "curvature")


def _labelled(active_set: ActiveSet, transform: LogTransform, peak: Peak) -> Uncertainty:
    """The peak by element, in the user's units."""
    space, point = active_set.space, transform.points(peak.point)
    axes = transform.slopes(peak.point)[:, None] * peak.axes
    in_units = _slopes(active_set, point, np.abs(axes).max(axis=1, initial=0)) @ axes
    units = np.abs(in_units).max(axis=1, initial=0)
    loadings = in_units / units[:, None]
    scaled = loadings @ loadings.T
    flags = _element_flags(active_set, transform, peak)
    lacking = ~(units > 0)
    lacking[list(flags)] = True
    intervals = {}
    for at, ends in peak.intervals.items():
        moved = np.array([peak.point, peak.point])
        moved[:, at] = ends
        low, high = np.sort(space.numbers(transform.points(moved))[:, space.free[at]]).tolist()
        intervals[space.names[at]] = (low, high)
    return Uncertainty(
        space.labels,
        np.where(lacking[:, None] | lacking, np.nan, scaled),
        {space.labels[element]: flag for element, flag in sorted(flags.items())},
        axes=axes,
        units=units,
        intervals=intervals,
        redundant=peak.redundant,
        loadings=loadings,
        points=lambda offsets: active_set.onto(
            transform.points(peak.point + offsets @ peak.axes.T)
        ),
    )


def _slopes(active_set: ActiveSet, point: Floats, spreads: Floats) -> Floats:
    """The derivatives of the elements, a row each, by the coordinates that have a spread."""
    space = active_set.space
    steps = DELTA_STEP * np.where(space.is_log, np.minimum(spreads, 1), spreads)
    steps = np.maximum(steps, 1e3 * np.spacing(np.abs(point))) * (spreads > 0)
    points, spans = straddling(np.clip(point, space.low, space.high), steps, space.low, space.high)
    above, below = (space.numbers(active_set.onto(side)) for side in np.split(points, 2))
    return np.where(spreads > 0, (above - below).T / spans, 0.0)


def _element_flags(active_set: ActiveSet, transform: LogTransform, peak: Peak) -> dict[int, Flag]:
    space, point = active_set.space, transform.points(peak.point)
    is_bounded_by_zero = transform.is_log & ((space.low == 0) | (space.high == 0))
    to_zero = (space.is_log & (point < 0)) | (is_bounded_by_zero & (np.abs(point) < 1))
    flags: dict[int, Flag] = peak.flags | dict.fromkeys(active_set.pressed, "on_bound")
    by_element: dict[int, Flag] = {
        int(space.free[at]): "on_bound" if flag == "at_infinity" and to_zero[at] else flag
        for at, flag in flags.items()
    }
    has_spread = np.abs(_slopes(active_set, point, np.abs(peak.axes).sum(axis=1))).sum(axis=1) > 0
    # An element that an equation ties to an undetermined one is undetermined with it. One that
    # is tied to a bound lacks an error only if nothing else moves it.
    for at, flag in flags.items():
        spreads = np.where(np.arange(len(point)) == at, abs(point[at]) or 1, 0)
        for tied in np.flatnonzero(_slopes(active_set, point, spreads)[:, at]).tolist():
            if flag != "on_bound" or not has_spread[tied]:
                by_element.setdefault(tied, flag)
    return by_element
