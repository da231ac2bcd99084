"""The Python calls that take a config or a run."""

from os import PathLike
from pathlib import Path

from smcrun.api.running import execute
from smcrun.api.tasks import RunContext, Task
from smcrun.config.source import ConfigLike, Source
from smcrun.config.spec import Spec
from smcrun.execution.workers.one_thread import one_thread
from smcrun.results.result import Result
from smcrun.results.stored import StoredRun

Folder = str | PathLike[str]


def optimize(config: ConfigLike, out: Folder | None = None) -> Result:
    """Find the global optimum. `config` is a path or a dict; only `out` makes it write a folder."""
    return _run("optimize", config, out)


def sample(config: ConfigLike, out: Folder | None = None) -> Result:
    """Draw from the posterior. `config` is a path or a dict; only `out` makes it write a folder."""
    return _run("sample", config, out)


def load(run: Folder) -> Result:
    """Open a stored run. This never runs the code that the run used."""
    stored = StoredRun(run)
    return Result(
        stored.summary, stored.arrays("particles") if stored.has("particles.npz") else None
    )


def _run(command: str, config: ConfigLike, out: Folder | None) -> Result:
    task = Task(Spec.of(Source.of(config), command))
    with one_thread():
        result = execute(task, RunContext(None if out is None else Path(out), workers=1))
    if result.summary["status"] == "interrupted":
        raise KeyboardInterrupt
    return result
