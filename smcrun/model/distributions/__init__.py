"""Distributions: one record for each family, and the laws that are built from them."""

from smcrun.model.distributions.continuous import CONTINUOUS
from smcrun.model.distributions.discrete import DISCRETE

FAMILIES = CONTINUOUS | DISCRETE
