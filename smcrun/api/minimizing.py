"""`minimize`: the default optimiser behind the kind of call that SciPy's users know."""

import secrets
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from smcrun.config.validation import validated
from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize import optimizing
from smcrun.methods.common.examination import examined
from smcrun.methods.common.examination.verdicts import FAULTS
from smcrun.methods.common.optimum import best_so_far
from smcrun.parameters.parameters import ParameterOptions
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.base import Objective
from smcrun.problems.common.calling import Caller
from smcrun.smc.seeds import Seed
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SPENT = "max_evaluations was spent before convergence."


class _OfVector(Objective):
    goal = "minimize"

    def __init__(self, caller: Caller, parameter: ParameterOptions) -> None:
        self.caller, self.space = caller, Space({"x": parameter})

    def heights(self, values: Values, rng: Generator) -> Floats:
        return -self.caller(values)


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Sequence[Any] = (),
    seed: int | Generator | None = None,
    max_evaluations: int | None = None,
    vectorized: bool = False,
) -> "OptimizeResult":
    """Find the global minimum of `fun(x, *args)`, where `x` is a 1-D array within `bounds`.

    `bounds` is a (low, high) pair for each element, or SciPy's `Bounds`. With `vectorized`, `x`
    has one point per row (SciPy's `differential_evolution` uses columns) and `fun` returns one
    value per row. `max_evaluations` is never exceeded; given one, the search goes on until it is
    spent or more searches are unlikely to find anything better.

    Beside `x`, `fun`, `nfev`, `success` and `message`, the result has `searches` and `found_by`
    (how many independent searches ran and reached this minimum), `warnings` and `seed`.
    `success` is false if the budget ran out first or the best point is no regular minimum, and
    `message` then says which. Bad arguments raise `InputError`, and a failure of `fun` `RunError`.
    """
    from scipy.optimize import OptimizeResult

    extra = tuple(args) if isinstance(args, tuple | list) else (args,)
    advice = " With vectorized=True, x has one point per row." if vectorized else ""

    def function(x: Floats) -> Any:
        return fun(x, *extra)

    function.__wrapped__ = fun  # type: ignore[attr-defined]
    problem = _OfVector(Caller(function, vectorized, advice=advice), _parameter(bounds))
    options = _checked(optimizing.MethodOptions, {"max_evaluations": max_evaluations})
    if isinstance(seed, Generator):
        seed = int(seed.integers(2**31))
    job = Job(Seed(secrets.randbits(31) if seed is None else int(seed)))
    job.limit(options.max_evaluations, None)
    try:
        with np.errstate(all="ignore"):
            outcome = examined(
                problem, job, lambda: optimizing.optimize(problem, options, job, False)
            )
    except Stopped:
        outcome = best_so_far(problem, job.tally)
        outcome.status = "limit"
    optimum, success = outcome.summary.get("optimum", {}), outcome.status == "converged"
    faults = [one.message for one in outcome.notices if one.code in FAULTS]
    unknown = np.full(len(problem.space.labels), np.nan)
    return OptimizeResult(
        x=np.array(list(optimum["parameters"].values())) if optimum else unknown,
        fun=float(optimum.get("value", np.nan)),
        nfev=job.tally.evaluations,
        success=success,
        message="Converged." if success else " ".join(faults) or _SPENT,
        searches=optimum.get("searches", 1),
        found_by=optimum.get("found_by", 1),
        warnings=[notice.message for notice in outcome.notices],
        seed=job.seed.root,
    )


def _parameter(bounds: Any) -> ParameterOptions:
    if hasattr(bounds, "lb"):
        bounds = zip(*np.broadcast_arrays(*np.atleast_1d(bounds.lb, bounds.ub)), strict=True)
    try:
        pairs = [
            [-np.inf if low is None else low, np.inf if high is None else high]
            for low, high in bounds
        ]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise InputError(
            "bounds needs a (low, high) pair for each element, as in [(0, 1), (0, 5)]."
        )
    return _checked(ParameterOptions, {"bounds": pairs, "size": len(pairs)})


def _checked(model: Any, content: dict[str, Any]) -> Any:
    try:
        return validated(model, content, ())
    except InputError as error:
        raise InputError(f"{error.key[0]}: {error}") from None
