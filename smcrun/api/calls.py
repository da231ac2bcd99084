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
    """Find the global optimum of the config's problem.

    `config` is the path of a YAML file, or a dict with the same keys. Nothing is written unless
    `out` names a folder for the run. The work stays in this process, and the config's `seed` fixes
    every number. The answer is in `summary["optimum"]`; a run that reaches a limit returns what it
    has, so read `summary["status"]` and `summary["warnings"]` too.

    Raises `InputError` for a fault in the config or the data, and `RunError` if the run fails.
    """
    return _run("optimize", config, out)


def sample(config: ConfigLike, out: Folder | None = None) -> Result:
    """Draw from the posterior of the config's problem.

    The arguments, limits and errors are those of `optimize`. The estimates and their Monte Carlo
    errors are in `summary["posterior"]`. The draws in `particles` count by their `weight`.
    """
    return _run("sample", config, out)


def load(run: Folder) -> Result:
    """Open a run's folder, finished or not. This never runs the code that the run used.

    Raises `InputError` if the folder holds no run.
    """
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
