import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.methods.forward_backward.propagation import Rejection
from smcrun.smc.cloud import Cloud, Stage

KERNELS = """
import numpy as np

class Drift:
    def draw(self, start, rng):
        return start + rng.normal(0.3, 0.8, start.shape)

    def log_density(self, start, end):
        return -0.5 * (((end - start - 0.3) / 0.8) ** 2).sum(axis=1) - np.log(0.8 * 2.506628275)

class Back:
    def log_density(self, start, end, power):
        variance = 1 / (1 + power + 1 / 0.64)
        gap = end - variance * (start - 0.3) / 0.64
        return -0.5 * (gap**2 / variance + np.log(2 * np.pi * variance)).sum(axis=1)

class Doubled(Back):
    def log_density(self, start, end, power):
        return super().log_density(start, end, power) + np.log(2)

class Flat(Drift):
    def draw(self, start, rng):
        return start[:, 0]

class Broken(Drift):
    def draw(self, start, rng):
        return 1 / 0
"""


@pytest.fixture
def written(tmp_path):
    """Samples normal(0, 1) × exp(-x²/2), whose integral is 1/√2, with the kernels above."""
    (tmp_path / "kernels.py").write_text(KERNELS)

    def run(prior="normal(0, 1)", **settings):
        method = {"kind": "sampler", "file": tmp_path / "kernels.py", "forward": "Drift"}
        method |= {"power": "n / 3", "iterations": 3, "groups": 24, "particles": 300}
        config = {
            "problem": {"kind": "expression", "maximize": "-x**2 / 2"},
            "parameters": {"x": {"prior": prior}},
            "method": method | settings,
            "seed": 1,
        }
        return smcrun.sample(config).summary

    return run


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"forward": "walk"},
        {"forward": "walk", "selection": "rejection", "duplicate": {"fold": 2}},
        {"forward": "walk", "power": "1", "iterations": 3},
        {"selection": "none", "power": "(n / 10)**3", "iterations": 10, "step": 0.2},
        {"update": "in_turn"},
    ],
    ids=str,
)
def test_posterior_and_normalising_constant_are_right(counts, settings):
    counts.check(counts.sample(kind="sampler", groups=24, particles=300, **settings).summary)


def test_a_walk_that_is_its_own_backward_kernel_loses_no_mass_at_a_bound(edge, codes):
    settings = {"forward": "walk", "backward": "same", "step": 0.2, "power": "n/4", "iterations": 4}
    summary = edge.sample(kind="sampler", groups=24, **settings).summary
    edge.check(summary)
    assert "same_kernel" in codes(summary)


@pytest.mark.parametrize("backward", ["Back", "optimal"])
def test_a_users_kernels_are_weighted_rightly(written, backward):
    summary = written(backward=backward)
    entry, evidence = summary["posterior"]["x"], summary["log_evidence"]
    assert entry["mean"] == pytest.approx(0, abs=4.5 * entry["mc_error"])
    assert entry["sd"] == pytest.approx(0.5**0.5, abs=4.5 * entry["sd_mc_error"])
    assert evidence["value"] == pytest.approx(-np.log(2) / 2, abs=4.5 * evidence["mc_error"])
    assert evidence["mc_error"] < 0.05


def test_the_backward_density_enters_every_iterations_weights(written):
    right, doubled = (written(backward=name)["log_evidence"] for name in ("Back", "Doubled"))
    assert doubled["value"] - right["value"] == pytest.approx(3 * np.log(2))


def test_kernels_that_leave_the_support_are_reported(written, codes):
    assert "kernel_leaves_support" in codes(written("uniform(0, 1)", backward="Back"))
    assert "kernel_leaves_support" not in codes(written(backward="Back"))


def test_the_history_holds_each_ratio_of_constants(edge, tmp_path):
    method = {"kind": "sampler", "power": "n / 4", "iterations": 4, "groups": 16}
    smcrun.sample(edge.config | {"method": method, "seed": 1}, tmp_path / "run")
    ratios = pd.read_csv(tmp_path / "run" / "history.csv").groupby("power")["log_ratio"]
    for power in (0.25, 0.5, 1.0):
        exact = np.log(-np.expm1(-3 * power) / (3 * power))
        assert ratios.mean()[power] == pytest.approx(exact, abs=4.5 * ratios.sem()[power])


def test_annealed_importance_sampling_keeps_its_weights(edge):
    result = edge.sample(kind="sampler", selection="none", power="n / 5", iterations=5)
    assert result.particles["weight"].nunique() > 1000


def test_collapsed_weights_are_reported(counts, codes):
    summary = counts.sample(kind="sampler", power="1", iterations=1, particles=40).summary
    assert "weights_collapsed" in codes(summary)


def test_rejection_is_unbiased_and_always_keeps_the_heaviest():
    weights, rng = np.array([0.5, 0.3, 0.2, 0.0]), np.random.default_rng(0)
    with np.errstate(divide="ignore"):
        stage = Stage(Cloud(np.arange(4.0)[:, None], {}, np.log(weights)), {})
    kept = np.array([Rejection().apply(stage, rng).cloud.points[:, 0] for _ in range(2000)])
    copies = (kept[:, :, None] == np.arange(4)).sum(axis=1)
    assert (kept[:, 0] == 0).all()
    assert (np.abs(copies.mean(axis=0) - 4 * weights) <= 4.5 * copies.std(axis=0) / 2000**0.5).all()


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"forward": "Drif"}, smcrun.InputError, "Did you mean 'Drift'"),
        ({"forward": "Back"}, smcrun.InputError, "method 'draw'"),
        ({"file": None}, smcrun.InputError, "no method.file"),
        ({"forward": "metropolis", "backward": "same"}, smcrun.InputError, "own reversal"),
        ({"step": 1}, smcrun.InputError, "built-in"),
        ({"power": "n"}, smcrun.InputError, "ends at 3"),
        ({"iterations": None}, smcrun.InputError, "both"),
        ({"forward": "Flat"}, smcrun.RunError, r"must return \(300, 1\)"),
        ({"forward": "Broken"}, smcrun.RunError, r"kernels.py, line \d+: ZeroDivisionError"),
    ],
)
def test_mistakes_are_named(written, settings, error, words):
    with pytest.raises(error, match=words):
        written(**settings)
