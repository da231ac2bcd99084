"""Distributions: one record for each family, and the laws that are built from them."""

from smcrun.model.distributions.continuous import CONTINUOUS
from smcrun.model.distributions.discrete import DISCRETE

FAMILIES = CONTINUOUS | DISCRETE
# Laws that take lists or other laws, with their arguments. One that may be left out ends in `=`.
COMPOUND = {
    "categorical": ("p", "levels="),
    "ordered_logistic": ("score", "cuts", "levels="),
    "dirichlet": ("a",),
    "truncated": ("dist", "low=", "high="),
    "censored": ("dist", "right=", "left=", "upper="),
    "zero_inflated": ("p", "dist"),
    "mixture": ("weights", "dists"),
    "hidden_markov": ("transitions", "dists", "initial="),
}
DISTRIBUTIONS = {name: tuple(one.arguments) for name, one in FAMILIES.items()} | COMPOUND
