"""The papers' problems in problems/, against their definitions; and `make papers`."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from benchmarks.papers import __main__ as papers
from benchmarks.papers import baselines
from benchmarks.papers.study import Study, example


def test_harmonic_is_the_papers_matrix_formula():
    problem = example("harmonic")
    data, omega = problem["simulate"](), np.array(problem["FREQUENCIES"])
    y, angles = data["y"].to_numpy(), np.outer(np.arange(100), omega)
    design = np.hstack([np.cos(angles), np.sin(angles)])
    left = np.eye(100) - design @ np.linalg.inv((1 + 1 / 25) * design.T @ design) @ design.T
    found = problem["log_posterior"](np.array([omega, np.full(6, 0.1)]), data)
    assert found[0] == pytest.approx(-101 / 2 * np.log(1 + y @ left @ y))
    assert np.isnan(found[1])
    widths = np.geomspace(0.01, 0.3, 2000)[:, None]
    crowded = 0.3 + widths * np.random.default_rng(0).random((2000, 6))
    assert np.nanmax(problem["explained_squares"](crowded, y)) < y @ y


def test_four_minima_is_a_sum_of_log_mixtures():
    problem, point = example("four_minima"), np.array([3.0, -4.5])
    data = problem["simulate"](5)
    centres = data.to_numpy().reshape(5, 4, 2)
    densities = multivariate_normal(point, 0.2).pdf(centres).sum(axis=1)
    assert problem["cost"](point[None], data)[0] == pytest.approx(-np.log(densities).sum() / 10)


def test_the_scad_penalty_has_its_three_pieces():
    penalty, low, gamma = example("scad")["penalty"], 1e-3, 2.01
    middle = (2 * gamma * low * 1.5e-3 - 1.5e-3**2 - low**2) / (2 * (gamma - 1))
    found = penalty(np.array([[-5e-4], [1.5e-3], [3.0]]))
    assert found == pytest.approx([low * 5e-4, middle, low**2 * (gamma + 1) / 2], rel=1e-9)


@pytest.mark.parametrize("name", ["harmonic", "four_minima", "scad"])
def test_shipped_data_is_what_its_script_makes(root, name):
    shipped = pd.read_csv(root / "configs" / "data" / f"{name}.csv")
    assert shipped.to_numpy() == pytest.approx(example(name)["simulate"]().to_numpy(), abs=2e-4)


def test_the_baselines_solve_an_easy_problem():
    rng = np.random.default_rng(0)

    def cost(points, row):
        return 10 * ((points - 1) ** 2).sum(axis=1)

    def gradient(points, rows):
        return 2 * (points - 1)

    found = [
        baselines.pfsgo(cost, rng.uniform(-5, 5, (100, 2)), 200, 0.1, 5, rng).mean(axis=0),
        baselines.evolution_strategy(cost, np.zeros(2), 200, 20, 0.1, 0.01, rng),
        baselines.parallel_sgd(gradient, np.zeros((3, 2)), 200, 2, 1, 0.1, rng),
    ]
    assert np.array(found) == pytest.approx(1, abs=0.2)


def test_finished_runs_are_kept_and_only_the_rest_are_made(tmp_path):
    made = []
    Study(tmp_path, most_runs=2).repeated("x", 4, lambda seed: made.append(seed) or seed)
    results, _ = Study(tmp_path).repeated("x", 4, lambda seed: made.append(seed) or seed)
    assert made == results == [1, 2, 3, 4]


def test_the_table_holds_what_ran_and_says_what_was_skipped(tmp_path, capsys):
    papers.main(["figure4", "sabl_evidence", "--runs", "3", "--out", str(tmp_path)])
    table = (tmp_path / "table.md").read_text(encoding="utf-8")
    assert "median of 3 runs" in table
    assert "Skipped: pima532.csv" in table
    assert "Skipped sabl_evidence" in capsys.readouterr().err
