"""Derivatives by central differences, a batch at a time, with steps that adapt to the function."""

from collections.abc import Callable

import numpy as np

from smcrun.support.arrays import Floats

ROUNDING = 2.0**-52


def straddling(centre: Floats, steps: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """A point above the centre along each axis and then one below, and the distance between."""
    above, below = np.minimum(centre + steps, high), np.maximum(centre - steps, low)
    points = np.tile(centre, (2, len(centre), 1))
    np.fill_diagonal(points[0], above)
    np.fill_diagonal(points[1], below)
    return points.reshape(-1, len(centre)), above - below


def jacobian(
    function: Callable[[Floats], Floats], centre: Floats, steps: Floats, low: Floats, high: Floats
) -> Floats:
    """A row for each element of the function's result, with zero where that is undefined."""
    points, spans = straddling(centre, steps, low, high)
    above, below = function(points).reshape(2, len(centre), -1)
    slopes = (above - below).T / spans
    return np.where(np.isfinite(slopes), slopes, 0.0)


class Slopes:
    """Each step is kept just long enough for the curvature to show above rounding."""

    def __init__(
        self,
        function: Callable[[Floats], Floats],
        scale: Floats,
        low: Floats,
        high: Floats,
        noise: float,
    ) -> None:
        self._noise = max(noise, 1e-300)
        self._function, self._low, self._high = function, low, high
        self._longest = 1e-2 * scale
        self.steps = 1e-5 * scale

    def at(self, centre: Floats, value: float) -> Floats:
        self.steps = np.maximum(self.steps, 1e4 * np.spacing(np.abs(centre)))
        points, spans = straddling(centre, self.steps, self._low, self._high)
        above, below = self._function(points).reshape(2, -1)
        # Beside a region where the function is undefined, one side must do.
        sides = np.isfinite(above) * 0.5 + np.isfinite(below) * 0.5
        above, below = (np.where(np.isfinite(side), side, value) for side in (above, below))
        curvature = np.abs(above + below - 2 * value) / (ROUNDING * abs(value) + self._noise)
        wanted = np.clip(np.sqrt(1e3 / np.maximum(curvature, 1.0)), 0.1, 3)
        self.steps = np.minimum(self.steps * wanted, self._longest)
        return (above - below) / (spans * np.maximum(sides, 0.5))
