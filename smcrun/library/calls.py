"""The Python calls that take a config or a run."""

from os import PathLike
from pathlib import Path
from typing import Any

from smcrun.api import comparing
from smcrun.api.running import execute
from smcrun.api.tasks import RunContext, Task
from smcrun.config.source import ConfigLike
from smcrun.config.spec import Spec
from smcrun.execution.workers.one_thread import one_thread
from smcrun.library.configs import source_of
from smcrun.library.notebook import in_notebook, shown_progress
from smcrun.library.result import Comparison, Result, named
from smcrun.library.workers import placement
from smcrun.results.stored import StoredRun

Folder = str | PathLike[str]


def optimize(
    config: ConfigLike | None = None,
    out: Folder | None = None,
    *,
    data: Any = None,
    seed: Any = None,
    workers: Any = None,
    progress: bool | None = None,
    **keys: Any,
) -> Result:
    """Find the global optimum of a problem.

    `config` is the path of a YAML file, or a dict with the same keys. Those keys, and the keys of
    its `problem`, can also be keywords, as in `optimize(model="y ~ normal(a + b*x, s)", data=df)`.
    `data` is a path, a DataFrame or a dict of columns. A callable may stand wherever a config names
    a function, and a frozen SciPy distribution wherever it gives a prior.

    Nothing is written unless `out` names a folder for the run. `seed` fixes every number, whatever
    the `workers`: a number of processes, -1 for all cores, or a Dask client or its address.
    Progress shows in a notebook, and elsewhere if `progress` is true.

    A run that reaches a limit returns what it has, so read `summary["status"]` and
    `summary["warnings"]`. So does one that is interrupted in a notebook.
    Raises `InputError` for a fault in the config or the data, and `RunError` if the run fails.
    """
    return _run("optimize", config, out, workers, progress, {"data": data, "seed": seed, **keys})


def sample(
    config: ConfigLike | None = None,
    out: Folder | None = None,
    *,
    data: Any = None,
    seed: Any = None,
    workers: Any = None,
    progress: bool | None = None,
    **keys: Any,
) -> Result:
    """Draw from the posterior of a problem.

    The arguments, limits and errors are those of `optimize`. The result's `estimates` have the
    posterior's means and their Monte Carlo errors. The draws in `particles` count by `weight`.
    """
    return _run("sample", config, out, workers, progress, {"data": data, "seed": seed, **keys})


def load(run: Folder) -> Result:
    """Open a run's folder, finished or not. This never runs the code that the run used.

    Raises `InputError` if the folder holds no run.
    """
    stored = StoredRun(run)
    cloud = stored.arrays("particles") if stored.has("particles.npz") else None
    return Result(stored.summary, cloud, stored.folder.resolve())


def compare(a: Result | Folder, b: Result | Folder, df: int | None = None) -> Comparison:
    """Compare two models of the same data, given as results or as run folders.

    The answer is a dict of what `smcrun compare --json` prints, and it prints as that command
    does. Each difference is the first model's figure less the second's. `df` states that the
    models are nested, by so many restrictions.
    """
    runs = [one._stored if isinstance(one, Result) else StoredRun(one) for one in (a, b)]
    unsaved = {
        str(run.folder): name
        for name, one, run in zip("AB", (a, b), runs, strict=True)
        if isinstance(one, Result) and "run" not in one.summary
    }
    with named(unsaved) as renamed, one_thread():
        return Comparison(renamed(comparing.compare(runs[0], runs[1], df)))


def _run(
    command: str,
    config: ConfigLike | None,
    out: Folder | None,
    workers: Any,
    progress: bool | None,
    keys: dict[str, Any],
) -> Result:
    task = Task(Spec.of(source_of(config, keys, command), command))
    count, cluster = placement(workers)
    folder = None if out is None else Path(out)
    with one_thread(), shown_progress(progress) as observer:
        ended = execute(task, RunContext(folder, False, count, observer, cluster))
    result = Result(ended.summary, ended.cloud, folder.resolve() if folder else ended.unsaved)
    if ended.summary["status"] == "interrupted" and not in_notebook():
        raise KeyboardInterrupt
    return result
