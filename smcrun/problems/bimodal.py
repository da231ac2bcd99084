"""The sum of two normal-shaped peaks in equation 5 of Duan, Li and Xu (2022)."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Objective
from smcrun.problems.common.setting import Setting
from smcrun.support.arrays import Floats
from smcrun.support.options import Options

# Each peak: its centre, and the variance of x1, the covariance and the variance of x2.
_PEAKS = (((-1.0, -2.0), (4.0, 0.6, 1.0)), ((2.5, 2.0), (2.25, -0.45, 2.25)))


class ProblemOptions(Options):
    """The two-peaked example of Duan, Li and Xu (2022), in `x1` and `x2`."""


class Bimodal(Objective):
    """The target at power 1 is f itself, so the height is its logarithm."""

    label = "value of f"

    def __init__(self, setting: Setting) -> None:
        start = ParameterOptions(init="normal(0, 5)")
        self.space = setting.space({"x1": start, "x2": start})

    def heights(self, values: Values, rng: Generator) -> Floats:
        logs = []
        for (centre1, centre2), (variance1, covariance, variance2) in _PEAKS:
            u, v = values["x1"] - centre1, values["x2"] - centre2
            determinant = variance1 * variance2 - covariance**2
            a, b, c = (-0.5 * one / determinant for one in (variance2, -2 * covariance, variance1))
            # The paper divides by the determinant itself, not by its square root.
            logs.append(u * (a * u + b * v) + c * v * v - math.log(determinant))
        return np.maximum(*logs) + np.log1p(np.exp(-np.abs(logs[0] - logs[1])))

    def value_of(self, height: Any) -> Any:
        return np.exp(height)


def build(options: ProblemOptions, setting: Setting) -> Bimodal:
    return Bimodal(setting)
