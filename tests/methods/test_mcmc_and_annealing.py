import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.analysis.autocorrelation import autocorrelations

SHORT = {"kind": "mcmc", "chains": 32, "warmup": 500, "draws": 600}


@pytest.mark.parametrize(
    "settings", [{}, {"step": 0.1}, {"update": "in_turn"}, {"duplicate": {"fold": 2}}], ids=str
)
def test_mcmc_has_the_right_posterior_and_claims_no_evidence(counts, settings):
    summary = counts.sample(**SHORT, **settings).summary
    counts.check(summary)
    assert "log_evidence" not in summary


def test_the_smc_modification_removes_the_autocorrelation(tmp_path):
    method = SHORT | {"step": 1, "duplicate": {"fold": 2}}
    config = {"problem": {"kind": "bimodal"}, "method": method, "seed": 1}
    result = smcrun.optimize(config, tmp_path / "run")
    table = pd.read_csv(tmp_path / "run" / "autocorrelations.csv").query("lag == 1")
    assert (table["chain"] > 0.85).all()
    assert (table["modified"] < 0.2).all()
    assert len(result.particles) == 32 * 1200
    # The rest examine the best point, and are fewer than one more step of each kind would take.
    assert 0 < result.summary["evaluations"] - 32 * (1 + 1100 + 5 * 1200) < 32 * 6
    assert "bound" not in result.summary


def test_steps_far_too_short_are_reported(edge, codes):
    assert "slow_mixing" in codes(edge.sample(**SHORT, step=1e-3).summary)
    assert "slow_mixing" not in codes(edge.sample(**SHORT).summary)


def test_sampling_needs_two_chains(edge):
    with pytest.raises(smcrun.InputError, match="2 or more chains"):
        edge.sample(kind="mcmc", chains=1)


def test_autocorrelations_of_an_autoregression():
    draws = np.random.default_rng(0).normal(size=(50, 2000, 1))
    for step in range(1, 2000):
        draws[:, step] += 0.8 * draws[:, step - 1]
    found = autocorrelations(1e9 + draws, 5)[:, 0]
    assert found == pytest.approx(0.8 ** np.arange(6), abs=0.03)
    assert (autocorrelations(np.ones((2, 20, 1)), 3) == 1).all()


def test_annealing_climbs_out_of_the_local_minima_in_which_a_quench_stays(minimized):
    rugged = ("x**2 + 10 - 10 * cos(2 * pi * x)", {"x": {"bounds": [-5, 5]}})
    settings = {"kind": "annealing", "chains": 100, "iterations": 1500, "step": 0.2}
    cooled = minimized(*rugged, **settings, power="0.05 * 200**(n / 1500)")["optimum"]
    quenched = minimized(*rugged, **settings, power="100")["optimum"]
    assert cooled["found_by"] > quenched["found_by"] > 0
    assert cooled["value"] < 1e-3
