"""Newton's method from values alone, for a valley too narrow for differences along the axes.

Each iteration takes its differences along the principal axes that the last one found, so the
valley's width and its length are both measured with steps that suit them.
"""

from dataclasses import replace

import numpy as np

from smcrun.methods.common.local_search.local_problem import LocalProblem
from smcrun.support.arrays import Array
from smcrun.support.finite_differences import gradient_and_hessian

# Near a top a few iterations suffice; the rest are for travelling along the valley.
_MOST_ITERATIONS = 40
_IDLE_ITERATIONS = 4
# As a share of each coordinate's scale: short, since the valley's width is not yet known.
_FIRST_STEP = 1e-6
# Each step should cost this share of the height: far above rounding, and well within a parabola.
_DEPTH = 1e-8
# The most that a step grows in one iteration, so that a level direction cannot run away.
_MOST_STRETCH = 30.0
_SHARES = np.array([[4.0], [2.0], [1.0], [0.5], [0.2], [0.05], [1e-2], [1e-3], [1e-5]])


def newton(local: LocalProblem) -> bool:
    """Says whether it ended at a top. Coordinates that run to a bound are held there."""
    before = local.height
    is_top = _iterate(local)
    if not (pressed := _on_bounds(local)).any():
        return is_top
    held = (*local.held, *np.flatnonzero(local.real)[pressed].tolist())
    is_top = bool(pressed.all()) or newton(replace(local, held=held))
    # After a gain, only another round can tell whether the bound still presses.
    return is_top and local.height - before <= _DEPTH * abs(before)


def _on_bounds(local: LocalProblem) -> Array:
    return (local.best <= local.low) | (local.best >= local.high)


def _iterate(local: LocalProblem) -> bool:
    """Says whether it ended where the quadratic model promises no more."""
    steps = np.diag(_FIRST_STEP * local.scale)
    idle, gain, promise = 0, 0.0, np.inf
    for iteration in range(_MOST_ITERATIONS):
        centre, height = local.best, local.height
        depth = _DEPTH * max(abs(height), gain, 1e-200)
        # Differences that would cross a bound are taken a little way inside it.
        reach = 2 * np.abs(steps).max(axis=0)
        inside = np.clip(centre, local.low + reach, local.high - reach)
        slopes, bends = gradient_and_hessian(local.costs, inside, steps)
        if not np.isfinite(bends).all():
            steps, idle = steps / _MOST_STRETCH, idle + 1
        else:
            curvatures, directions = np.linalg.eigh(bends)
            curvatures = np.maximum(np.abs(curvatures), depth / _MOST_STRETCH**2)
            axes, along = directions.T @ steps, slopes @ directions
            local.costs(inside - _SHARES * ((along / curvatures) @ axes))
            steps = axes * np.sqrt(depth / curvatures)[:, None]
            gain, promise = local.height - height, float(along @ (along / curvatures))
            idle = idle + 1 if gain <= 1e-5 * depth else 0
        if idle >= _IDLE_ITERATIONS or (iteration >= _IDLE_ITERATIONS and _on_bounds(local).any()):
            break
    return idle > 0 and promise <= depth
