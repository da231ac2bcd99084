"""Dates and differences in the formulas of a state-space model."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import smcrun
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.support.errors import InputError

MODEL = """
import numpy as np
class Walk:
    states = ("level",)
    def initial(self, rng):
        return rng.normal(0, 2)
    def transition(self, rng, level, step, dt):
        return rng.normal(level, step * np.sqrt(dt))
    def log_density(self, y, level):
        return -0.5 * (y - level) ** 2 - 0.5 * np.log(2 * np.pi)
class Seen(Walk):
    def log_density(self, y, level, dt):
        return -0.5 * (y - level) ** 2 / dt
"""
DAYS = ["2024-02-27", "2024-03-01", "2024-03-02", "2024-04-01", "2024-04-03"]
Y = [0.3, 1.1, 0.2, -2.5, -1.9]


@pytest.fixture
def config(tmp_path):
    (tmp_path / "m.py").write_text(MODEL)

    def make(times=DAYS, dt="diff(date)", **problem):
        lines = [f"{time},{y}" for time, y in zip(times, Y, strict=False)]
        (tmp_path / "d.csv").write_text("\n".join(["date,y", *lines]))
        model = {"kind": "state-space", "file": tmp_path / "m.py", "model": "Walk", "forecast": 0}
        model["filter"] = "particle"
        return {
            "problem": model | {"covariates": {"dt": dt}} | problem,
            "parameters": {"step": {"fixed": 0.5}},
            "data": {"path": tmp_path / "d.csv"},
            "seed": 1,
        }

    return make


def built(config):
    return Spec.of(Source.of(config)).build()


@pytest.mark.parametrize(
    ("times", "gaps"),
    [
        (DAYS, [3, 1, 30, 2]),
        (DAYS[::-1], [3, 1, 30, 2]),
        ([day.replace("-", "") for day in DAYS], [3, 1, 30, 2]),
        (["2024-01-01 18:00", "2024-01-02 00:00", "2024-01-03 12:00"], [0.25, 1.5]),
        ([1, 2, 4.5], [1, 2.5]),
        (DAYS[:2], [3]),
        (DAYS[:1], []),
    ],
)
def test_the_difference_of_dates_is_the_gap_before_each_row_in_days(config, times, gaps):
    problem = built(config(times))
    assert problem.series.covariates[1:, 0].tolist() == gaps
    assert "uneven_time" not in {one.code for one in problem.notices}


def test_a_date_itself_counts_days_since_1970(config):
    problem = built(config(dt="date"))
    assert problem.series.covariates[:, 0].tolist() == [19780, 19783, 19784, 19814, 19816]


def test_a_differenced_response_is_unobserved_in_the_first_row(config):
    observed = built(config(response="diff(y)")).series.observations[:, 0]
    np.testing.assert_allclose(observed, [np.nan, *np.diff(Y)])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "Seen"}, "no value in the first row, so only `transition` can ask for 'dt'"),
        ({"dt": "diff(diff(date))"}, "gives 3 values for 5 rows"),
    ],
)
def test_no_value_is_made_up_for_the_first_rows(config, changes, message):
    with pytest.raises(InputError, match=message):
        built(config(**changes))


def test_uneven_steps_give_the_exact_likelihood_from_filters_of_the_given_size(config):
    summary = smcrun.optimize(config() | {"method": {"state_particles": 300}}).summary
    days = np.array([0, 3, 4, 34, 36])
    exact = multivariate_normal(cov=4 + 0.25 * np.minimum.outer(days, days) + np.eye(5)).logpdf(Y)
    assert abs(summary["optimum"]["value"] - exact) < 4 * summary["optimum"]["mc_error"] < 0.15
    assert summary["filter"]["state_particles"] == 300


@pytest.mark.slow
def test_snow_depths_at_uneven_dates(shared_data):
    summary = smcrun.optimize(shared_data.parent / "cases/snow/as_class.yaml").summary
    optimum = summary["optimum"]
    assert abs(optimum["value"] + 222.7337) < 4 * optimum["mc_error"] + 0.01
    for name, estimate, error in (("sigma_obs", 5.102, 0.776), ("per_day", 1.0275, 0.180)):
        assert optimum["parameters"][name] == pytest.approx(estimate, abs=0.1 * error)
        assert summary["standard_errors"][name] == pytest.approx(error, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["optimize", "sample"])
def test_snow_depths_with_every_parameter_fixed(shared_data, command):
    summary = getattr(smcrun, command)(shared_data.parent / "cases/snow/all_fixed.yaml").summary
    assert summary["filter"]["state_particles"] == 5000
    assert "unused_key" not in {one["code"] for one in summary["warnings"]}
