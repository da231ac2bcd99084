"""The fitted approximation to a posterior, from which the groups of `auto` start."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from smcrun.engine.charts import Chart, Charted, fit_chart
from smcrun.engine.clusters import clustered
from smcrun.engine.job import Job
from smcrun.engine.mixing import Guided
from smcrun.engine.mixtures import FittedMixture
from smcrun.engine.peaks import climb, climb_cost, shape_at
from smcrun.engine.spread import Spread, needed_shrinkage
from smcrun.inputs.arrays import Array, Floats
from smcrun.inputs.priors import Prior
from smcrun.runners.sampling.density import Density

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
    rng, target, chart = job.seed.rng(), density.target(job), guide.chart
    frame = guide.mixture.components[int(guide.mixture.shares.argmax())]
    dimension = len(frame.mean)

    def placed(units: Floats) -> Floats:
        return frame.mean + frame.shape(units)

    def log_posterior(mapped: Floats) -> Floats:
        points = chart.inverse(mapped)
        terms = target(points, None, rng).terms
        heights = (terms["value"] - log_evidence) + terms["prior"] - chart.forward(points)[1]
        return np.where(heights < np.inf, heights, -np.inf)

    def heights(units: Floats) -> Floats:
        return log_posterior(placed(units))

    def is_missed(mapped: Floats, values: Floats) -> Array:
        return values > guide.mixture.log_density(mapped) + _MISSED

    def is_known(units: Floats, values: Floats) -> Array:
        is_near = guide.mixture.squares(placed(units))[:-1].min(axis=0) < 4 + 2 * dimension
        return is_near & ~is_missed(placed(units), values)

    tops, values = np.empty((0, dimension)), np.empty(0)
    for _ in range(min(dimension, _MOST_WAVES)):
        left = budget - job.tally.evaluations
        count = min(left / (_CLIMBING_STEPS * climb_cost(dimension)), _MOST_CELLS / dimension**2)
        if count >= 1:
            starts = chart.forward(target.sampler.draw(rng, int(min(count, _CLIMBERS))))[0]
            ends, reached = climb(heights, frame.whiten(starts), is_known, left)
            tops, values = np.vstack([tops, ends]), np.append(values, reached)
    # A peak this low would have to be some twenty times as wide in every direction to matter.
    lowest = -frame.log_volume - 4 * dimension + math.log(_LEAST_PEAK_MASS)
    peaks: list[dict[str, Any]] = []
    for index in np.argsort(-values):
        if (
            values[index] < lowest
            or len(peaks) == _MOST_PEAKS
            or job.tally.evaluations > 2 * budget
        ):
            break
        if not is_missed(placed(tops[[index]]), values[index])[0]:
            continue
        shape = shape_at(heights, tops[index], values[index])
        peak = Spread.around(placed(tops[[index]])[0], (frame.root @ shape.root).T)
        local = FittedMixture(np.ones(1), (peak,), guide.mixture.df)
        drawn = local.draw(rng, _PEAK_DRAWS)
        reached = log_posterior(drawn)
        weights = np.exp(np.minimum(reached - local.log_density(drawn), 50))
        if (mass := float(np.mean(weights * is_missed(drawn, reached)))) > _LEAST_PEAK_MASS:
            share = float(np.clip(mass / (1 + mass), 0.05, 0.9)) / (1 + len(peaks) / 2)
            peaks.append({"mean": peak.mean, "root": peak.root, "share": share})
            guide = guide.with_peaks(peaks[-1:])
            if mass > 1:
                log_evidence, values = log_evidence + math.log(mass), values - math.log(mass)
    return peaks
