import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import smcrun
from smcrun.methods.common import contour
from smcrun.results import folder as folders
from smcrun.support.user_files import with_neighbours

SLOPE = {
    "problem": {"kind": "expression", "minimize": "x + 10*y"},
    "parameters": {"x": {"bounds": [0, 1]}, "y": {"bounds": [1, 100], "scale": "log"}},
    "method": {"kind": "tempered", "particles": 30},
    "seed": 1,
}


def test_runs_that_start_at_once_get_a_folder_each(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        made = list(pool.map(lambda _: folders.next_free(tmp_path), range(40)))
    assert len(set(made)) == 40


def test_a_newer_format_is_refused(tmp_path):
    smcrun.optimize(SLOPE, tmp_path)
    manifest = json.loads((tmp_path / "run.json").read_text())
    assert manifest["versions"]["numpy"] == np.__version__
    (tmp_path / "run.json").write_text(json.dumps(manifest | {"format": 2}))
    with pytest.raises(smcrun.InputError, match=r"format 2.*Upgrade"):
        smcrun.load(tmp_path)


def test_the_contour_grid_is_counted_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(contour, "_MOST_SECONDS", 100)
    stored = smcrun.optimize(SLOPE | {"constraints": ["x > 0.5"]}, tmp_path).summary
    unstored = smcrun.optimize(SLOPE | {"constraints": ["x > 0.5"]}).summary
    assert (stored["evaluations"], stored["optimum"]) == (
        unstored["evaluations"],
        unstored["optimum"],
    )
    grid = np.load(tmp_path / "contour.npz")
    x, y = np.meshgrid(*grid["axes"])
    np.testing.assert_allclose(grid["values"], np.where(x > 0.5, x + 10 * y, np.nan))
    np.testing.assert_allclose(grid["axes"][:, [0, -1]], [[0, 1], [1, 100]])
    assert grid["evaluations"] == (x > 0.5).sum()


def test_no_grid_for_a_costly_objective_or_beyond_the_budget(tmp_path, monkeypatch):
    model = tmp_path / "model.py"
    model.write_text("import time\ndef f(x, y):\n    time.sleep(0.001)\n    return x\n")
    slow = {"problem": {"kind": "python", "file": model, "minimize": "f"}}
    few = {"kind": "tempered", "particles": 8, "acceptance": 0.1}
    assert smcrun.optimize(SLOPE | slow | {"method": few}, tmp_path / "a").summary["optimum"]
    monkeypatch.setattr(contour, "_MOST_SECONDS", 100)
    limited = smcrun.optimize(SLOPE | {"method": few | {"max_evaluations": 1000}}, tmp_path / "b")
    assert limited.summary["status"] == "converged"
    assert not list(tmp_path.glob("*/contour.npz"))


def test_neighbours_are_found_through_packages_and_functions(tmp_path):
    sources = {
        "model.py": "import numpy\ndef f():\n    from parts.deep import g",
        "parts/__init__.py": "",
        "parts/deep.py": "import units",
        "units.py": "import model",
        "unrelated.py": "",
    }
    for name, text in sources.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    found = {one.relative_to(tmp_path) for one in with_neighbours([tmp_path / "model.py"])}
    assert found == set(map(Path, sources)) - {Path("unrelated.py")}
