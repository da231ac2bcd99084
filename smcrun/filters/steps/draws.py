"""A draw from any law, as a graph of normal and uniform numbers."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from operator import mul

from smcrun.filters.steps.noise import RandomNodes
from smcrun.model.distributions.categories import Categorical, OrderedLogistic
from smcrun.model.distributions.law import Law, Standard, within
from smcrun.model.distributions.wrappers import Mixture, Rounded, Truncated, ZeroInflated
from smcrun.model.graph import ONE, Node, Operand, apply, as_node, equal, exp, log, sqrt, where
from smcrun.model.python.draws import LARGEST_COUNT
from smcrun.support.errors import InputError

# Each rejection sampler here accepts most of its proposals, so none comes near this.
_MOST_TURNS = 200
# The transformed rejection samplers of Hörmann (1993) hold from this mean on.
_LEAST_REJECTED_MEAN = 10
_TRIES_WITHIN_LIMITS = 24
# The hyperbolic sine of this is about the largest float, and so many halvings leave no digit open.
_WIDEST, _HALVINGS = 709.0, 64


def drawn(law: Law, noise: RandomNodes) -> Node:
    """NaN where the arguments make no sense. A normal's sd may be zero, as over no time."""
    is_normal = isinstance(law, Standard) and law.name == "normal" and law.valid is not ONE
    valid = law.parts[1] >= 0 if is_normal else law.valid
    return _drawn(law, noise) + where(valid, 0, math.nan)


def _drawn(law: Law, noise: RandomNodes) -> Node:
    match law:
        case Standard():
            return _FAMILIES[law.name](noise, *law.parts)
        case Truncated():
            return _truncated(law, noise)
        case Rounded():
            return apply("round", _drawn(law.inner, noise))
        case ZeroInflated():
            return where(noise.uniform() < law.p, 0, _drawn(law.inner, noise))
        case Mixture():
            return one_of(noise.uniform(), law.weights, [_drawn(x, noise) for x in law.components])
        case Categorical() | OrderedLogistic():
            positions = [as_node(position) for position in range(law.count)]
            return one_of(noise.uniform(), [exp(law.log_chance(x)) for x in positions], positions)
    raise InputError(f"a hidden state cannot be drawn from {law.name}.", ("problem", "model"))


def one_of(uniform: Node, chances: Sequence[Node], options: Sequence[Node]) -> Node:
    """The last option has whatever chance the others leave."""
    chosen = options[-1]
    for end, option in reversed(list(zip(accumulate(chances), options[:-1], strict=False))):
        chosen = where(uniform < end, option, chosen)
    return chosen


def _accepted(
    noise: RandomNodes,
    needed: Node,
    propose: Callable[[RandomNodes], tuple[Node, Node]],
    most: int = _MOST_TURNS,
) -> Node:
    """The first proposal whose condition holds, or NaN."""

    def turn(fresh: RandomNodes, _: Node) -> list[Node]:
        value, holds = propose(fresh)
        return [~holds, where(holds, value, math.nan)]

    return noise.loop(needed, [math.nan], turn, most)[0]


def _truncated(law: Truncated, noise: RandomNodes) -> Node:
    """By rejection and, where that fails, by bisection of the distribution function."""

    def propose(fresh: RandomNodes) -> tuple[Node, Node]:
        value = _drawn(law.inner, fresh)
        return value, within(value, law.low, law.high)

    found, share = _accepted(noise, law.valid, propose, _TRIES_WITHIN_LIMITS), noise.uniform()

    def at(position: Node) -> Node:
        return 0.5 * (apply("expm1", position) - apply("expm1", -position))

    def halve(_: RandomNodes, left: Node, right: Node) -> list[Node]:
        middle = 0.5 * (left + right)
        is_short = law.log_tails(at(middle))[0] < log(share)
        return [ONE, where(is_short, middle, left), where(is_short, right, middle)]

    has_failed = law.valid & ~equal(found, found)
    value = at(noise.loop(has_failed, [-_WIDEST, _WIDEST], halve, _HALVINGS)[1])
    return where(has_failed, apply("round", value) if law.discrete else value, found)


