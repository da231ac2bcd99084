"""The families of counts."""

from smcrun.model.distributions.record import Family

DISCRETE: dict[str, Family] = {}
