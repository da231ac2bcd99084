"""The polish of a curve: SciPy's trust-region least squares, within the bounds.

That is the reflective method of Branch, Coleman and Li (1999).
"""

import numpy as np

from smcrun.methods.common.local_search.gauss_newton import descended
from smcrun.methods.common.local_search.local_problem import LocalProblem, LocalSearchEnded
from smcrun.methods.common.local_search.variable_projection import Projection, residuals_at
from smcrun.support.arrays import Floats
from smcrun.support.finite_differences import jacobian

# Trial points for each coordinate. Nearly every fit that converges at all is brief.
BRIEF, LONG = 100, 900
_PROJECTED_STEPS = 200


def project(local: LocalProblem) -> bool:
    """A fit with any linear parameters solved for at every point. Says whether one was made."""
    if not local.structure:
        return False
    fit = Projection(local.problem, local.evaluator, local.structure, local.width, local.rng)
    if local.job.remaining <= fit.cost + 2:
        return False
    start, axes = fit.solved(local.point[None, :]), np.flatnonzero(local.real)
    steps = _PROJECTED_STEPS // (4 if local.is_brief else 1)
    local.evaluator(descended(fit, start, axes, steps, 1e-12, -local.record), local.rng)
    return True


def least_squares(local: LocalProblem, trials: int) -> bool:
    """A fit in all parameters. Says whether it came to an end before its trials ran out."""
    try:
        return _fit(local, trials)
    except LocalSearchEnded:
        return True


def _fit(local: LocalProblem, trials: int) -> bool:
    from scipy import optimize

    scale, low, high = local.scale, local.low, local.high
    best, heights = local.point, [local.height]
    top = local.height

    def evaluated(moved: Floats) -> tuple[Floats, Floats]:
        # One evaluation is kept to enter the result as the job's best point.
        if local.job.remaining <= len(moved):
            raise LocalSearchEnded
        points = local.whole(moved)
        return points, residuals_at(local.problem, local.evaluator, points, local.rng)

    def residuals(units: Floats) -> Floats:
        nonlocal best, top
        (point,), (found,) = evaluated(scale * units[None, :])
        if -found @ found > top:
            best, top = point, float(-found @ found)
        return found

    def slopes(units: Floats) -> Floats:
        heights.append(top)
        local.stop_if_behind(heights)
        at = scale * units
        found = local.exact_jacobian(local.whole(at[None, :])[0])
        if found is None:
            steps = np.clip(1e-6 * np.abs(at), 1e-8 * scale, 1e-2 * scale)
            steps = np.maximum(steps, 1e-8 * np.abs(at))
            found = jacobian(lambda moved: evaluated(moved)[1], at, steps, low, high) * scale
        if not found.any():
            # On a plateau SciPy would spend all its trials.
            raise LocalSearchEnded
        return found

    try:
        fit = optimize.least_squares(
            residuals,
            local.best / scale,
            slopes,
            (low / scale, high / scale),
            x_scale="jac",
            ftol=1e-15,
            xtol=1e-15,
            gtol=None,
            max_nfev=trials * len(scale),
        )
    except (ValueError, np.linalg.LinAlgError):
        raise LocalSearchEnded from None
    finally:
        local.evaluator(best[None, :], local.rng)
    return bool(fit.status)
