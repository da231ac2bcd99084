"""The sequential Monte Carlo sampler of Del Moral and Doucet (2002)."""

from smcrun.methods.forward_backward.commands import optimize, sample
from smcrun.methods.forward_backward.options import MethodOptions

__all__ = ["MethodOptions", "optimize", "sample"]
