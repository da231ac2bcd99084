"""`minimize`: the default optimiser behind the call of SciPy's global optimisers."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from smcrun.api.tasks import at_start
from smcrun.execution.job import Job, Session, Stopped
from smcrun.execution.journal import Tally
from smcrun.execution.workers.pool import WorkerPool
from smcrun.library.notebook import in_notebook, shown_progress
from smcrun.library.scipy_keywords import ignored
from smcrun.library.scipy_problem import Functions, OfVector, checked, constraints_of, space_of
from smcrun.library.seeds import seed_of
from smcrun.library.workers import placement
from smcrun.methods.auto_optimize import optimizing
from smcrun.methods.common.examination import examined
from smcrun.methods.common.examination.verdicts import FAULTS
from smcrun.methods.common.optimum import best_so_far
from smcrun.methods.common.outcome import Outcome
from smcrun.parameters.constraints import BoundedFunction
from smcrun.smc.seeds import Seed
from smcrun.support.errors import InputError

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# By the outcome's status: SciPy's number for it, and the message.
_ENDINGS = {
    "converged": (0, "Converged."),
    "limit": (1, "max_evaluations was spent before convergence."),
    "callback": (2, "The callback asked to stop."),
    "interrupted": (3, "The search was interrupted."),
}


class _AskedToStop(BaseException):
    """No method catches this, as it would a limit."""


def minimize(
    fun: Callable[..., Any] | None = None,
    bounds: Any = None,
    args: Sequence[Any] = (),
    *,
    x0: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    jac: Any = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = 1,
    rng: Any = None,
    seed: Any = None,
    max_evaluations: int | None = None,
    vectorized: bool = False,
    **keywords: Any,
) -> "OptimizeResult":
    """Find the global minimum of `fun(x, *args)`, where `x` is a 1-D array within `bounds`.

    The arguments mean what they do in SciPy's `differential_evolution` and `dual_annealing`, and
    `jac` what it does in its `minimize`. A keyword that only tunes one of those methods gives a
    warning that says what to do in its place. `callback` is called as the search goes, in any of
    SciPy's forms, and stops it by returning True or raising `StopIteration`. With `vectorized`,
    `fun` may take its points as SciPy's columns or as rows.

    `max_evaluations` is never exceeded; given one, the search goes on until it is spent or more
    searches are unlikely to find anything better.

    Beside SciPy's fields, the result has `searches` and `found_by` (how many independent searches
    ran and reached this minimum), `warnings` and `seed`. `success` is false if the search was cut
    short or the best point is no regular minimum, and `message` then says which. Bad arguments
    raise `InputError`, and a failure of `fun` `RunError`.
    """
    fun, limit = keywords.pop("func", fun), keywords.pop("maxfun", None)
    if not callable(fun):
        raise InputError("the first argument must be the function to minimise.")
    is_shown = keywords.pop("disp", None)
    advice = ignored(keywords, "minimize", tuple(inspect.signature(minimize).parameters)[:-1])
    if max_evaluations is None and limit is not None:
        max_evaluations = int(limit)
    options = checked(optimizing.MethodOptions, {"max_evaluations": max_evaluations})
    conditions = list(constraints_of(() if constraints is None else constraints))
    extra = tuple(args) if isinstance(args, tuple | list) else (args,)
    functions = Functions(fun, extra, jac, vectorized, workers if callable(workers) else None)
    problem = OfVector(functions, space_of(bounds, x0, integrality, conditions))
    count, cluster = placement(1 if callable(workers) else workers)
    session = Session(workers=count, pool=WorkerPool(problem))
    job, steps = Job(Seed(seed_of(rng, seed)), session), _Steps(problem, callback)
    job.limit(options.max_evaluations, None)
    with closing(session.pool), shown_progress(is_shown) as observer:
        if cluster:
            session.pool.connect(cluster, lambda message: None)
        session.observers += [steps, *([partial(observer, problem)] if observer else [])]
        outcome, ending = _searched(problem, options, job)
    result = _result(problem, outcome, ending, job, conditions)
    result.update(nit=steps.count, warnings=advice + result.warnings)
    return result


def _searched(problem: OfVector, options: Any, job: Job) -> tuple[Outcome, str]:
    try:
        with np.errstate(all="ignore"):
            notices = at_start(problem, job)
            outcome = examined(
                problem, job, lambda: optimizing.optimize(problem, options, job, False)
            )
        outcome.notices += notices
        return outcome, outcome.status
    except Stopped:
        ending = "limit"
    except _AskedToStop:
        ending = "callback"
    except KeyboardInterrupt:
        if not in_notebook():
            raise
        ending = "interrupted"
    job.session.is_interrupted = True
    return best_so_far(problem, job.so_far()), ending


class _Steps:
    """Counts the search's steps, and tells a callback of the best point after each."""

    def __init__(self, problem: OfVector, callback: Callable[..., Any] | None) -> None:
        self.problem, self.callback = problem, callback
        self.count, self._told = 0, Tally()
        try:
            self._signature = inspect.signature(callback) if callback else None
        except (TypeError, ValueError):
            self._signature = None

    def __call__(self, job: Job) -> None:
        tally = job.root.so_far()
        if tally.evaluations == self._told.evaluations or tally.best_point is None:
            return
        self.count += 1
        is_better, self._told = tally.best_height > self._told.best_height, tally
        try:
            is_stopped = self.callback and self._tell(self.callback, tally, is_better)
        except StopIteration:
            is_stopped = True
        if is_stopped:
            raise _AskedToStop

    def _takes(self, count: int) -> bool:
        try:
            return bool(self._signature and self._signature.bind(*range(count)))
        except TypeError:
            return False

    def _tell(self, callback: Callable[..., Any], tally: Tally, is_better: bool) -> Any:
        from scipy.optimize import OptimizeResult

        assert tally.best_point is not None
        x = np.array(self.problem.space.numbers(tally.best_point[None])[0])
        value, names = (
            -tally.best_height,
            list(self._signature.parameters if self._signature else ()),
        )
        if names == ["intermediate_result"]:
            so_far = OptimizeResult(x=x, fun=value, nit=self.count, nfev=tally.evaluations)
            return callback(intermediate_result=so_far)
        if "convergence" in names:  # SciPy would stop at 1, and this search has no such measure.
            return callback(x, convergence=0.0)
        if self._takes(3) and not self._takes(2):  # `dual_annealing` tells only of new minima.
            return is_better and callback(x, value, 0)
        return callback(x, 0.0) if self._takes(2) else callback(x)


