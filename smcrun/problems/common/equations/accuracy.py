"""Whether the solver's errors, or its failures, could have moved an answer."""

import math
from collections.abc import Callable

import numpy as np

from smcrun.model import graph
from smcrun.model.check import Model
from smcrun.model.graph import Node
from smcrun.model.program import Program
from smcrun.model.solutions import EXPLODED, STALLED, with_controls
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Answer, Findings
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice

Run = Callable[[Program, Values], list[Floats]]

_TIGHTER, _TIGHTEST = 1e-3, 1e-13
# Short steps also find a brief pulse in the rates, which long ones pass over at any tolerance.
_LONGEST_STEP, _MORE_STEPS = 1 / 32, 20
# An error this large in a log-likelihood could move an estimate by about as many standard errors.
_NOTABLE_ERROR = 0.02
# The share of the points around an answer that may fail.
_NOTABLE_FAILURES = 0.01


def reviewed(model: Model, height: Node, unit: float, answer: Answer, run: Run) -> Findings:
    """`unit` is the change in `height` that amounts to one in a log-likelihood."""
    assert model.equations
    tolerance, steps = model.request.solving.tolerance, model.request.solving.max_steps
    tighter = max(float(f"{tolerance * _TIGHTER:.6g}"), _TIGHTEST)
    changes = {"tolerance": tighter, "longest_step": _LONGEST_STEP}
    changes["spare_steps"] = max(steps, 10_000) * _MORE_STEPS
    (careful,) = with_controls([height], **{key: graph.as_node(x) for key, x in changes.items()})
    usual = Program([height, model.equations.status])
    heights, _ = run(usual, answer.draws)
    is_possible = np.isfinite(heights[:, 0])
    errors = np.abs(run(Program([careful]), answer.draws)[0] - heights)[is_possible, 0] / unit
    error = _typical(np.nan_to_num(errors, nan=math.inf, posinf=math.inf), answer.is_posterior)
    statuses = run(usual, answer.around)[1]
    exploded, stalled = (float(np.mean(statuses == one)) for one in (EXPLODED, STALLED))
    summary = {
        "states": list(model.equations.states),
        "tolerance": tolerance,
        "checked_at": tighter,
        "error": error,
        "failed": answer.failures,
        "failed_nearby": exploded + stalled,
    }
    notices = _inaccuracy(error, tolerance, tighter) + _failures(exploded, stalled, steps)
    return Findings(summary, notices)


def _typical(errors: Floats, is_posterior: bool) -> float:
    """A few far draws must not decide it. The first point of an optimum is the estimate."""
    if not len(errors):
        return math.inf
    high = float(np.quantile(errors, 0.95 if is_posterior else 0.5, method="higher"))
    return high if is_posterior else max(high, float(errors[0]))


def _inaccuracy(error: float, tolerance: float, tighter: float) -> list[Notice]:
    if error <= _NOTABLE_ERROR:
        return []
    change = f"changes the log-likelihood by {error:.2g}" if math.isfinite(error) else "fails"
    message = (
        f"Solving the equations with short steps, to a tolerance of {tighter:.0e} in place of "
        f"{tolerance:.0e}, {change} near the answer. So the answer may owe something to the solver."
    )
    return [Notice("solver_error", message)]


def _failures(exploded: float, stalled: float, steps: int) -> list[Notice]:
    if exploded + stalled <= _NOTABLE_FAILURES:
        return []
    if stalled >= exploded:
        cause = f"they took more than {steps:,} steps (problem.max_steps)"
    else:
        cause = "the solution became infinite or undefined"
    message = (
        f"The equations could not be solved at {exploded + stalled:.0%} of the points tried around "
        f"the answer, where {cause}. Such points count as impossible, which may cut the answer off."
    )
    return [Notice("failed_solves", message)]
