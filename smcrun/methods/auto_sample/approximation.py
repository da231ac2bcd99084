"""The fitted approximation to a posterior, from which the groups of `auto` start."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import failures_as_impossible
from smcrun.execution.job import Job
from smcrun.methods.auto_sample.mode_search import (
    MISSED,
    MOST_SCREENED_DIMENSIONS,
    SURPRISES,
    ascend,
    at_every_distance,
    laplace_approximation,
    most_surprising,
    step_cost,
)
from smcrun.methods.common.posterior_density import PosteriorDensity
from smcrun.parameters.priors import Prior
from smcrun.smc.approximations.clusters import fit_clusters
from smcrun.smc.approximations.mixture import FittedMixture
from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.cloud import Stage
from smcrun.smc.proposals.student_mixture import StudentMixtureProposal
from smcrun.smc.targets.posterior import PosteriorTarget
from smcrun.smc.transforms.transform import Transform, fit_transform
from smcrun.support.arrays import Array, Floats

# A wide component bounds the weights where the fit is off (Hesterberg 1995).
_WIDE_SHARE = 0.05
# Spread evenly over the components, since a small mode's mass is the least well known.
_EVEN_SHARE = 0.1
# Ascents begin in rounds of this many, and one takes about this many steps.
_STARTS, _MOST_ROUNDS = 100, 10
_ASCENT_STEPS = 15
_LEAST_SCREENED = 1000
# Each ascent holds a square matrix, and together they stay within 32 MB.
_MOST_CELLS = 4_000_000
# Every component slows every later step.
_MOST_PEAKS = 32
# A peak's mass only sets a proposal's share, so a rough figure will do.
_PEAK_DRAWS = 200
# A fifth of the probability that a mode needs to be reported.
_LEAST_PEAK_MASS = 1e-3


@dataclass(frozen=True)
class Approximation:
    """A mixture of Student's t in the coordinates of a transform, as a `Sampler` of the space's."""

    transform: Transform
    mixture: FittedMixture

    @classmethod
    def fitted(cls, prior: Prior, points: Floats) -> "Approximation":
        """With heavier tails than the points show, and a fair share for every component."""
        dimension = points.shape[1]
        points = points[:: max(1, len(points) // max(4000, 200 * dimension))]
        transform = fit_transform(prior, points)
        mapped = transform.forward(points)[0]
        mapped = mapped[np.isfinite(mapped).all(axis=1)]
        fit = fit_clusters(mapped, refine=True)
        whole = NormalFit.of(mapped, shrink=needed_shrinkage(mapped))
        wide = NormalFit.around(whole.mean, whole.root.T * math.exp(1.5 / math.sqrt(dimension)))
        shares = (1 - _EVEN_SHARE) * fit.shares + _EVEN_SHARE / len(fit.shares)
        mixture = FittedMixture(shares, fit.components, df=5 + dimension)
        return cls(transform, mixture.joined(wide, _WIDE_SHARE))

    def draw(self, rng: Generator, count: int) -> Floats:
        return self.transform.inverse(self.mixture.draw(rng, count))

    def log_density(self, points: Floats) -> Floats:
        mapped, log_jacobian = self.transform.forward(points)
        density = self.mixture.log_density(mapped) + log_jacobian
        return np.where(density < np.inf, density, -np.inf)

    def with_peaks(self, peaks: list[dict[str, Any]]) -> "Approximation":
        mixture = self.mixture
        for peak in peaks:
            mixture = mixture.joined(NormalFit.around(peak["mean"], peak["root"].T), peak["share"])
        return replace(self, mixture=mixture)

    def proposal(self, stage: Stage) -> StudentMixtureProposal:
        return StudentMixtureProposal(self.transform, self.mixture, stage)


def missed_peaks(
    density: PosteriorDensity,
    approximation: Approximation,
    known: Floats,
    log_evidence: float,
    budget: float,
    job: Job,
) -> list[dict[str, Any]]:
    """Components for the modes that ascents from the initial sampler find and the approximation
    lacks. `budget` evaluations go to ascents, and as many again to screening starts for them."""
    posterior = _WhitenedPosterior(density.target(job), approximation, log_evidence, job.seed.rng())
    dimension = density.prior.space.dimension
    tops, values = np.empty((0, dimension)), np.empty(0)
    if 1 < dimension <= MOST_SCREENED_DIMENSIONS and budget >= _LEAST_SCREENED:
        starts = posterior.screened(known, int(budget))
        budget += job.tally.evaluations
        if len(starts):
            tops, values = ascend(posterior.heights, starts, posterior.is_known, budget / 4)
    for _ in range(min(dimension, _MOST_ROUNDS)):
        left = budget - job.tally.evaluations
        count = min(left / (_ASCENT_STEPS * step_cost(dimension)), _MOST_CELLS / dimension**2)
        if count >= 1:
            starts = posterior.scattered(int(min(count, _STARTS)))
            ends, reached = ascend(posterior.heights, starts, posterior.is_known, left)
            tops, values = np.vstack([tops, ends]), np.append(values, reached)
    # A peak this low would have to be some twenty times as wide in every direction to matter.
    lowest = -posterior.main_component.log_volume - 4 * dimension + math.log(_LEAST_PEAK_MASS)
    peaks: list[dict[str, Any]] = []
    total = 1.0
    for top, value in sorted(zip(tops, values, strict=True), key=lambda pair: -pair[1]):
        if value < lowest or len(peaks) == _MOST_PEAKS or job.tally.evaluations > 2 * budget:
            break
        if posterior.is_missed(posterior.placed(top[None, :]), value - math.log(total))[0]:
            peak, mass = posterior.weighed(top, value, total)
            if mass > _LEAST_PEAK_MASS * total:
                total += mass
                share = float(np.clip(mass / total, 0.05 / (1 + len(peaks)), 0.9))
                peaks.append({"mean": peak.mean, "root": peak.root, "share": share})
                posterior.approximation = posterior.approximation.with_peaks(peaks[-1:])
    # Ascents stray far beyond any likely point, and what fails there is no news to the user.
    job.tally.undefined = job.tally.unbounded = 0
    return peaks


@dataclass
class _WhitenedPosterior:
    """The log posterior over the exploratory runs' evidence. Its units whiten the approximation's
    main component."""

    target: PosteriorTarget
    approximation: Approximation
    log_evidence: float
    rng: Generator

    def __post_init__(self) -> None:
        mixture = self.approximation.mixture
        self.main_component = mixture.components[int(mixture.shares.argmax())]

    def placed(self, units: Floats) -> Floats:
        return self.main_component.mean + self.main_component.shape(units)

    def scattered(self, count: int) -> Floats:
        return self._whitened(self.target.sampler.draw(self.rng, count))

    def screened(self, known: Floats, count: int) -> Floats:
        """The few of so many scattered points that most suggest another mode."""
        points = at_every_distance(known, self.target.sampler.draw(self.rng, count), self.rng)
        heights = failures_as_impossible(self._log_posterior, points)
        return self._whitened(points[most_surprising(known, points, heights, SURPRISES)])

    def _whitened(self, points: Floats) -> Floats:
        return self.main_component.whiten(self.approximation.transform.forward(points)[0])

    def _log_posterior(self, points: Floats) -> Floats:
        terms = self.target(points, None, self.rng).terms
        return terms["value"] - self.log_evidence + terms["prior"]

    def heights(self, units: Floats) -> Floats:
        return self._transformed(self.placed(units))

    def _transformed(self, mapped: Floats) -> Floats:
        return failures_as_impossible(self._evaluated, mapped)

    def _evaluated(self, mapped: Floats) -> Floats:
        points = self.approximation.transform.inverse(mapped)
        heights = self._log_posterior(points) - self.approximation.transform.forward(points)[1]
        return np.where(heights < np.inf, heights, -np.inf)

    def is_missed(self, mapped: Floats, values: Floats | float) -> Array:
        return values > self.approximation.mixture.log_density(mapped) + MISSED

    def is_known(self, units: Floats, values: Floats) -> Array:
        mapped = self.placed(units)
        # The last component is the wide one, which spans the gaps between modes.
        nearest = self.approximation.mixture.squares(mapped)[:-1].min(axis=0)
        return (nearest < 4 + 2 * units.shape[1]) & ~self.is_missed(mapped, values)

    def weighed(self, top: Floats, value: float, total: float) -> tuple[NormalFit, float]:
        """A peak's shape after the transform, and its mass where an approximation to this total
        falls short."""
        shape = laplace_approximation(self.heights, top, value)
        peak = NormalFit.around(
            self.placed(top[None, :])[0], (self.main_component.root @ shape.root).T
        )
        local = FittedMixture(np.ones(1), (peak,), self.approximation.mixture.df)
        drawn = local.draw(self.rng, _PEAK_DRAWS)
        reached = self._transformed(drawn)
        weights = np.exp(np.minimum(reached - local.log_density(drawn), 600))
        return peak, float(np.mean(weights * self.is_missed(drawn, reached - math.log(total))))
