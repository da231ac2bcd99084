"""exp and log as calls, for the functions that are built on them: each is then compiled once."""

from functools import partial

from smcrun.model.native import fastmath
from smcrun.model.native.control import called

exp = partial(called, "fastmath.exp", fastmath.exp)
log = partial(called, "fastmath.log", fastmath.log)
