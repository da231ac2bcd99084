"""The parallel mini-batch optimiser of Akyildiz, Crisan and Míguez."""

from smcrun.runners.psmco.bank import optimize
from smcrun.runners.psmco.options import MethodOptions

__all__ = ["MethodOptions", "optimize"]
