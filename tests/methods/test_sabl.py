import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.methods.sabl.mutation import efficiency
from smcrun.methods.sabl.selection import WithinGroups, joined, parted
from smcrun.smc.cloud import Cloud, Stage


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"two_pass": True},
        {"tempering": "data"},
        {"tempering": "data", "two_pass": True},
        {"tempering": "data", "duplicate": {"fold": 2}},
    ],
    ids=str,
)
def test_posterior_and_evidence_are_right(counts, settings):
    counts.check(counts.sample(kind="sabl", groups=24, particles=300, **settings).summary)


def test_data_tempering_from_an_init_that_is_not_the_prior(counts):
    counts.config["parameters"]["rate"]["init"] = "exponential(0.1)"
    counts.check(counts.sample(kind="sabl", tempering="data", groups=24, two_pass=True).summary)


def test_a_row_too_informative_for_one_cycle_comes_in_by_powers(tmp_path):
    (tmp_path / "y.csv").write_text("y\n0.1\n0.3\n")
    config = {
        "problem": {"kind": "likelihood", "model": "y ~ normal(mu, 1)"},
        "parameters": {"mu": {"prior": "normal(0, 1e5)"}},
        "data": {"path": tmp_path / "y.csv"},
        "method": {"kind": "sabl", "tempering": "data", "two_pass": True},
        "seed": 1,
    }
    entry = smcrun.sample(config).summary["posterior"]["mu"]
    assert entry["mean"] == pytest.approx(0.2, abs=4.5 * entry["mc_error"])
    assert entry["sd"] == pytest.approx(0.5**0.5, rel=0.05)


def test_errors_match_the_spread_over_seeds(edge):
    runs = [edge.sample(seed, kind="sabl", particles=64, two_pass=True) for seed in range(40)]
    errors = pd.DataFrame([edge.errors(run.summary) for run in runs])
    # The sd of 40 values of t(15) is 1.07, give or take 0.14.
    assert errors.std().between(0.55, 1.65).all()


def test_the_second_pass_replays_the_first_with_other_numbers(counts, tmp_path):
    config = counts.config | {"method": {"kind": "sabl", "two_pass": True}, "seed": 1}
    summary = smcrun.sample(config, tmp_path / "run").summary
    history = pd.read_csv(tmp_path / "run" / "history.csv")
    first, second = (one.reset_index() for _, one in history.groupby("pass"))
    assert first[["power", "moves"]].equals(second[["power", "moves"]])
    assert (first["ess"] != second["ess"]).all()
    assert 0 < summary["sabl"]["first_pass"]["largest_gap"] < 5
    assert ((first["rne"] >= 0.4) | (first["moves"] == 100)).all()
    assert first["rne"].iloc[-1] >= 0.9 or first["moves"].iloc[-1] == 300
    estimates = pd.read_csv(tmp_path / "run" / "estimates.csv")
    assert estimates[["rne", "sd_rne"]].iloc[0].between(0.2, 6).all()


def test_groups_never_exchange_particles():
    groups = [Stage(Cloud.of(np.full((50, 1), float(n)), {}), {}) for n in range(3)]
    stage = joined(groups).reweighted(np.repeat([0.0, -900.0, 5.0], 50))
    after = parted(WithinGroups("residual").apply(stage, np.random.default_rng(0)))
    assert [np.unique(one.cloud.points).tolist() for one in after] == [[0], [1], [2]]
    assert [one.log_evidence for one in after] == pytest.approx([0, -900, 5])


def test_efficiency_is_one_for_independent_draws_and_a_tenth_for_ten_copies():
    draws = np.random.default_rng(0).normal(size=(40_000, 1))
    assert efficiency(1e-30 * draws, 400)[0] == pytest.approx(1, rel=0.3)
    assert efficiency(np.repeat(draws, 10, axis=0), 400)[0] == pytest.approx(0.1, rel=0.3)


@pytest.mark.parametrize("blocks", [2, [["x[0]", "x[2]"]], [["x"]]], ids=str)
def test_blocked_walks_keep_a_correlated_target(blocks):
    config = {
        "problem": {"kind": "expression", "maximize": "-2 * (x[0] - x[1])**2"},
        "parameters": {"x": {"size": 3, "prior": "normal(0, 1)"}},
        "method": {"kind": "sabl", "blocks": blocks, "particles": 256},
        "seed": 1,
    }
    result = smcrun.sample(config)
    assert result.particles["x[0]"].corr(result.particles["x[1]"]) == pytest.approx(0.8, abs=0.04)
    evidence = result.summary["log_evidence"]
    assert evidence["value"] == pytest.approx(-np.log(3), abs=4.5 * evidence["mc_error"])


@pytest.mark.parametrize(("size", "rate"), [(3, 1.553), (10, 0.562)])
def test_the_power_grows_as_theory_says(minimized, size, rate):
    box = {"x": {"size": size, "bounds": [-5, 5]}}
    summary = minimized("sum(x**2)", box, kind="sabl", groups=8, particles=400, tolerance=0.01)
    growth = summary["sabl"]["power_growth"]
    assert growth["quadratic"] == pytest.approx(rate, abs=5e-4)
    assert growth["observed"] == pytest.approx(rate, rel=0.1)
    assert 1e-8 < summary["optimum"]["value"] < 0.01


def test_groups_on_a_lower_peak_neither_stall_the_run_nor_count_as_finders(minimized):
    summary = minimized(
        "min((x - 1)**2, (x + 1)**2 + 1e-4)",
        {"x": {"bounds": [-3, 3]}},
        kind="sabl",
        particles=16,
        max_moves=10,
    )
    assert summary["status"] == "converged"
    assert summary["optimum"]["value"] < 1e-7
    assert 0 < summary["optimum"]["found_by"] < summary["optimum"]["searches"] == 16


def test_an_init_that_fences_off_the_optimum_is_reported(minimized, codes):
    fenced = minimized("(x - 5)**2", {"x": {"init": "uniform(0, 1)"}}, kind="sabl", particles=64)
    free = minimized("(x - 5)**2", {"x": {"init": "uniform(0, 9)"}}, kind="sabl", particles=64)
    assert "narrow_start" in codes(fenced)
    assert "narrow_start" not in codes(free)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"blocks": [["z"]]}, "'z' is not a free parameter"),
        ({"blocks": [["x"], ["x"]]}, "listed twice"),
        ({"blocks": 2}, "from 1 to 1"),
        ({"tempering": "data"}, "sum over the rows"),
    ],
)
def test_bad_settings_are_named(edge, settings, words):
    with pytest.raises(smcrun.InputError, match=words):
        edge.sample(kind="sabl", **settings)


def test_pima_evidence(shared_data, root, cli):
    config = root / "configs" / "papers" / "sabl_pima.yaml"
    data = shared_data / "pima532.csv"
    reply = cli("sample", config, "--data", data, "--set", "method.particles=256", "--json")
    evidence = reply.json["log_evidence"]
    assert evidence["value"] == pytest.approx(-257.231, abs=4.5 * evidence["mc_error"])
    assert evidence["mc_error"] < 0.4
