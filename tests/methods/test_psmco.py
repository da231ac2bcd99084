import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.methods.psmco.published import density_mode

SMALL = {"kind": "psmco", "samplers": 3, "batch": 3}
PUBLISHED = SMALL | {"algorithm": "published"}
RECORDING = """
import json

def cost(a, b, data):
    with open(__file__ + ".log", "a") as log:
        print(json.dumps(data["x"].tolist()), file=log)
    residuals = data["y"].to_numpy() - a[:, None] - b[:, None] * data["x"].to_numpy()
    return (residuals**2).sum(axis=1)
"""


@pytest.mark.parametrize(
    "problem",
    [
        {"kind": "curve", "response": "y", "model": "a + b*x"},
        {"kind": "likelihood", "model": "y ~ normal(a + b*x, 1)"},
        {"kind": "expression", "minimize": "sum((y - a - b*x)**2)"},
    ],
    ids=lambda problem: problem["kind"],
)
def test_it_comes_near_the_least_squares_line(line, problem):
    result = smcrun.optimize(line | {"problem": problem, "method": SMALL | {"batch": None}})
    data = pd.read_csv(line["data"]["path"])
    slope, intercept = np.polyfit(data["x"], data["y"], 1)
    exact = {"a": intercept, "b": slope}
    assert result.summary["optimum"]["parameters"] == pytest.approx(exact, abs=0.3 / 600**0.5)
    assert "bound" not in result.summary


def test_the_published_jitter_takes_the_cloud_beyond_its_first_draws(line):
    line["parameters"] = {name: {"init": "uniform(-3, 0)"} for name in "ab"}
    particles = smcrun.optimize(line | {"method": PUBLISHED | {"samplers": 5}}).particles
    # One sampler follows its last few batches, and can end 0.7 away. Together they do not.
    assert particles[["a", "b"]].median().tolist() == pytest.approx([1, 2], abs=0.4)


def test_each_published_sampler_reads_each_row_once_and_the_report_reads_all(line, tmp_path):
    (tmp_path / "model.py").write_text(RECORDING)
    problem = {"kind": "python", "file": tmp_path / "model.py", "minimize": "cost"}
    config = line | {"problem": problem | {"vectorized": True}, "method": PUBLISHED | {"batch": 70}}
    summary = smcrun.optimize(config, tmp_path / "run").summary
    calls = pd.read_json(tmp_path / "model.py.log", lines=True, typ="series").tolist()
    *batches, report, check = calls[3:]
    assert len(report) == len(check) == 600
    assert max(map(len, calls[:-2])) == 70
    orders = np.concatenate(batches).reshape(3, 600)
    assert (np.sort(orders) == np.sort(report)).all()
    assert len(np.unique(orders, axis=0)) == 3

    samplers = pd.read_csv(tmp_path / "run" / "samplers.csv")
    best = samplers.loc[samplers["log_marginal_likelihood"].idxmax()]
    assert summary["psmco"]["chosen"] == best["sampler"]
    assert summary["optimum"]["parameters"] == pytest.approx(dict(best[["a", "b"]]))
    data = pd.read_csv(line["data"]["path"])
    squares = ((data["y"] - best["a"] - best["b"] * data["x"]) ** 2).sum()
    assert summary["optimum"]["value"] == pytest.approx(squares)


def test_with_almost_no_jitter_the_marginal_likelihood_is_the_exact_one(counts, tmp_path):
    method = {"kind": "psmco", "samplers": 24, "particles": 2000, "jitter": 1e-9, "batch": 3}
    smcrun.optimize(counts.config | {"method": method, "seed": 1}, tmp_path / "run")
    logs = pd.read_csv(tmp_path / "run" / "samplers.csv")["log_marginal_likelihood"]
    ratios = np.exp(logs - counts.log_evidence)
    assert ratios.mean() == pytest.approx(1, abs=4.5 * ratios.sem())
    assert ratios.sem() < 0.1


