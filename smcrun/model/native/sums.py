"""The native loops for `operations/sums.py`. A lane that has settled keeps its value."""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

from smcrun.model.native.control import State, repeat
from smcrun.model.native.lanes import FLOAT, Lanes
from smcrun.model.native.shared import exp
from smcrun.model.native.tables import entry
from smcrun.model.native.trigonometry import sin
from smcrun.model.operations import sums

_FUNCTIONS = SimpleNamespace(exp=exp, sin=sin)


def _counted(builder: Any, index: Any) -> Lanes:
    return Lanes.of(builder, builder.sitofp(index, FLOAT))


def _fraction(terms: sums.Terms, first: Lanes, needed: Lanes, *operands: Lanes) -> Lanes:
    builder = first.builder

    def step(index: Any, state: State) -> State:
        goes_on, before, c, d = state
        value, c, d = sums.lentz_step(terms(_counted(builder, index), *operands), before, c, d)
        return [goes_on & (abs(c * d - 1.0) > sums.SETTLED), goes_on.choose(value, before), c, d]

    start = [needed, first, first, first.constant(0.0)]
    goes_on, value, *_ = repeat(builder, 1, sums.MOST_STEPS, start, step, 1, lambda state: state[0])
    return goes_on.choose(math.nan, value)


def gamma_fraction(a: Lanes, z: Lanes) -> Lanes:
    is_valid = (a > 0.0) & z.compare(">=", 0.0)
    is_below, is_above = is_valid & (z < a + 1.0), is_valid & ~(z < a + 1.0)
    below = _fraction(sums.gamma_below_terms, a / (a + 1.0) * (a - z + 1.0), is_below, a, z)
    above = _fraction(sums.gamma_above_terms, z - a + 1.0, is_above, a, z)
    return is_below.choose(below, is_above.choose(above, math.nan))


def beta_fraction(a: Lanes, b: Lanes, x: Lanes, y: Lanes) -> Lanes:
    is_valid = (a > 0.0) & (b > 0.0) & x.compare(">=", 0.0) & y.compare(">=", 0.0)
    is_valid &= ~((a + 1.0) * y < (b + 1.0) * x)
    first = is_valid.choose(a / (a + 1.0) * (a * y - b * x + 1.0), math.nan)
    return _fraction(sums.beta_terms, first, is_valid, a, b, x, y)


def beta_binomial_sum(k: Lanes, n: Lanes, a: Lanes, b: Lanes) -> Lanes:
    is_valid = k.compare(">=", 0.0) & k.compare("<=", n) & (k < sums.MOST_TERMS)
    is_valid &= (a > 0.0) & (b > 0.0)

    def step(_: Any, state: State) -> State:
        j, term, total = state
        term = (j < 1.0).choose(0.0, term * sums.beta_binomial_ratio(j, n, a, b))
        return [j - 1.0, term, total + term]

    start = [is_valid.choose(k, 0.0), k.constant(1.0), is_valid.choose(1.0, math.nan)]
    return repeat(k.builder, 0, sums.MOST_TERMS, start, step, 1, lambda state: state[0] > 0.0)[2]


def _integral(integrand: Callable[..., Lanes], width: Lanes, *operands: Lanes) -> Lanes:
    builder, (nodes, weights) = width.builder, sums.legendre_rule()

    def step(index: Any, state: State) -> State:
        height = integrand(_FUNCTIONS, width * entry(builder, "nodes", nodes, index), *operands)
        return [state[0] + height * entry(builder, "weights", weights, index)]

    return width * repeat(builder, 0, len(nodes), [width.constant(0.0)], step)[0]


owen_integral = partial(_integral, sums.owen_integrand)
von_mises_integral = partial(_integral, sums.von_mises_integrand)
