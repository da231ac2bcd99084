import numpy as np
import pytest

from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.proposals.random_walk import RandomWalk, conditional_root
from smcrun.smc.schedules import TO_OBJECTIVE, powers_by_formula
from smcrun.smc.tempering import temper_to
from smcrun.support.errors import InputError


def stage_at(power, values):
    terms = {"initial": np.zeros(len(values)), "value": values}
    return Stage(Cloud.of(np.zeros((len(values), 1)), terms), TO_OBJECTIVE.at(power))


@pytest.mark.parametrize("power", [0.0, 0.3, 1.0, 50.0])
def test_the_next_power_keeps_the_ess(power):
    stage = stage_at(power, -100 * np.random.default_rng(0).chisquare(3, 5000))
    reached = temper_to(stage, TO_OBJECTIVE.at(TO_OBJECTIVE.next_power(stage, 0.7, np.inf)))
    assert reached.cloud.ess == pytest.approx(0.7, rel=0.01)


def test_a_path_that_bends_at_power_one_stops_there():
    stage = stage_at(0.5, 1e-9 * np.arange(100.0))
    assert TO_OBJECTIVE.next_power(stage, 0.5, np.inf) == 1


@pytest.mark.parametrize(
    ("formula", "words"),
    [("1 / n", "inf at n = 0"), ("5 - n", "falls at n = 1"), ("0", "never rises"), ("m", "'m'")],
)
def test_bad_formulas_for_the_power(formula, words):
    with pytest.raises(InputError, match=words):
        powers_by_formula(formula, 3, ("method", "power"))


def test_a_walk_on_some_coordinates_has_their_conditional_covariance_and_density():
    from scipy.stats import multivariate_normal

    rng = np.random.default_rng(0)
    points = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 3))
    columns = np.array([0, 2])
    walk = RandomWalk(columns, conditional_root(NormalFit.of(points), columns))
    exact = np.linalg.inv(np.linalg.inv(np.cov(points.T, ddof=0))[np.ix_(columns, columns)])
    assert walk.root @ walk.root.T == pytest.approx(exact)
    moved = walk.draw(points, rng)
    assert (moved[:, 1] == points[:, 1]).all()
    density = multivariate_normal(cov=exact).logpdf((moved - points)[:, columns])
    assert walk.log_density(points, moved) == pytest.approx(density)
