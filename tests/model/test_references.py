"""The reference models, run as they are written, against answers that owe nothing to smcrun."""

import json

import pytest

# The references of most posteriors are 10,000 draws, which are nearly independent.
REFERENCE_DRAWS = 10_000
# Over some hundreds of means, this many standard errors are passed once in a thousand runs.
MOST_ERRORS = 4.5


def run(cli, shared_data, name, command):
    path = shared_data / "models" / f"{name}.yaml"
    reply = cli(command, path, "--seed", 1, "--workers", 1, "--json")
    assert reply.code == 0, reply.err
    return reply.json, json.loads(path.with_suffix(".json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["survival", "articles", "housing", "theophylline"])
def test_maximum_likelihood(cli, shared_data, name):
    summary, reference = run(cli, shared_data, name, "optimize")
    assert summary["optimum"]["value"] == pytest.approx(reference["log_likelihood"], abs=0.01)
    assert summary["standard_errors"] == pytest.approx(reference["standard_errors"], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("schools", "scores", "arma", "garch", "mixture", "regimes"),
        *("diamonds", "radon", "items", "radon_all", "predators"),
    ],
)
def test_posterior(cli, shared_data, name):
    summary, reference = run(cli, shared_data, name, "sample")
    for label, wanted in reference["posterior"].items():
        found = summary["posterior"][label]
        error = (found["mc_error"] ** 2 + wanted["sd"] ** 2 / REFERENCE_DRAWS) ** 0.5
        assert abs(found["mean"] - wanted["mean"]) < MOST_ERRORS * error, label
        assert abs(found["mean"] - wanted["mean"]) < 0.15 * wanted["sd"], label
        assert found["sd"] == pytest.approx(wanted["sd"], rel=0.15), label
    if "log_evidence" in reference:
        found = summary["log_evidence"]["value"]
        assert found == pytest.approx(reference["log_evidence"], abs=0.2)


@pytest.mark.slow
def test_a_posterior_with_tails_too_heavy_for_its_moments(cli, shared_data):
    summary, reference = run(cli, shared_data, "dose", "sample")
    assert not summary["warnings"]
    for label, wanted in reference["posterior"].items():
        found, (low, median, high) = summary["posterior"][label], wanted["quartiles"]
        assert abs(found["quantiles"]["50%"]["value"] - median) < 0.06 * (high - low), label