def test_it_leaves_a_flat_region(tmp_path):
    x = np.linspace(-2.5, 2.5, 3000)
    pd.DataFrame({"x": x, "y": 1 / (1 + np.exp(-1 + 2 * x))}).to_csv(tmp_path / "d.csv")
    config = {
        "problem": {"kind": "curve", "response": "y", "model": "logistic(a + b*x)"},
        "parameters": {"a": {"init": "normal(-190, 1e-4)"}, "b": {"init": "normal(0, 1e-4)"}},
        "data": {"path": tmp_path / "d.csv"},
        "method": SMALL | {"jitter": 30, "batch": 10},
        "seed": 1,
    }
    # The cost is 1,500 throughout the flat region.
    assert smcrun.optimize(config).summary["optimum"]["value"] < 200


@pytest.mark.parametrize("formula", ["sqrt(sum((y - a - b*x)**2))", "sum((y - b*x)**2) + abs(a)"])
def test_an_objective_that_is_no_sum_over_rows_is_refused(line, formula):
    config = line | {"problem": {"kind": "expression", "minimize": formula}, "method": SMALL}
    with pytest.raises(smcrun.InputError, match=r"together and .* in two parts"):
        smcrun.optimize(config)


def test_an_objective_with_no_rows_is_refused():
    with pytest.raises(smcrun.InputError, match="sum over the rows"):
        smcrun.optimize({"problem": {"kind": "bimodal"}, "method": SMALL})


def test_a_budget_shortens_every_sampler_and_still_gives_an_estimate(line):
    summary = smcrun.optimize(line | {"method": PUBLISHED | {"max_evaluations": 30_001}}).summary
    assert (summary["status"], summary["evaluations"]) == ("limit", 30_001)
    assert summary["psmco"]["rows"] == 150
    assert summary["optimum"]["parameters"]["b"] == pytest.approx(2, abs=0.8)


@pytest.mark.parametrize(
    ("algorithm", "budget"), [("published", 5000), ("adaptive", 5000), ("adaptive", 60_000)]
)
def test_a_higher_budget_resumes_to_the_unbroken_answer(line, cli, tmp_path, algorithm, budget):
    method = SMALL | {"algorithm": algorithm, "batch": 30}
    cut = smcrun.optimize(line | {"method": method | {"max_evaluations": budget}}, tmp_path / "run")
    assert cut.summary["status"] == "limit"
    assert cut.summary["evaluations"] <= budget
    resumed = cli("resume", "run", "--set", "method.max_evaluations=1e6", "--json").json
    assert resumed["status"] == "converged"
    assert resumed["optimum"] == smcrun.optimize(line | {"method": method}).summary["optimum"]


def test_a_budget_of_exactly_what_it_needs_is_enough(line):
    method = PUBLISHED | {"batch": 250, "max_evaluations": 3 * 200 * 3 + 1}
    assert smcrun.optimize(line | {"method": method}).summary["status"] == "converged"


def test_constraints_hold_and_duplication_improves_the_estimate(line):
    line["constraints"] = ["a + b <= 2"]
    plain = smcrun.optimize(line | {"method": PUBLISHED})
    duplicated = smcrun.optimize(line | {"method": PUBLISHED | {"duplicate": {"fold": 4}}})
    assert (plain.particles["a"] + plain.particles["b"]).max() <= 2
    assert duplicated.summary["optimum"]["value"] < plain.summary["optimum"]["value"]
    assert len(duplicated.particles) == 800


@pytest.mark.parametrize("method", [SMALL, PUBLISHED], ids=["adaptive", "published"])
def test_an_objective_that_is_never_defined_fails_clearly(line, method):
    line["problem"]["model"] = "a + b * log(-abs(x))"
    with pytest.raises(smcrun.RunError, match="In every sampler"):
        smcrun.optimize(line | {"method": method})


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_the_density_mode_is_in_the_larger_cluster_at_any_scale(unit):
    rng = np.random.default_rng(0)
    points = np.vstack([rng.normal(0, 0.1, (40, 2)), rng.normal(5, 0.1, (60, 2))])
    assert density_mode(points * unit, None) / unit == pytest.approx([5, 5], abs=0.2)
