"""Making a run folder and writing a run into it."""

import hashlib
import itertools
import platform
import sys
from pathlib import Path
from typing import Any

from smcrun._version import __version__
from smcrun.errors import InputError
from smcrun.problems.base import Problem
from smcrun.results.files import csv_text, json_text, write_arrays, write_text
from smcrun.results.packing import pack
from smcrun.runners.outcome import Outcome

FORMAT = 1
RESULTS = Path("results")


def next_free(parent: Path = RESULTS) -> Path:
    """Creating the folder is what claims it, so two runs that start at once get two."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [one.name[3:] for one in parent.glob("run*")]
        for number in itertools.count(max(map(int, filter(str.isdecimal, taken)), default=0) + 1):
            try:
                (folder := parent / f"run{number}").mkdir()
            except FileExistsError:
                continue
            break
    except OSError as error:
        raise InputError(
            f"cannot make a run folder in {parent}: {error.strerror}. Choose one with --out."
        ) from None
    return folder


def claim(folder: Path) -> Path:
    """A folder of the user's choosing, which must be new or empty."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise FileExistsError
        (folder / "run.json").touch(exist_ok=False)
    except FileExistsError:
        raise InputError(
            f"{folder} is already in use, and a run never overwrites anything. Choose another."
        ) from None
    except OSError as error:
        raise InputError(f"cannot use {folder} for the run: {error.strerror}.") from None
    return folder


def file_hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def write_start(folder: Path, config: str, problem: Problem, task: dict[str, Any]) -> None:
    """What was asked, and of which inputs."""
    packages = {
        name: module.__version__
        for name in ("numpy", "scipy", "numba", "pandas")
        if (module := sys.modules.get(name))
    }
    manifest = {
        "format": FORMAT,
        **task,
        "versions": {"smcrun": __version__, "python": platform.python_version(), **packages},
        "files": {str(path): file_hash(path) for path in problem.files},
    }
    if problem.table:
        from smcrun.inputs.tables.store import to_arrays

        manifest["data_sha256"] = problem.table.sha256
        write_arrays(folder / "data.npz", to_arrays(problem.table))
    write_text(folder / "config.yaml", config)
    write_text(folder / "run.json", json_text(manifest))


def write_outcome(folder: Path, outcome: Outcome, summary: dict[str, Any]) -> None:
    """The summary goes last, so that where it exists the rest does."""
    for name, arrays in outcome.arrays.items():
        write_arrays(folder / f"{name}.npz", arrays)
    if outcome.state:
        write_arrays(folder / "state.npz", pack(outcome.state))
    for name, columns in outcome.tables.items():
        if columns:
            write_text(folder / f"{name}.csv", csv_text(columns))
    for name, document in outcome.documents.items():
        write_text(folder / f"{name}.json", json_text(document))
    write_text(folder / "summary.json", json_text(summary))
