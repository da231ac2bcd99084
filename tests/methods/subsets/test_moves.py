"""Both moves must leave exp(power · R²) over subsets unchanged, which enumeration gives exactly."""

from collections import Counter
from functools import partial
from itertools import combinations

import numpy as np
import pytest
from scipy.stats import chisquare

from smcrun.execution.job import Job
from smcrun.methods.subsets.gibbs import Gibbs, starting_shares
from smcrun.methods.subsets.stepwise import SubsetEvaluator
from smcrun.methods.subsets.tempered import FrequencyProposal, SubsetTarget
from smcrun.problems.subsets.design import Design, all_factors
from smcrun.problems.subsets.terms import Terms
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.moves.metropolis import Metropolis
from smcrun.smc.seeds import Seed

POWER = 5.0


class Uncorrected(FrequencyProposal):
    def propose(self, points, rng):
        return super().propose(points, rng)[0], 0.0


def metropolis(kernel, evaluator):
    start = starting_shares(evaluator.terms.fit)
    return Metropolis(SubsetTarget(evaluator, start), partial(kernel, start), 5.0)


@pytest.mark.parametrize(
    ("move", "is_right"),
    [
        (lambda evaluator: Gibbs(evaluator, evaluator.terms.whole, 3), True),
        (partial(metropolis, FrequencyProposal), True),
        (partial(metropolis, Uncorrected), False),
    ],
)
def test_the_target_is_invariant(correlated, move, is_right):
    *columns, response = correlated(50, 6, {0: 1.0, 3: -1.0}).values()
    columns.append(columns[0] + columns[1])  # One subset is singular.
    factors = all_factors(np.arange(7), False)
    terms = Terms(Design(np.array(columns), response, factors, factors[:0]))
    subsets = np.array([one for one in combinations(range(7), 3) if one != (0, 1, 6)])
    chances = np.exp([POWER * terms.design.fit(factors[one]).r_squared for one in subsets])
    chances /= chances.sum()
    rng = np.random.default_rng(1)
    points = rng.permuted(rng.choice(subsets, 10_000, p=chances), axis=1)
    cloud = Cloud.of(points, {"value": terms.values(points)})
    stage = Stage(cloud, {"value": POWER})
    moved = move(SubsetEvaluator(terms, Job(Seed(1)))).apply(stage, rng).cloud.points
    assert (np.sort(moved) != np.sort(points)).any(axis=1).mean() > 0.5
    counts = Counter(map(tuple, np.sort(moved).tolist()))
    assert (0, 1, 6) not in counts
    test = chisquare([counts[tuple(one)] for one in subsets.tolist()], chances * len(points))
    assert (test.pvalue > 1e-4) == is_right
