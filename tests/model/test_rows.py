"""Methods that take a few rows at a time, on each shape of model, against exact posteriors.

Every model is normal and linear in its parameters, so its answer is known in closed form.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

from tests.model.building import problem_of

ROWS, FIRST = 36, 24
RNG = np.random.default_rng(3)
DATA = pd.DataFrame(RNG.normal(size=(ROWS, 4)).round(2), columns=["y", "z", "x1", "x2"])
DATA = DATA.assign(w=RNG.integers(0, 4, ROWS), g=list("abc") * 12, late=list("ab") * 14 + ["c"] * 8)
DATA.loc[::5, "z"] = np.nan
Y, ONES, HAS_Z = DATA.y.to_numpy(), np.ones(ROWS), DATA.z.notna().to_numpy()
RUNNING = DATA.groupby("g").x1.cumsum()

# The statements, further keys, and the design, response and weights that they amount to.
SHAPES = {
    "weights": ("y ~ normal(b*x1, 1)", {"weights": "w"}, DATA.x1, Y, DATA.w),
    "two observations": (
        "y ~ normal(b*x1, 1)\nz ~ normal(b, 1)",
        {},
        np.r_[DATA.x1, ONES[HAS_Z]],
        np.r_[Y, DATA.z[HAS_Z]],
        1,
    ),
    "groups": ("y ~ normal(b[g], 1)", {}, pd.get_dummies(DATA.g), Y, 1),
    "new label": ("y ~ normal(b[late], 1)", {}, pd.get_dummies(DATA.late), Y, 1),
    "columns": ("y ~ normal(columns('x*') @ b, 1)", {}, DATA[["x1", "x2"]], Y, 1),
    "series": (
        "m[0] = b*x1\nm[t] = m[t-1] + b*x1\ny ~ normal(m, 1)",
        {"series": "g"},
        RUNNING,
        Y,
        1,
    ),
    "slices": ("y[1:] ~ normal(b*y[:-1], 1)", {}, Y[:-1], Y[1:], 1),
    "centred": ("y ~ normal(b*(x1 - mean(x1)), 1)", {}, DATA.x1 - DATA.x1.mean(), Y, 1),
    "added terms": (
        "log_likelihood += -((y - b*x1)**2 + log(2*pi))/2\n"
        "log_likelihood += -((2 - 3*b)**2 + log(2*pi))/2",
        {},
        np.r_[DATA.x1, 3],
        np.r_[Y, 2],
        1,
    ),
}
COSTLY = [x if x == "series" else pytest.param(x, marks=pytest.mark.slow) for x in SHAPES]


def stated(shape):
    model, keys = SHAPES[shape][:2]
    group = {"groups": "[g]", "new label": "[late]"}.get(shape, "")
    return {"model": f"b{group} ~ normal(0, 1)\n{model}", **keys}


def linear(shape):
    design, y, weights = SHAPES[shape][2:]
    return np.asarray(design, float).reshape(len(y), -1), y, np.asarray(weights) * np.ones(len(y))


def exact(shape, has_prior):
    """The mean and sd of each parameter, and the log evidence."""
    design, y, weights = linear(shape)
    precision = design.T * weights @ design + has_prior * np.eye(design.shape[1])
    mean = np.linalg.solve(precision, design.T * weights @ y)
    top = weights @ stats.norm.logpdf(y - design @ mean) - mean @ mean / 2
    sd = np.sqrt(np.diag(np.linalg.inv(precision)))
    return mean, sd, top - np.linalg.slogdet(precision)[1] / 2


def summary_of(cli, *arguments):
    reply = cli(*arguments, "--json")
    assert reply.code == 0, reply.err
    return json.loads(reply.out)


def run(cli, command, shape, method, rows=ROWS):
    DATA[:rows].to_csv("data.csv", index=False)
    config = {"problem": {"kind": "model", **stated(shape)}, "data": "data.csv", "method": method}
    Path("m.yaml").write_text(yaml.safe_dump(config | {"seed": 1}))
    return summary_of(cli, command, "m.yaml", "--workers", 1, "--out", "run")


def assert_is_exact(summary, shape, within=1e-3):
    mean, sd, log_evidence = exact(shape, has_prior="posterior" in summary)
    if "optimum" in summary:
        found = np.array(list(summary["optimum"]["parameters"].values()))
        assert (abs(found - mean) < within * sd).all()
        return
    for found, wanted, spread in zip(summary["posterior"].values(), mean, sd, strict=True):
        assert found["mean"] == pytest.approx(wanted, abs=5 * found["mc_error"])
        assert found["sd"] == pytest.approx(spread, abs=5 * found["sd_mc_error"])
    found = summary["log_evidence"]
    assert found["value"] == pytest.approx(log_evidence, abs=5 * found["mc_error"])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_heights_of_parts_add_up(shape):
    problem = problem_of(columns=DATA.to_dict("list"), **stated(shape))
    design, y, weights = linear(shape)
    point = np.linspace(0.3, 0.7, design.shape[1])
    values, order = problem.space.values(point[None]), RNG.permutation(problem.rows)
    parts = [problem.heights_on(values, rows, None) for rows in np.split(order, [0, 1, 9])]
    assert sum(parts) == pytest.approx(weights @ stats.norm.logpdf(y - design @ point))


@pytest.mark.parametrize("shape", COSTLY)
@pytest.mark.parametrize("command", ["sample", "optimize"])
def test_expanding_and_then_an_update(cli, command, shape):
    run(cli, command, shape, {"kind": "expanding", "batch": 8}, FIRST)
    DATA[FIRST:].to_csv("more.csv", index=False)
    summary = summary_of(cli, "update", "run", "--data", "more.csv", "--workers", 1)
    assert_is_exact(summary, shape)
    assert ("refitted" in [x["code"] for x in summary["warnings"]]) == (shape == "new label")


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_sabl_by_rows(cli, shape):
    method = {"kind": "sabl", "tempering": "data", "particles": 256, "groups": 12}
    assert_is_exact(run(cli, "sample", shape, method), shape)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_psmco(cli, shape):
    assert_is_exact(run(cli, "optimize", shape, {"kind": "psmco"}), shape, within=1)
