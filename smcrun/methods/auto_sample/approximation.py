"""The fitted approximation to a posterior, from which the groups of `auto` start."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import walled
from smcrun.execution.job import Job
from smcrun.methods.auto_sample.mode_search import climb, climb_cost, shape_at
from smcrun.methods.common.posterior_density import Density
from smcrun.parameters.priors import Prior
from smcrun.smc.approximations.clusters import clustered
from smcrun.smc.approximations.mixture import FittedMixture
from smcrun.smc.approximations.normal import Spread, needed_shrinkage
from smcrun.smc.proposals.student_mixture import Guided
from smcrun.smc.targets.posterior import PosteriorTarget
from smcrun.smc.transforms.transform import Chart, Charted, fit_chart
from smcrun.support.arrays import Array, Floats

_WIDE_SHARE = 0.05
_EVEN_SHARE = 0.1
_CLIMBERS, _MOST_WAVES = 100, 10
_CLIMBING_STEPS = 15
_MOST_CELLS = 4_000_000
_MOST_PEAKS = 32
_PEAK_DRAWS = 200
# A place is missed where the posterior is this many times denser than the guide.
_MISSED = math.log(20)
_LEAST_PEAK_MASS = 1e-3


@dataclass(frozen=True)
class Guide:
    chart: Chart
    mixture: FittedMixture

    @classmethod
    def fitted(cls, prior: Prior, points: Floats) -> "Guide":
        """With heavier tails than the points show, and a fair share for every component."""
        dimension = points.shape[1]
        points = points[:: max(1, len(points) // max(4000, 200 * dimension))]
        chart = fit_chart(prior, points)
        mapped = chart.forward(points)[0]
        mapped = mapped[np.isfinite(mapped).all(axis=1)]
        fit, whole = (
            clustered(mapped, refine=True),
            Spread.of(mapped, None, needed_shrinkage(mapped)),
        )
        wide = Spread.around(whole.mean, whole.root.T * math.exp(1.5 / math.sqrt(dimension)))
        shares = (1 - _EVEN_SHARE) * fit.shares + _EVEN_SHARE / len(fit.shares)
        guide = cls(chart, FittedMixture(shares, fit.components, df=5 + dimension))
        return guide.joined(wide, _WIDE_SHARE)

    @property
    def sampler(self) -> Charted:
        return Charted(self.chart, self.mixture)

    def joined(self, component: Spread, share: float) -> "Guide":
        old = self.mixture
        shares = np.append(old.shares * (1 - share), share)
        return Guide(self.chart, FittedMixture(shares, (*old.components, component), old.df))

    def with_peaks(self, peaks: list[dict[str, Any]]) -> "Guide":
        guide = self
        for peak in peaks:
            guide = guide.joined(Spread.around(peak["mean"], peak["root"].T), peak["share"])
        return guide

    def kernel(self, points: Floats, tuning: dict[str, Any]) -> Guided:
        return Guided(points, tuning, self.chart, self.mixture)


def missed_peaks(
    density: Density, guide: Guide, log_evidence: float, budget: float, job: Job
) -> list[dict[str, Any]]:
    """Components for the modes that climbs from the initial sampler find and the guide lacks."""
    terrain = _Terrain(density.target(job), guide, log_evidence, job.seed.rng())
    dimension = density.prior.space.dimension
    tops, values = np.empty((0, dimension)), np.empty(0)
    for _ in range(min(dimension, _MOST_WAVES)):
        left = budget - job.tally.evaluations
        count = min(left / (_CLIMBING_STEPS * climb_cost(dimension)), _MOST_CELLS / dimension**2)
        if count >= 1:
            starts = terrain.scattered(int(min(count, _CLIMBERS)))
            ends, reached = climb(terrain.heights, starts, terrain.is_known, left)
            tops, values = np.vstack([tops, ends]), np.append(values, reached)
    # A peak this low would have to be some twenty times as wide in every direction to matter.
    lowest = -terrain.frame.log_volume - 4 * dimension + math.log(_LEAST_PEAK_MASS)
    peaks: list[dict[str, Any]] = []
    total = 1.0
    for top, value in sorted(zip(tops, values, strict=True), key=lambda pair: -pair[1]):
        if value < lowest or len(peaks) == _MOST_PEAKS or job.tally.evaluations > 2 * budget:
            break
        if terrain.is_missed(terrain.placed(top[None, :]), value - math.log(total))[0]:
            peak, mass = terrain.weighed(top, value, total)
            if mass > _LEAST_PEAK_MASS * total:
                total += mass
                share = float(np.clip(mass / total, 0.05 / (1 + len(peaks)), 0.9))
                peaks.append({"mean": peak.mean, "root": peak.root, "share": share})
                terrain.guide = terrain.guide.with_peaks(peaks[-1:])
    # Climbs stray far beyond any likely point, and what fails there is no news to the user.
    job.tally.undefined = job.tally.unbounded = 0
    return peaks


class _Terrain:
    """The log posterior over the scouts' evidence. Its units whiten the guide's main component."""

    def __init__(
        self, target: PosteriorTarget, guide: Guide, log_evidence: float, rng: Generator
    ) -> None:
        self.guide, self._target, self._log_evidence, self._rng = guide, target, log_evidence, rng
        self.frame = guide.mixture.components[int(guide.mixture.shares.argmax())]

    def placed(self, units: Floats) -> Floats:
        return self.frame.mean + self.frame.shape(units)

    def scattered(self, count: int) -> Floats:
        points = self._target.sampler.draw(self._rng, count)
        return self.frame.whiten(self.guide.chart.forward(points)[0])

    def heights(self, units: Floats) -> Floats:
        return self._in_chart(self.placed(units))

    def _in_chart(self, mapped: Floats) -> Floats:
        return walled(self._evaluated, mapped)

    def _evaluated(self, mapped: Floats) -> Floats:
        points = self.guide.chart.inverse(mapped)
        terms = self._target(points, None, self._rng).terms
        heights = terms["value"] - self._log_evidence + terms["prior"]
        heights -= self.guide.chart.forward(points)[1]
        return np.where(heights < np.inf, heights, -np.inf)

    def is_missed(self, mapped: Floats, values: Floats | float) -> Array:
        return values > self.guide.mixture.log_density(mapped) + _MISSED

    def is_known(self, units: Floats, values: Floats) -> Array:
        mapped = self.placed(units)
        # The last component is the wide one, which spans the gaps between modes.
        is_near = self.guide.mixture.squares(mapped)[:-1].min(axis=0) < 4 + 2 * units.shape[1]
        return is_near & ~self.is_missed(mapped, values)

    def weighed(self, top: Floats, value: float, total: float) -> tuple[Spread, float]:
        """A peak's shape in the chart, and its mass where a guide to this total falls short."""
        shape = shape_at(self.heights, top, value)
        peak = Spread.around(self.placed(top[None, :])[0], (self.frame.root @ shape.root).T)
        local = FittedMixture(np.ones(1), (peak,), self.guide.mixture.df)
        drawn = local.draw(self._rng, _PEAK_DRAWS)
        reached = self._in_chart(drawn)
        weights = np.exp(np.minimum(reached - local.log_density(drawn), 600))
        return peak, float(np.mean(weights * self.is_missed(drawn, reached - math.log(total))))
