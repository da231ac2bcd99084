"""The sequential Monte Carlo sampler of Del Moral and Doucet (2002)."""

from smcrun.runners.sampler.commands import optimize, sample
from smcrun.runners.sampler.options import MethodOptions

__all__ = ["MethodOptions", "optimize", "sample"]
