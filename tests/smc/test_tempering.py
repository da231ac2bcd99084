import numpy as np
import pytest

from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.execution.job import Job
from smcrun.methods.tempered.optimizing import temper
from smcrun.smc.seeds import Seed
from smcrun.smc.weights import effective_size, step_for_size

RUNS = 10


def clouds(formula, parameters, constraints=(), **method):
    config = {
        "problem": {"kind": "expression", "maximize": formula},
        "parameters": parameters,
        "constraints": constraints,
        "method": {"kind": "tempered", **method},
    }
    spec = Spec.of(Source.of(config))
    with np.errstate(all="ignore"):
        return [temper(spec.build(), spec.method, Job(Seed(seed))) for seed in range(RUNS)]


def assert_agrees(estimates, exact):
    """Within 5 standard errors, since these come from few runs."""
    assert abs(np.mean(estimates) - exact) < 5 * np.std(estimates, ddof=1) / np.sqrt(RUNS)


@pytest.mark.parametrize("units", [1e-200, 1, 1e200])
def test_the_step_reaches_the_wanted_ess_in_any_units(units):
    slopes = -units * np.random.default_rng(1).lognormal(0, 3, 500)
    step = step_for_size(np.zeros(500), slopes - slopes.max(), 250)
    assert effective_size(step * slopes) == pytest.approx(250, rel=0.01)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
def test_the_start_leaves_no_trace_at_power_one(scheme):
    start = {"x": {"bounds": [0, np.inf], "init": "exponential(0.1)"}}
    stages = clouds("2*log(x) - 2*x", start, resampling=scheme)
    assert_agrees([one.cloud.points.mean() for one in stages], 1.5)
    assert_agrees([one.cloud.points.var() for one in stages], 0.75)


def test_a_very_narrow_peak_reaches_power_one():
    stages = clouds("-1e16*x**2", {"x": {"bounds": [-1, 1]}})
    assert all(one.powers["value"] == 1 for one in stages)
    assert_agrees([one.cloud.points.std() for one in stages], np.sqrt(0.5e-16))


def test_a_huge_constant_only_moves_the_evidence():
    stages = clouds("-x**2/2 - 1e10", {"x": {"bounds": [-10, 10]}})
    assert_agrees([one.cloud.points.var() for one in stages], 1)
    assert_agrees([one.log_evidence + 1e10 for one in stages], np.log(np.sqrt(2 * np.pi) / 20))


def test_the_dead_share_of_the_start_counts_in_the_evidence():
    stages = clouds("where(x < 0.01, 0, -inf)", {"x": {"bounds": [0, 1]}})
    assert_agrees([one.log_evidence for one in stages], np.log(0.01))


def test_a_tiny_feasible_set_is_filled_evenly():
    box = {"x": {"size": 3, "bounds": [0, 1]}}
    stages = clouds("0*sum(x)", box, ["0.5 < x < 0.51"], particles=300)
    assert_agrees([one.log_evidence for one in stages], np.log(1e-6))
    assert_agrees([one.cloud.points.var() for one in stages], 0.01**2 / 12)


def test_the_ends_of_an_integer_are_as_likely_as_the_rest():
    stages = clouds("0*k", {"k": {"type": "integer", "bounds": [0, 4]}})
    assert_agrees([np.isin(np.rint(one.cloud.points), [0, 4]).mean() for one in stages], 0.4)