def _log_gamma(noise: RandomNodes, shape: Node) -> Node:
    """The log of a standard gamma (Marsaglia and Tsang 2000), which a small shape cannot spoil."""
    is_small = shape < 1
    centre = where(is_small, shape + 1, shape) - 1 / 3

    def propose(fresh: RandomNodes) -> tuple[Node, Node]:
        z = fresh.normal()
        log_cube = 3 * apply("log1p", z / sqrt(9 * centre))
        bound = 0.5 * z * z + centre * (log_cube - apply("expm1", log_cube))
        return log_cube, -fresh.exponential() < bound

    log_cube = _accepted(noise, (shape > 0) & (shape < math.inf), propose)
    return log(centre) + log_cube - where(is_small, noise.exponential() / shape, 0)


def _gamma(noise: RandomNodes, shape: Node) -> Node:
    return exp(_log_gamma(noise, shape))


def _beta(noise: RandomNodes, a: Node, b: Node) -> Node:
    return apply("logistic", _log_gamma(noise, a) - _log_gamma(noise, b))


def _log_poisson(count: Node, mean: Node) -> Node:
    """By Stirling's series, in a form that keeps its digits at huge counts."""
    n, share = count + 4, 1 / mean
    inverse = 1 / n
    series = inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse * (1 / 1260)))
    rising = reduce(mul, [(count + k) * share for k in (1, 2, 3)])
    deviance = (n - mean) - (n - 0.5) * apply("log1p", (n - mean) * share)
    return deviance - series + log(rising * sqrt(share / (2 * math.pi)))


def _by_inversion(
    noise: RandomNodes, needed: Node, at_zero: Node, ratio: Callable[[Node], Node]
) -> Node:
    """A count, from the chance of zero and the `ratio` of the next one's chance to a count's."""

    def turn(_: RandomNodes, count: Node, chance: Node, left: Node) -> list[Node]:
        left, chance = left - chance, chance * ratio(count)
        return [(left > chance) & (chance > 0), count + (chance > 0), chance, left]

    share = noise.uniform()
    return noise.loop(needed & (share > at_zero), [0, at_zero, share], turn, _MOST_TURNS)[0]


def _by_hat(
    noise: RandomNodes, needed: Node, a: Node, b: Node, c: Node, log_height: Callable[[Node], Node]
) -> Node:
    """A count by transformed rejection, in the symbols of Hörmann (1993)."""

    def propose(fresh: RandomNodes) -> tuple[Node, Node]:
        u = fresh.uniform() - 0.5
        steepness = 1 / (0.5 - abs(u))
        count = apply("floor", (2 * a * steepness + b) * u + c)
        level = log(fresh.uniform() / (a * steepness * steepness + b))
        return count, (count >= 0) & (level <= log_height(count))

    return _accepted(noise, needed, propose)


def _poisson(noise: RandomNodes, mean: Node) -> Node:
    is_small = mean < _LEAST_REJECTED_MEAN
    small = _by_inversion(noise, is_small, exp(-mean), lambda k: mean / (k + 1))
    b = 0.931 + 2.53 * sqrt(mean)
    hat = log(1.1239 + 1.1328 / (b - 3.4))
    needed, a = ~is_small & (mean <= LARGEST_COUNT), 0.02483 * b - 0.059
    large = _by_hat(noise, needed, a, b, mean + 0.43, lambda k: _log_poisson(k, mean) - hat)
    return where(is_small, small, large)


