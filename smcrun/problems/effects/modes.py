"""The most likely effects for given parameters, by Newton's method in all the blocks at once."""

import math
from dataclasses import dataclass

import numpy as np

from smcrun.model.evaluate import Inputs
from smcrun.problems.effects.cholesky import Factor
from smcrun.problems.effects.joint import Joint
from smcrun.support.arrays import Floats
from smcrun.support.clock import check_time

_MOST_ITERATIONS, _MOST_CUTS, _CUT = 60, 12, 0.25
# In sds of the effects' own distribution: the longest first step. Each may be this times the last.
_FIRST_RADIUS, _GROWTH = 4.0, 4.0
_LEAST_LENGTH = 1e-3
# These are squared distances from the mode, in conditional sds. Within the first, a step is taken
# on trust, since its gain may be lost in rounding. From the second, one more step reaches the last.
_NEAR, _ALMOST, _THERE = 1e-6, 1e-9, 1e-18


@dataclass(frozen=True)
class Mode:
    """`z` is one column, `values` has the log density of each block there, and `factor` is that of
    minus the Hessian."""

    z: Floats
    values: Floats
    factor: Factor

    def laplace(self, joint: Joint) -> Floats:
        """The log integral over each block, were its density normal."""
        widths = 0.5 * math.log(2 * math.pi) - np.log(self.factor.diagonal)
        return self.values + joint.by_block(widths)


def mode_of(joint: Joint, inputs: Inputs, start: Floats) -> Mode | None:
    """None if the density is zero at the start, or no peak is reached from there."""
    z, (values, slopes, bends) = start, joint.derivatives(inputs, start)
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        return None
    is_moving, before = np.ones(joint.count, dtype=bool), math.inf
    radii = np.full(joint.count, _FIRST_RADIUS)
    for _ in range(_MOST_ITERATIONS):
        check_time()
        factor = Factor(joint.pattern, bends)
        whitened = factor.forward(slopes)
        if not np.isfinite(distances := joint.by_block(whitened[:, 0] ** 2) * is_moving).all():
            return None
        if joint.is_quadratic:
            z = z + factor.backward(whitened)
            return Mode(z, joint.values(inputs, z)[:, 0], factor) if factor.is_definite else None
        furthest = distances.max()
        if furthest < _THERE or before < _ALMOST or before / 2 < furthest < _NEAR:
            is_peak = factor.is_definite or not is_moving.all()
            return Mode(z, values, factor) if is_peak else None
        step, before = factor.backward(whitened), furthest
        sizes = np.sqrt(joint.by_block(step[:, 0] ** 2) / joint.sizes)
        lengths = np.where(distances < _NEAR, 1.0, np.fmin(radii / sizes, 1.0)) * is_moving
        for cuts in range(_MOST_CUTS + 1):
            tried = z + lengths[joint.block, None] * step
            reached, slopes, bends = joint.derivatives(inputs, tried)
            has_gained = (reached >= values + 0.1 * lengths * distances) | (distances < _NEAR)
            if (is_done := has_gained & np.isfinite(reached)).all():
                break
            # A block that no step improves is at a kink or a wall, and stays there.
            lengths[~is_done] *= _CUT * (cuts < _MOST_CUTS - 1)
        z, values, is_moving = tried, reached, lengths > 0
        # So does one that zigzags across a kink in ever shorter steps.
        is_moving &= (lengths > _LEAST_LENGTH) | (lengths**2 * distances > _NEAR**2)
        radii = _GROWTH * lengths * sizes
    return None