def _result(
    problem: OfVector, outcome: Outcome, ending: str, job: Job, conditions: list[BoundedFunction]
) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    optimum, size = outcome.summary.get("optimum", {}), len(problem.space.labels)
    x = np.array([*optimum["parameters"].values()], float) if optimum else np.full(size, np.nan)
    value = float(optimum.get("value", np.nan))
    faults = " ".join(one.message for one in outcome.notices if one.code in FAULTS)
    status, message = _ENDINGS[ending]
    cloud = outcome.arrays.get("particles") or {"points": x[None], "values": np.array([value])}
    result = OptimizeResult(
        x=x,
        fun=value,
        success=status == 0,
        status=status,
        message=faults if status and faults else message,
        nfev=job.so_far().evaluations,
        njev=0,
        nhev=0,
        population=cloud["points"],
        population_energies=cloud["values"],
        searches=optimum.get("searches", 1),
        found_by=optimum.get("found_by", 1),
        warnings=[notice.message for notice in outcome.notices],
        seed=job.seed.root,
    )
    if optimum and problem.gradient:
        result.jac = np.asarray(problem.gradient(x.copy()), dtype=float)
        result.njev = problem.gradient.calls
    if optimum and conditions:
        result.constr = [one.violations({"x": x[None]})[0] for one in conditions]
        result.maxcv = result.constr_violation = float(np.concatenate(result.constr).max())
    return result