def _binomial(noise: RandomNodes, n: Node, chance: Node) -> Node:
    p = where(chance > 0.5, 1 - chance, chance)
    is_small, odds = n * p < _LEAST_REJECTED_MEAN, p / (1 - p)
    at_zero = exp(n * apply("log1p", -p))
    small = _by_inversion(noise, is_small, at_zero, lambda k: odds * (n - k) / (k + 1))

    def log_chance(k: Node) -> Node:
        return _log_poisson(k, n * p) + _log_poisson(n - k, n * (1 - p))

    sd = sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    hat = log_chance(apply("floor", (n + 1) * p)) + log((2.83 + 5.1 / b) * sd)
    needed, a = (n * p >= _LEAST_REJECTED_MEAN) & (n <= LARGEST_COUNT), 0.0248 * b + 0.01 * p
    large = _by_hat(
        *(noise, needed, a - 0.0873, b, n * p + 0.5),
        lambda k: where(k <= n, log_chance(k) - hat, -math.inf),
    )
    count = where(is_small, small, large)
    return where(chance > 0.5, n - count, count)


def _von_mises(noise: RandomNodes, mean: Node, kappa: Node) -> Node:
    """From a normal that lies above the density, or a uniform if that is nearly flat."""

    def propose(fresh: RandomNodes) -> tuple[Node, Node]:
        z, is_flat = fresh.normal(), kappa < 0.5
        angle = where(is_flat, 2 * fresh.uniform() - 1, z / (2 * sqrt(kappa))) * math.pi
        fall = 2 * kappa * apply("sin", 0.5 * angle) ** 2 - where(is_flat, 0, 0.5 * z * z)
        return angle, (abs(angle) <= math.pi) & (fresh.exponential() > fall)

    return mean + _accepted(noise, kappa >= 0, propose)


def _bent(reduced: Node, shape: Node) -> Node:
    return where(equal(shape, 0), reduced, apply("expm1", shape * reduced) / shape)


def _skew_normal(noise: RandomNodes, loc: Node, scale: Node, shape: Node) -> Node:
    mixed = shape * abs(noise.unguided_normal()) + noise.normal()
    return loc + scale / sqrt(1 + shape * shape) * mixed


def _stretched(noise: RandomNodes, loc: Node, scale: Node, stretch: Operand) -> Node:
    """Heavy tails are scale mixtures of a normal, which an observation can then guide."""
    return loc + scale * stretch * noise.normal()


_FAMILIES: dict[str, Callable[..., Node]] = {
    "normal": lambda x, mean, sd: mean + sd * x.normal(),
    "half_normal": lambda x, sd: sd * abs(x.normal()),
    "lognormal": lambda x, meanlog, sdlog: exp(meanlog + sdlog * x.normal()),
    "skew_normal": _skew_normal,
    "uniform": lambda x, low, high: low + (high - low) * x.uniform(),
    "log_uniform": lambda x, low, high: exp(log(low) + (log(high) - log(low)) * x.uniform()),
    "cauchy": lambda x, loc, scale: _stretched(x, loc, scale, 1 / x.unguided_normal()),
    "half_cauchy": lambda x, scale: scale * abs(x.normal() / x.unguided_normal()),
    "student_t": lambda x, df, loc, scale: _stretched(
        x, loc, scale, sqrt(0.5 * df) * exp(-0.5 * _log_gamma(x, 0.5 * df))
    ),
    "laplace": lambda x, loc, scale: _stretched(x, loc, scale, sqrt(2 * x.exponential())),
    "exponential": lambda x, rate: x.exponential() / rate,
    "gamma": lambda x, shape, rate: _gamma(x, shape) / rate,
    "inverse_gamma": lambda x, shape, scale: scale / _gamma(x, shape),
    "beta": _beta,
    "von_mises": _von_mises,
    "weibull": lambda x, shape, scale: scale * exp(log(x.exponential()) / shape),
    "gumbel": lambda x, loc, scale: loc - scale * log(x.exponential()),
    "gev": lambda x, loc, scale, shape: loc + scale * _bent(-log(x.exponential()), shape),
    "generalized_pareto": lambda x, loc, scale, shape: loc + scale * _bent(x.exponential(), shape),
    "bernoulli": lambda x, p: x.uniform() < p,
    "binomial": _binomial,
    "poisson": _poisson,
    "negative_binomial": lambda x, mean, size: _poisson(x, mean / size * _gamma(x, size)),
    "beta_binomial": lambda x, n, a, b: _binomial(x, n, _beta(x, a, b)),
}
