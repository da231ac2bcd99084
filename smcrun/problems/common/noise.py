"""What a fit assumes of its residuals: their sizes relative to each other, and a loss."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from smcrun.model import graph
from smcrun.model.graph import Node, apply, sqrt, square, where
from smcrun.model.program import Program
from smcrun.support.arrays import Array, Floats

LossName = Literal["linear", "soft_l1", "huber", "cauchy"]

# Below this, every loss is the square to the last digit.
_QUADRATIC = 1e-16
# The share of n residuals within the bandwidth is this over the cube root of n.
_BANDWIDTH = 1.94
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class RobustLoss:
    """A residual r costs scale² ρ(z) with z = (r / scale)², where ρ is as in SciPy."""

    name: LossName
    scale: float

    def root(self, residual: Node) -> Node:
        """The signed root of the cost, with which a robust fit is still a sum of squares."""
        z = square(residual / self.scale)
        if self.name == "soft_l1":
            rho = 2 * z / (1 + sqrt(1 + z))
        elif self.name == "huber":
            rho = where(z <= 1, z, 2 * sqrt(z) - 1)
        else:
            rho = apply("log1p", z)
        return where(z < _QUADRATIC, residual, apply("sign", residual) * self.scale * sqrt(rho))

    @cached_property
    def _root(self) -> Program:
        return Program([self.root(graph.given("residual"))], is_native=False)

    def roots(self, residuals: Floats) -> Floats:
        return self._root({"residual": residuals.reshape(-1, 1)})[0].reshape(residuals.shape)

    def influence(self, residuals: Floats) -> Floats:
        """Half the slope of the cost, which is Huber's ψ."""
        z = (residuals / self.scale) ** 2
        if self.name == "soft_l1":
            return residuals / np.sqrt(1 + z)
        if self.name == "huber":
            return np.clip(residuals, -self.scale, self.scale)
        return residuals / (1 + z)

    def slopes(self, residuals: Floats) -> Floats:
        """The slope of ψ at each of a fit's residuals.

        A fit pulls some residuals to within any scale, however small, and their steep slopes would
        make its errors vanish with that scale. So below the bandwidth of Hall and Sheather (1988),
        the slope is taken across that width.
        """
        sizes = np.abs(residuals)
        share = min(_BANDWIDTH * len(sizes) ** (-1 / 3), 0.5)
        width = max(float(np.quantile(sizes, share)) - self.scale, 1e-7 * self.scale)
        return (self.influence(residuals + width) - self.influence(residuals - width)) / (2 * width)


@dataclass(frozen=True)
class Noise:
    """`scales` multiply the residuals: one over sigma, or the roots of the weights.

    It has a column for each row or one for all, and a second row if imaginary parts have their
    own. If `is_known`, the scaled residuals have an sd of one; otherwise that sd is estimated.
    """

    scales: Floats = field(default_factory=lambda: np.ones((1, 1)))
    is_known: bool = False
    loss: RobustLoss | None = None

    @property
    def is_by_row(self) -> bool:
        return self.scales.shape[1] > 1

    def of_rows(self, rows: Array | slice) -> "Noise":
        return replace(self, scales=self.scales[:, rows]) if self.is_by_row else self

    def each(self, count: int) -> Floats:
        """The scale of each of so many residuals, of which the real parts come first."""
        return np.repeat(self.scales, count // self.scales.size, axis=0).ravel()

    def scaled(self, misfits: Floats) -> Floats:
        """A row of no weight counts for nothing, even if the model is undefined there."""
        scales = self.each(misfits.shape[-1])
        return np.where(scales > 0, misfits * scales, 0.0)

    def counted(self, misfits: Floats) -> Floats:
        """The scaled misfits of one point, without those of no weight."""
        return self.scaled(misfits)[self.each(len(misfits)) > 0]

    def residuals(self, misfits: Floats) -> Floats:
        """What a fit squares and sums."""
        return self.loss.roots(self.scaled(misfits)) if self.loss else self.scaled(misfits)

    def log_densities(self, misfits: Floats, sd: Floats) -> Floats:
        """Of each misfit under normal noise. `sd` has a row for each point."""
        scales = self.each(misfits.shape[-1])
        with np.errstate(divide="ignore", invalid="ignore"):
            densities = np.log(scales / sd) - 0.5 * (misfits * scales / sd) ** 2 - _LOG_ROOT_TWO_PI
        return np.where(scales > 0, densities, 0.0)

    def log_likelihood(self, squares: Node, sd: Node, parts: int, rows: int) -> Node:
        """The sum of `log_densities` as a graph, from the sum of the squared scaled residuals."""
        scales = self.each(parts * rows)
        used = scales[scales > 0]
        constant = float(np.log(used).sum()) - len(used) * _LOG_ROOT_TWO_PI
        return constant - len(used) * graph.log(sd) - 0.5 * squares / square(sd)
