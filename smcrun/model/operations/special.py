"""The special functions of statistics and physics."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from smcrun.model.graph import Node, apply, equal, exp, square, where
from smcrun.model.operations.formulas import polynomial
from smcrun.model.operations.gammas import GAMMAS
from smcrun.model.operations.record import Operation, from_scipy
from smcrun.model.operations.tails import TAILS
from smcrun.model.operations.voigt import VOIGT
from smcrun.support.arrays import Array

# Within this of zero, a quotient by x gives way to its series, whose slopes do not cancel.
_NEAR_ZERO = 0.1
_SINC_SLOPE = [(-1) ** k * math.pi ** (2 * k) * 2 * k / math.factorial(2 * k + 1) for k in range(8)]
_I1_OVER_X = [0.5 / (4**k * math.factorial(k) * math.factorial(k + 1)) for k in range(6)]
# Below this, the slope of `log_normal_cdf_slope` cancels, and its series in 1/z² takes over.
_FAR_BELOW = -100.0
_FAR_CURVATURE = (-1.0, 1.0, -6.0, 50.0)

_inner = partial(Operation, is_public=False)


def _erf_slope(x: Node) -> Node:
    return 2 / math.sqrt(math.pi) * exp(-square(x))


def _log_normal_cdf_curvature(slope: Node, z: Node) -> tuple[Node]:
    far = polynomial(1 / square(z), _FAR_CURVATURE)
    return (where(z < _FAR_BELOW, far, -slope * (z + slope)),)


def _lambertw(x: Array) -> Array:
    # SciPy gives NaN at the branch point itself.
    inside = np.where(x > -1 / math.e, from_scipy("lambertw")(x, 0, 1e-12).real, np.nan)
    return np.where(x == -1 / math.e, -1.0, inside)


def _sinc_slope(result: Node, x: Node) -> tuple[Node]:
    series = x * polynomial(square(x), _SINC_SLOPE[1:])
    return (where(abs(x) < _NEAR_ZERO, series, (apply("cos", math.pi * x) - result) / x),)


def _over_x(bessel: Node, x: Node, sign: int, factor: Node | float = 1.0) -> Node:
    """J1(x) / x for a negative sign, or I1(x) / x, where `bessel` is that function times factor."""
    return where(abs(x) < _NEAR_ZERO, factor * polynomial(sign * square(x), _I1_OVER_X), bessel / x)


def _grown(scaled: Node, x: Node) -> Node:
    """In two steps, since exp overflows a little before the Bessel function does."""
    half = exp(0.5 * abs(x))
    return scaled * half * half


def _expanded_i1(x: Node) -> Node:
    return apply("sign", x) * _grown(apply("scaled_i1", abs(x)), x)


def _scaled(name: str) -> Callable[[Array], Array]:
    return lambda x: np.where(x < 0, np.nan, from_scipy(name)(x))


def _unscaled(name: str) -> Callable[[Array], Array]:
    return lambda x: from_scipy(name)(x) * np.exp(0.5 * np.abs(x)) * np.exp(0.5 * np.abs(x))


_OTHERS = {
    "erf": Operation(from_scipy("erf"), lambda _, x: (_erf_slope(x),), native="special.erf"),
    "erfc": Operation(from_scipy("erfc"), lambda _, x: (-_erf_slope(x),), native="special.erfc"),
    "normal_cdf": Operation(
        from_scipy("ndtr"),
        lambda _, z: (exp(-0.5 * square(z)) * (1 / math.sqrt(2 * math.pi)),),
        lambda z: 0.5 * apply("erfc", -math.sqrt(0.5) * z),
    ),
    "log_normal_cdf": _inner(
        from_scipy("log_ndtr"),
        lambda _, z: (apply("log_normal_cdf_slope", z),),
        native="special.log_normal_cdf",
    ),
    "log_normal_cdf_slope": _inner(
        lambda z: math.sqrt(2 / math.pi) / from_scipy("erfcx")(-math.sqrt(0.5) * z),
        _log_normal_cdf_curvature,
        native="special.log_normal_cdf_slope",
    ),
    "lambertw": Operation(_lambertw, lambda w, _: (exp(-w) / (1 + w),), native="special.lambertw"),
    "sinc": Operation(
        np.sinc,
        _sinc_slope,
        lambda x: where(equal(x, 0), 1, apply("sin", math.pi * x) / (math.pi * x)),
    ),
    "j0": Operation(from_scipy("j0"), lambda _, x: (-apply("j1", x),), native="bessel.j0"),
    "j1": Operation(
        from_scipy("j1"),
        lambda result, x: (apply("j0", x) - _over_x(result, x, -1),),
        native="bessel.j1",
    ),
    "i0": Operation(
        _unscaled("i0e"),
        lambda _, x: (apply("i1", x),),
        lambda x: _grown(apply("scaled_i0", abs(x)), x),
    ),
    "i1": Operation(
        _unscaled("i1e"), lambda result, x: (apply("i0", x) - _over_x(result, x, 1),), _expanded_i1
    ),
    # Times exp(-x), for x from 0.
    "scaled_i0": _inner(
        _scaled("i0e"),
        lambda result, x: (apply("scaled_i1", x) - result,),
        native="bessel.scaled_i0",
    ),
    "scaled_i1": _inner(
        _scaled("i1e"),
        lambda result, x: (apply("scaled_i0", x) - result - _over_x(result, x, 1, exp(-x)),),
        native="bessel.scaled_i1",
    ),
}

SPECIAL = GAMMAS | VOIGT | TAILS | _OTHERS
