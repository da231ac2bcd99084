"""Targets that can be drawn from exactly, for test_invariance.py.

Each is a `Target`, with `powers` at which its density is normalised, `draw(rng, count)` for
independent points, and `scores(points)`: columns that have mean 0 and variance 1 under it.
"""

from itertools import combinations

import numpy as np
from scipy import special, stats

from smcrun.execution.job import Job
from smcrun.methods.subsets.gibbs import starting_shares
from smcrun.methods.subsets.stepwise import SubsetEvaluator
from smcrun.methods.subsets.tempered import SubsetTarget
from smcrun.model import graph
from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.problems.subsets.design import TermDesign, all_factors
from smcrun.problems.subsets.terms import Terms
from smcrun.smc.cloud import Cloud
from smcrun.smc.seeds import Seed
from smcrun.smc.targets.posterior import POSTERIOR


def uniform_scores(columns):
    """For independent uniforms: the first three moments, neighbours' products, and the spread of
    all together, which shows a slight fault that they share."""
    centred = 2 * np.column_stack(columns) - 1
    first, second, third = (
        np.sqrt(2 * degree + 1) * special.eval_legendre(degree, centred) for degree in (1, 2, 3)
    )
    spread = second.sum(axis=1) / np.sqrt(len(columns))
    return np.column_stack([first, second, third, first[:, 1:] * first[:, :-1], spread])


class Skewed:
    """Skewed, bounded, correlated, and scaled over twenty orders of magnitude."""

    def __init__(self):
        self.powers = {"value": 1.0}
        self.shapes = np.array([4.0, 9.0, 5.0, 4.0, 12.0, 6.0])
        self.units = np.array([1e-10, 1.0, 1e10, 1e-3, 1e5, 1.0])
        self.sd = self.units * np.sqrt(self.shapes.cumsum())

    def _gammas(self, points):
        return np.diff(points / self.units, axis=1, prepend=0)

    def __call__(self, points, stage=None, rng=None):
        gammas = np.maximum(self._gammas(points), 0)
        logs = special.xlogy(self.shapes - 1, gammas) - gammas - special.gammaln(self.shapes)
        return Cloud.of(points, {"value": (logs - np.log(self.units)).sum(axis=1)})

    def draw(self, rng, count):
        return rng.gamma(self.shapes, size=(count, 6)).cumsum(axis=1) * self.units

    def scores(self, points):
        return uniform_scores(special.gammainc(self.shapes, self._gammas(points)).T)


class Hierarchical:
    """A prior with a funnel, a pole, heavy tails and an integer, for moves that read its space."""

    def __init__(self):
        parameters = {
            "tau": ParameterOptions(prior="lognormal(0, 1.5)"),
            "x": ParameterOptions(prior="normal(0, tau)", size=2),
            "p": ParameterOptions(prior="beta(0.5, 3)"),
            "heavy": ParameterOptions(prior="cauchy(0, 1)"),
            "k": ParameterOptions(prior="binomial(4, 0.2)", type="integer"),
        }
        self.prior, self.powers = Prior(Space(parameters)), {"value": 1.0}

    def __call__(self, points, stage=None, rng=None):
        return Cloud.of(points, {"value": self.prior.log_density(points)})

    def draw(self, rng, count):
        return self.prior.sampler.draw(rng, count)

    def scores(self, points):
        tau, first, second, p, heavy, k = points.T
        # An integer's coordinate is uniform over the unit interval around it.
        k = np.interp(k, np.arange(-0.5, 5), stats.binom.cdf(np.arange(-1, 5), 4, 0.2))
        normals = special.ndtr([np.log(tau) / 1.5, first / tau, second / tau])
        return uniform_scores([*normals, stats.beta.cdf(p, 0.5, 3), stats.cauchy.cdf(heavy), k])


class Conjugate(Hierarchical):
    """The same prior, with a likelihood that turns `p` into a beta(4.5, 9), for moves that take
    the gradient of a posterior."""

    def __init__(self):
        super().__init__()
        self.powers = dict(POSTERIOR)
        p = self.prior.space.parameters[2].leaf
        self.constant = special.betaln(0.5, 3) - special.betaln(4.5, 9)
        self.likelihood = 4 * graph.log(p) + 6 * graph.log(1 - p) + self.constant

    def __call__(self, points, stage=None, rng=None):
        value = 4 * np.log(points[:, 3]) + 6 * np.log1p(-points[:, 3]) + self.constant
        prior = self.prior.log_density(points)
        return Cloud.of(points, {"initial": prior, "prior": prior, "value": value})

    def draw(self, rng, count):
        points = super().draw(rng, count)
        points[:, 3] = rng.beta(4.5, 9, count)
        return points

    def scores(self, points):
        as_prior = points.copy()
        as_prior[:, 3] = stats.beta.ppf(stats.beta.cdf(points[:, 3], 4.5, 9), 0.5, 3)
        return super().scores(as_prior)


class Subsets:
    """exp(5 R²) over the subsets of three of seven correlated columns. One subset is singular."""

    def __init__(self):
        rng = np.random.default_rng(0)
        x = rng.standard_normal((6, 50)).cumsum(axis=0)
        response, factors = x[0] - x[3] + rng.standard_normal(50), all_factors(np.arange(7), False)
        terms = Terms(TermDesign(np.vstack([x, x[0] + x[1]]), response, factors, factors[:0]))
        self.evaluator = SubsetEvaluator(terms, Job(Seed(1)))
        self.start, self.powers = starting_shares(terms.fit), {"value": 5.0}
        self.subsets = np.array([one for one in combinations(range(7), 3) if one != (0, 1, 6)])
        self.fits = np.array([terms.design.fit(factors[one]).r_squared for one in self.subsets])
        self.chances = special.softmax(5 * self.fits)

    def __call__(self, points, stage=None, rng=None):
        cloud = SubsetTarget(self.evaluator, self.start)(points, stage, rng)
        return Cloud.of(points, {"value": cloud.terms["value"]})

    def draw(self, rng, count):
        return rng.permuted(rng.choice(self.subsets, count, p=self.chances), axis=1)

    def scores(self, points):
        """How often each subset occurs, and the mean R²."""
        functions = np.c_[np.eye(len(self.subsets)), self.fits]
        centred = functions - self.chances @ functions
        matches = (np.sort(points)[:, None] == self.subsets).all(axis=2)
        assert matches.any(axis=1).all()
        return matches @ (centred / np.sqrt(self.chances @ centred**2))
