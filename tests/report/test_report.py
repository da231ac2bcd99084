import ast
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import smcrun
from smcrun.methods.common.inference.tables import _EXPLANATIONS
from smcrun.report import advice, page
from smcrun.report.figures import canvas, extremes, gallery, marginals
from smcrun.report.run_data import RunData
from smcrun.results.stored import StoredRun

MODEL = "from pathlib import Path\nPath('ran').touch()\ndef cost(x):\n    return (x - 1) ** 2\n"
CONFIG = """
problem: {kind: python, file: model.py, minimize: cost, vectorized: true}
parameters: {x: {bounds: [-5, 5]}}
method: {kind: tempered, particles: 200}
seed: 1
"""
# `compare` and `predict` give these, and leave no run to report on.
ELSEWHERE = {
    "data_unchecked",
    "no_p_value",
    "unfinished_run",
    "flagged_parameters",
    "no_prediction",
    "unseen_level",
    "no_bayes_factor",
    "loo_unreliable",
    "rows_unmatched",
    "rows_follow",
    "no_intervals",
    "median_predicted",
}


@pytest.fixture
def project(cli, monkeypatch):
    """With one figure to a page, which is quick."""
    monkeypatch.setattr(gallery, "_PLOTTERS", {"Figures": (extremes.weibull,)})
    Path("model.py").write_text(MODEL)
    Path("model.yaml").write_text(CONFIG)


@pytest.fixture
def run(cli, project):
    assert cli("optimize", "model.yaml", "--out", "run", "--workers", 1).code == 0
    return Path("run")


def text_of(folder):
    return (Path(folder) / "report.html").read_text("utf-8")


def test_it_runs_none_of_the_users_code_and_needs_only_the_folder(cli, run):
    Path("ran").unlink()
    assert cli("report", run).code == 0
    assert not Path("ran").exists()
    first = text_of(run)
    Path("model.py").unlink()
    moved = shutil.move(run, Path("elsewhere", "run"))
    assert cli("report", moved).code == 0
    assert text_of(moved) == first


def test_one_search_is_not_called_trustworthy(cli, run):
    cli("report", run)
    assert "no independent search confirms it" in text_of(run)
    assert "says nothing of other peaks" in text_of(run)


def test_resuming_renews_the_report(cli, project):
    cli("optimize", "model.yaml", "--set", "method.max_evaluations=300", "--out", "run", "--report")
    assert "smcrun resume run --set method.max_evaluations=600" in text_of("run")
    assert cli("resume", "run", "--set", "method.max_evaluations=1e6").code == 0
    assert "smcrun resume" not in text_of("run")
    assert Path("run/figures/weibull.svg").is_file()


def test_a_killed_run_has_a_page_without_its_old_figures(cli, run):
    cli("report", run)
    Path("run/figures/mine.png").write_text("mine")
    for name in ("summary.json", "evt.json"):
        (run / name).unlink()
    assert cli("report", run).code == 0
    assert "has not finished" in text_of(run)
    assert [one.name for one in Path("run/figures").iterdir()] == ["mine.png"]


@pytest.mark.parametrize("name", ["report.html", "figures/weibull.png"])
def test_it_overwrites_no_file_of_the_users(cli, run, name):
    Path("paper/figures").mkdir(parents=True)
    Path("paper", name).write_text("mine")
    reply = cli("report", run, "--out", "paper")
    assert (reply.code, name in reply.err) == (2, True)
    assert Path("paper", name).read_text() == "mine"


def test_a_damaged_file_costs_only_its_figure(cli, run):
    (run / "evt.json").write_text("{")
    reply = cli("report", run)
    assert (reply.code, "evt.json is damaged" in reply.err) == (0, True)
    assert "evt.json is damaged" in text_of(run)
    (run / "summary.json").write_text('{"optimum": 3}')
    reply = cli("report", run)
    assert (reply.code, "summary.json is damaged" in reply.err) == (2, True)


def test_the_page_stays_small_when_figures_do_not(cli, run, monkeypatch):
    monkeypatch.setattr(page, "_MOST_PICTURE_BYTES", 1000)
    cli("report", run)
    assert "too large for the page" in text_of(run)
    assert len(text_of(run)) < 10_000


def test_the_weibull_curve_passes_through_the_block_maxima_of_a_minimum(run):
    (captioned,) = extremes.weibull(RunData(StoredRun(run)))
    maxima, curve, _, bound = captioned.figure.axes[0].lines
    fitted = np.interp(maxima.get_xdata(), *curve.get_data())
    assert np.abs(fitted - maxima.get_ydata()).mean() < 0.1
    assert maxima.get_xdata().max() <= 0 < bound.get_xdata()[0]


def test_prior_and_posterior_are_drawn_as_densities(cli):
    config = {
        "problem": {"kind": "expression", "maximize": "-4 * x"},
        "parameters": {"x": {"bounds": [0, 2]}},
        "seed": 1,
    }
    smcrun.sample(config, out="run")
    (captioned,) = marginals.prior_and_posterior(RunData(StoredRun("run")))
    axes = captioned.figure.axes[0]
    heights, edges, _ = axes.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.01)
    assert heights == pytest.approx(-np.diff(np.exp(-4 * edges)) / np.diff(edges), abs=0.6)
    x, prior = axes.lines[0].get_data()
    assert prior[(x > 0.01) & (x < 1.99)] == pytest.approx(0.5, abs=0.1)


def test_a_users_text_is_no_formula_and_keeps_its_end():
    assert canvas.label("a $b$\x00") == r"a \$b\$ "
    assert canvas.label("x" * 50 + "[17]", 12) == "xxxxxx…x[17]"


def test_every_warning_has_advice(root):
    codes = set(_EXPLANATIONS)
    for file in (root / "smcrun").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            is_notice = isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "Notice",
                "self._note",
            )
            if is_notice and node.args and isinstance(node.args[0], ast.Constant):
                codes.add(node.args[0].value)
    assert len(codes) > 50
    assert codes - ELSEWHERE - advice.DOUBTS.keys() - advice.NOTES.keys() == set()


def test_a_warning_from_a_later_version_is_shown_as_a_doubt(cli, run):
    summary = json.loads((run / "summary.json").read_text())
    summary["warnings"] = [{"code": "new", "message": "Mind <this>."}]
    (run / "summary.json").write_text(json.dumps(summary))
    cli("report", run)
    assert "Mind &lt;this&gt;." in text_of(run)
    assert "read the one warning" in text_of(run)
