"""The compiled inner loop of the logistic likelihood. Importing this imports numba."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from smcrun.support.arrays import Floats
from smcrun.support.compiling import jit

# exp on [-log(2)/2, log(2)/2], to a relative error of 1e-15.
_EXP = tuple(
    Chebyshev.interpolate(np.exp, 10, domain=[-0.3466, 0.3466]).convert(kind=Polynomial).coef[::-1]
)
_LOG2 = math.log(2)
# Beyond this, 1 + exp(-x) is exactly one.
_NEGLIGIBLE = 40.0


@intrinsic
def _float_from_bits(_context: Any, _bits: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.float64))

    return numba.float64(numba.int64), generate


@jit(fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")
def add_log_sigmoids(margins: Floats, totals: Floats) -> None:
    """Adds to each total the sum of log(1 / (1 + exp(-margin))) over a row of up to 1,000 margins.

    The factors 1 + exp(-|margin|) lie between one and two, so their product cannot overflow and
    one logarithm serves the row. The inlined exponential lets LLVM vectorise the loop.
    """
    for particle in range(margins.shape[0]):
        linear, product = 0.0, 1.0
        for row in range(margins.shape[1]):
            margin = margins[particle, row]
            size = abs(margin)
            linear += margin - size
            size = size if size < _NEGLIGIBLE else _NEGLIGIBLE
            halvings = np.int32(size * (1 / _LOG2) + 0.5)
            rest = halvings * _LOG2 - size
            value = 0.0
            for coefficient in _EXP:
                value = value * rest + coefficient
            product *= 1.0 + value * _float_from_bits((1023 - np.int64(halvings)) << 52)
        totals[particle] += 0.5 * linear - math.log(product)
