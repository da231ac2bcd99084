"""The polish of a curve: SciPy's trust-region least squares, within the bounds."""

import numpy as np

from smcrun.inputs.arrays import Floats
from smcrun.runners.search.differences import jacobian
from smcrun.runners.search.local import Local, Over


def least_squares(local: Local) -> None:
    from scipy import optimize

    scale, best, heights = local.scale, local.best, [local.height]
    top = local.height

    def residuals(reals: Floats) -> Floats:
        # One evaluation is kept to enter the result as the job's best point.
        if local.job.remaining <= len(reals):
            raise Over
        return local.gate.vectors(local.whole(reals), local.problem.residuals, local.rng)

    def at(units: Floats) -> Floats:
        nonlocal best, top
        found = residuals(scale * units[None, :])[0]
        if -found @ found > top:
            best, top = scale * units, float(-found @ found)
        return found

    def slopes(units: Floats) -> Floats:
        heights.append(top)
        local.give_up_if_hopeless(heights[::4])
        reals = scale * units
        steps = np.minimum(np.maximum(1e-6 * np.abs(reals), 1e-8 * scale), 1e-2 * scale)
        steps = np.maximum(steps, 1e-8 * np.abs(reals))
        return jacobian(residuals, reals, steps, local.low, local.high) * scale

    try:
        optimize.least_squares(
            at,
            best / scale,
            slopes,
            (local.low / scale, local.high / scale),
            x_scale="jac",
            ftol=1e-15,
            xtol=1e-15,
            gtol=None,
            max_nfev=1000 * len(best),
        )
    except (ValueError, np.linalg.LinAlgError):
        raise Over from None
    finally:
        local.gate(local.whole(best[None, :]), local.rng)
