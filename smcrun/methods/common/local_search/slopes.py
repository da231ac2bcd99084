"""The gradient of a local problem: exact, or at little more than an evaluation a coordinate."""

import numpy as np

from smcrun.methods.common.local_search.local_problem import LocalProblem
from smcrun.support.arrays import Floats
from smcrun.support.finite_differences import ROUNDING, straddling

# Central differences measure the curvature again after so many forward ones.
_FORWARD_IN_A_ROW = 12


class Slopes:
    """Each step is kept just long enough for the curvature to show above rounding.

    A forward difference is corrected by the curvature that the last central one found, which makes
    it exact on a parabola. Those, and a gradient of the user's, are used only if it `is_trusting`.
    `is_precise` says that the latest gradient came from no forward difference.
    """

    def __init__(self, local: LocalProblem, is_trusting: bool) -> None:
        self._local, self._is_trusting, self.is_precise = local, is_trusting, False
        self._noise = max(local.noise, 1e-300)
        self._function, self._low, self._high = local.costs, local.low, local.high
        self._longest = 1e-2 * local.scale
        self._steps, self._bends = 1e-5 * local.scale, np.zeros(len(local.scale))
        self._forward_left = 0

    def at(self, centre: Floats, value: float, is_central: bool = False) -> Floats:
        self.is_precise = True
        exact = self._local.exact_slopes(centre, self._is_trusting)
        # A staircase is flat on every step, but differences can still see where it leads.
        if exact is not None and exact.all():
            return exact
        self._steps = np.maximum(self._steps, 1e4 * np.spacing(np.abs(centre)))
        if self._forward_left and not is_central:
            self._forward_left -= 1
            if np.isfinite(slopes := self._forward(centre, value)).all():
                self.is_precise = False
                return slopes
        self._forward_left = _FORWARD_IN_A_ROW * (self._is_trusting and not self._local.noise)
        return self._central(centre, value)

    def _forward(self, centre: Floats, value: float) -> Floats:
        ahead = centre + self._steps
        ends = np.where(ahead <= self._high, ahead, np.maximum(centre - self._steps, self._low))
        points = np.tile(centre, (len(centre), 1))
        np.fill_diagonal(points, ends)
        steps = ends - centre
        return (self._function(points) - value) / steps - self._bends * steps / 2

    def _central(self, centre: Floats, value: float) -> Floats:
        points, spans = straddling(centre, self._steps, self._low, self._high)
        above, below = self._function(points).reshape(2, -1)
        # Beside a region where the function is undefined, one side must do.
        sides = np.isfinite(above) * 0.5 + np.isfinite(below) * 0.5
        above, below = (np.where(np.isfinite(side), side, value) for side in (above, below))
        second = above + below - 2 * value
        is_whole = (sides == 1) & (spans > 1.999 * self._steps)
        self._bends = np.where(is_whole, second / self._steps**2, 0.0)
        curvature = np.abs(second) / (ROUNDING * abs(value) + self._noise)
        wanted = np.clip(np.sqrt(1e3 / np.maximum(curvature, 1.0)), 0.02, 5)
        self._steps = np.minimum(self._steps * wanted, self._longest)
        return (above - below) / (spans * np.maximum(sides, 0.5))
