"""The polish of a curve: SciPy's trust-region least squares, within the bounds.

That is the reflective method of Branch, Coleman and Li (1999).
"""

import contextlib

import numpy as np

from smcrun.methods.common.local_search.local_problem import LocalProblem, LocalSearchEnded
from smcrun.methods.common.local_search.variable_projection import residuals_at, solved
from smcrun.support.arrays import Array, Floats
from smcrun.support.finite_differences import jacobian

# Trial points for each coordinate. Nearly every fit that converges at all is brief.
BRIEF, LONG = 100, 900


def project(local: LocalProblem) -> None:
    """A fit with the linear parameters solved for at every point, which straightens the long
    curved valleys that they cause (variable projection)."""
    if len(local.linear) and local.real.sum() > len(local.linear):
        with contextlib.suppress(LocalSearchEnded):
            _fit(local, local.linear, 1e-9, BRIEF)


def least_squares(local: LocalProblem, trials: int) -> bool:
    """A fit in all parameters. Says whether it came to an end before its trials ran out."""
    try:
        return _fit(local, local.linear[:0], 1e-15, trials)
    except LocalSearchEnded:
        return True


def _fit(local: LocalProblem, linear: Array, tolerance: float, trials: int) -> bool:
    from scipy import optimize

    moving = ~np.isin(np.flatnonzero(local.real), linear)
    scale, low, high = local.scale[moving], local.low[moving], local.high[moving]
    best, heights = local.point, [local.height]
    top = local.height

    def evaluated(moved: Floats) -> tuple[Floats, Floats]:
        # One evaluation is kept to enter the result as the job's best point.
        if local.job.remaining <= len(moved) * (len(linear) + 2):
            raise LocalSearchEnded
        reals = np.tile(local.best, (len(moved), 1))
        reals[:, moving] = moved
        points = local.whole(reals)
        if len(linear):
            points = solved(local.problem, local.evaluator, points, linear, local.width, local.rng)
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
        found = None if len(linear) else local.exact_jacobian(local.whole(at[None, :])[0])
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
            local.best[moving] / scale,
            slopes,
            (low / scale, high / scale),
            x_scale="jac",
            ftol=tolerance,
            xtol=tolerance,
            gtol=None,
            max_nfev=trials * len(scale),
        )
    except (ValueError, np.linalg.LinAlgError):
        raise LocalSearchEnded from None
    finally:
        local.evaluator(best[None, :], local.rng)
    return bool(fit.status)
