"""Coordinates in which a valley that spans many orders of magnitude is straight."""

from dataclasses import dataclass

import numpy as np

from smcrun.analysis.profile_likelihood import LogLikelihood, ProfileLikelihood
from smcrun.parameters.space import Space
from smcrun.support.arrays import Array, Floats

# A value this many times above or below its expected size, or above or below one, is extreme.
_EXTREME = 1e6
# A coordinate has a magnitude if halving it and doubling it each cost this much log-likelihood.
_MATTERS = 0.1


@dataclass(frozen=True)
class LogTransform:
    """A log-likelihood in which a coordinate that `is_log` is the log of its ratio to `origin`.

    In `a * exp(b * year)` the floor of the valley is a curve in `a`, but a line in its logarithm.
    """

    function: LogLikelihood
    origin: Floats
    box: Floats
    sizes: Floats
    is_log: Array

    def points(self, transformed: Floats) -> Floats:
        return np.where(self.is_log, self.origin * np.exp(transformed * self.is_log), transformed)

    def transformed(self, points: Floats) -> Floats:
        """Zero, and anything beyond it, is at minus infinity."""
        return np.where(self.is_log, np.log(np.maximum(points / self.origin, 0)), points)

    def slopes(self, transformed: Floats) -> Floats:
        """The derivative of each coordinate by its transformed value."""
        return np.where(self.is_log, self.points(transformed), 1.0)

    def heights(self, transformed: Floats) -> Floats:
        points = self.points(transformed)
        has_underflowed = (np.abs(points[:, self.is_log]) < np.finfo(float).tiny).any(axis=1)
        return np.where(has_underflowed, -np.inf, self.function(points))

    @property
    def centre(self) -> Floats:
        return self.transformed(self.origin)

    def likelihood(self, depth: float, centre: Floats | None = None) -> ProfileLikelihood:
        box, sizes = (
            np.sort(self.transformed(self.box), axis=0),
            np.where(self.is_log, 1, self.sizes),
        )
        return ProfileLikelihood(
            self.heights, self.centre if centre is None else centre, box, sizes, depth
        )


def log_transforms(
    function: LogLikelihood, space: Space, optimum: Floats, sizes: Floats, moving: list[int]
) -> list[LogTransform]:
    """First with logarithms of extreme values only, since they would bend a straight valley; then
    with those of every coordinate that has a magnitude; and last with none."""
    has_magnitude = np.zeros(len(optimum), bool)
    if among := [at for at in moving if optimum[at] and not space.is_log[at]]:
        changes = np.diag(optimum)[among]
        values = function(optimum + np.vstack([0 * optimum, -changes / 2, changes]))
        has_magnitude[among] = (values[0] - values[1:] > _MATTERS).reshape(2, -1).all(axis=0)
    relative, absolute = np.abs(np.log(np.abs([optimum / sizes, optimum]))) > np.log(_EXTREME)
    choices = [tuple(has_magnitude & chosen) for chosen in (relative, absolute, True, False)]
    box = np.array([space.low, space.high])
    return [
        LogTransform(function, optimum, box, sizes, np.array(one)) for one in dict.fromkeys(choices)
    ]
