"""Geweke's (2015) sequentially adaptive Bayesian learning algorithm, SABL."""

from smcrun.methods.sabl.optimizing import optimize
from smcrun.methods.sabl.options import MethodOptions
from smcrun.methods.sabl.sampling import sample

__all__ = ["MethodOptions", "optimize", "sample"]
