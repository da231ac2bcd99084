"""Geweke's (2015) sequentially adaptive Bayesian learning algorithm, SABL."""

from smcrun.runners.sabl.optimizing import optimize
from smcrun.runners.sabl.options import MethodOptions
from smcrun.runners.sabl.sampling import sample

__all__ = ["MethodOptions", "optimize", "sample"]
