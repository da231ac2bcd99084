"""The special functions of statistics and physics."""

import math

from smcrun.model.graph import apply, exp, square
from smcrun.model.operations.record import Operation, from_scipy

SPECIAL = {
    "lgamma": Operation(
        from_scipy("gammaln"), lambda _, x: (apply("digamma", x),), c_name="lgamma"
    ),
    "digamma": Operation(from_scipy("psi")),
    "erf": Operation(
        from_scipy("erf"), lambda _, x: (2 / math.sqrt(math.pi) * exp(-square(x)),), c_name="erf"
    ),
}
