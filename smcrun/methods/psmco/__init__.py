"""The parallel mini-batch optimiser of Akyildiz, Crisan and Míguez."""

from smcrun.methods.psmco.bank import optimize
from smcrun.methods.psmco.options import MethodOptions

__all__ = ["MethodOptions", "optimize"]
