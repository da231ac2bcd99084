"""A reduced run of every shipped config, by the command on its first line."""

import json
import shlex
from pathlib import Path

import pytest

from benchmarks.papers.study import example
from smcrun.config.source import Source
from smcrun.config.spec import Spec

FOLDER = Path(__file__).parents[1] / "configs"
CONFIGS = sorted(path.relative_to(FOLDER).as_posix() for path in FOLDER.rglob("*.yaml"))

# Any of these that a config's method has is cut to this size.
MOST = {
    "particles": 64,
    "groups": 2,
    "samplers": 2,
    "chains": 3,
    "warmup": 50,
    "draws": 50,
    "iterations": 5,
    "state_particles": 64,
}
MOST_ROWS = 150
# The data of those that need --data.
SIMULATED = {"papers/sigmoid.yaml": ("sigmoid", 2000), "papers/scad_30.yaml": ("scad", 100, 30)}
REAL = {
    "papers/figure3.yaml": "credit_default.csv",
    "papers/sabl_pima.yaml": "pima532.csv",
    "papers/table1_first_order.yaml": "ames_kaggle_train.csv",
    "papers/table1_interactions.yaml": "ames_kaggle_train.csv",
}
SMALLER = {"papers/table1_interactions.yaml": ["problem.size=2", "method.max_evaluations=1e5"]}


def reduced_data(name, source, request, folder):
    path = folder / "reduced.csv"
    if name in SIMULATED:
        problem, *sizes = SIMULATED[name]
        example(problem)["simulate"](*sizes).to_csv(path, index=False)
        return path
    if name in REAL:
        whole = request.getfixturevalue("shared_data") / REAL[name]
    elif "data" in source.content:
        whole = source.folder / source.content["data"]["path"]
    else:
        return None
    path.write_bytes(b"".join(whole.read_bytes().splitlines(keepends=True)[: 1 + MOST_ROWS]))
    return path


@pytest.mark.parametrize("name", CONFIGS)
@pytest.mark.slow
def test_it_runs(name, cli, request, tmp_path):
    path = FOLDER / name
    first_line = path.read_text(encoding="utf-8").splitlines()[0]
    assert first_line.startswith("# Run with: smcrun ")
    command, named = shlex.split(first_line.removeprefix("# Run with: smcrun "))[:2]
    assert named == f"configs/{name}"

    source = Source.of(path)
    flags = ["--runs", 2] if command == "replicate" else []
    if data := reduced_data(name, source, request, tmp_path):
        flags += ["--data", data]
        source.set(("data", "path"), str(data), "--data")
    spec = Spec.of(source, None if command == "replicate" else command)
    method = spec.method.model_dump()
    settings = [
        f"method.{key}={most}" for key, most in MOST.items() if (method.get(key) or 0) > most
    ]
    # A search by `auto` has no size but its budget.
    is_cut_short = command == "optimize" and spec.method_entry.kind == "auto"
    if is_cut_short:
        settings.append(f"method.max_evaluations={20 if spec.kind == 'command' else 3000}")
    for setting in settings + SMALLER.get(name, []):
        flags += ["--set", setting]
    reply = cli(command, path, *flags, "--workers", 1, "--out", "run")

    assert reply.code in ((0, 3) if is_cut_short else (0,)), reply.err
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    answer = {"optimize": "optimum", "sample": "posterior", "replicate": "replicates"}[command]
    assert summary[answer]
