"""The two-peaked example with a square cut out (Duan, Li and Xu 2022, section 2.4)."""

from dataclasses import replace

from smcrun.problems.bimodal import Bimodal
from smcrun.problems.common.setting import Setting
from smcrun.support.options import Options

_OUTSIDE_THE_SQUARE = "not (-3 < x1 < 0 and -3 < x2 < 0)"


class ProblemOptions(Options):
    """`bimodal` without the open square from (-3, -3) to (0, 0)."""


def build(options: ProblemOptions, setting: Setting) -> Bimodal:
    return Bimodal(replace(setting, constraints=[*setting.constraints, _OUTSIDE_THE_SQUARE]))
