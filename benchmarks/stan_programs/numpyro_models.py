"""The Stan programs beside this file, in NumPyro, in the same parameters."""

import time
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import deterministic, factor, sample
from numpyro import distributions as dist
from numpyro.distributions import constraints
from numpyro.infer.hmc import hmc
from numpyro.infer.initialization import init_to_uniform
from numpyro.infer.util import initialize_model

from benchmarks.stan_programs.inputs import Case

Data = SimpleNamespace


def _flat(name: str, *shape: int, support: object = constraints.real) -> jax.Array:
    return sample(name, dist.ImproperUniform(support, (), shape))


def _standard(name: str, size: int) -> jax.Array:
    return sample(name, dist.Normal().expand([size]))


def _recursion(first: jax.Array, slope: jax.Array, shocks: jax.Array) -> jax.Array:
    """`first`, and then each value times `slope` plus the next shock."""
    _, rest = jax.lax.scan(lambda last, shock: (slope * last + shock,) * 2, first, shocks)
    return jnp.append(first, rest)


def _above(name: str, low: jax.Array, prior: dist.Distribution) -> jax.Array:
    value = deterministic(name, low + _flat(f"{name}_gap", support=constraints.positive))
    factor(f"{name}_prior", prior.log_prob(value))
    return value


def arma(data: Data) -> None:
    mu, sigma = sample("mu", dist.Normal(0, 10)), sample("sigma", dist.HalfCauchy(2.5))
    phi, theta = sample("phi", dist.Normal(0, 2)), sample("theta", dist.Normal(0, 2))
    errors = _recursion(data.y[0] - mu - phi * mu, -theta, data.y[1:] - mu - phi * data.y[:-1])
    factor("y", dist.Normal(0, sigma).log_prob(errors).sum())


def garch(data: Data) -> None:
    mu, alpha0 = _flat("mu"), _flat("alpha0", support=constraints.positive)
    # Together these are flat on the triangle.
    alpha1, share = sample("alpha1", dist.Beta(1, 2)), sample("share", dist.Uniform())
    beta1 = deterministic("beta1", share * (1 - alpha1))
    variances = _recursion(jnp.array(0.25), beta1, alpha0 + alpha1 * (data.y[:-1] - mu) ** 2)
    sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=data.y)


def mixture(data: Data) -> None:
    w, m1 = sample("w", dist.Beta(5, 5)), sample("m1", dist.Normal(0, 2))
    m2 = _above("m2", m1, dist.Normal(0, 2))
    first = jnp.log(w) + dist.Normal(m1, sample("s1", dist.HalfNormal(2))).log_prob(data.y)
    second = jnp.log1p(-w) + dist.Normal(m2, sample("s2", dist.HalfNormal(2))).log_prob(data.y)
    factor("y", jnp.log(jnp.exp(first) + jnp.exp(second)).sum())


def regimes(data: Data) -> None:
    stay1, stay2 = sample("stay1", dist.Uniform()), sample("stay2", dist.Uniform())
    m1 = _above("m1", jnp.array(0.0), dist.Normal(3, 1))
    m2 = _above("m2", m1, dist.Normal(10, 1))
    densities = jnp.exp(-0.5 * (data.y[:, None] - jnp.array([m1, m2])) ** 2)

    def forward(chance: jax.Array, density: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, second = chance * density[0], (1 - chance) * density[1]
        return (first * stay1 + second * (1 - stay2)) / (first + second), first + second

    factor("y", jnp.log(jax.lax.scan(forward, jnp.array(0.5), densities)[1]).sum())


def schools(data: Data) -> None:
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    effect = deterministic("effect", mu + tau * _standard("z", data.N))
    sample("y", dist.Normal(effect, data.se), obs=data.y)


def regression(data: Data) -> None:
    height, rotated = data.y_mean + _flat("height"), _flat("rotated", data.K)
    sigma = _flat("sigma", support=constraints.positive)
    b = deterministic("b", jnp.dot(data.R_inverse, rotated))
    intercept = deterministic("intercept", height - jnp.dot(data.centres, b))
    if data.has_priors:
        factor("priors", dist.StudentT(3, 8, 10).log_prob(intercept) - 0.5 * b @ b)
    factor("sigma_prior", dist.StudentT(data.sigma_df, 0, data.sigma_scale).log_prob(sigma))
    sample("y", dist.Normal(height + jnp.dot(data.Q, rotated), sigma), obs=data.y)


def radon(data: Data) -> None:
    mu, b_uranium, b_floor = (sample(n, dist.Normal(0, 10)) for n in ("mu", "b_uranium", "b_floor"))
    tau, sigma = sample("tau", dist.HalfNormal(1)), sample("sigma", dist.HalfNormal(1))
    expected = mu + b_uranium * data.uranium
    if data.is_centred:
        height = sample("z", dist.Normal(expected, tau))
    else:
        height = expected + tau * _standard("z", data.J)
    deterministic("level", height - b_uranium * data.uranium)
    means = height[data.county - 1] + b_uranium * data.X[:, 0] + b_floor * data.X[:, 1]
    sample("y", dist.Normal(means, sigma), obs=data.y)


def items(data: Data) -> None:
    sd = {n: sample(f"sd_{n}", dist.HalfCauchy(2)) for n in ("ability", "slope", "difficulty")}
    ability = deterministic("ability", sd["ability"] * _standard("z_ability", data.P))
    slope = deterministic("slope", jnp.exp(sd["slope"] * _standard("z_slope", data.I)))
    mean = sample("mean_difficulty", dist.Normal(0, 5))
    difficulty = sample("difficulty", dist.Normal(mean, sd["difficulty"]).expand([data.I]))
    logits = slope[data.item - 1] * (ability[data.person - 1] - difficulty[data.item - 1])
    sample("y", dist.Bernoulli(logits=logits), obs=data.y)


MODELS = {
    one.__name__: one for one in (arma, garch, mixture, regimes, schools, regression, radon, items)
}


def draws_of(
    case: Case, chains: int, length: int, radius: float, seed: int
) -> tuple[dict[str, np.ndarray], float]:
    """Arrays by chain, draw and element, and the processor seconds that NUTS took for them.

    A whole chain is compiled ahead as one function, since `MCMC.run` compiles as it runs.
    """
    numpyro.enable_x64()
    model = partial(MODELS[case.program], Data(**case.data))
    keys = jax.random.split(jax.random.key(seed), (2, chains))
    strategy = init_to_uniform(radius=radius)
    starts, potential, constrain, _ = initialize_model(keys[0], model, init_strategy=strategy)
    begin, step = hmc(potential, algo="NUTS")

    def chain(key: jax.Array, start: dict) -> dict:
        state = begin(start, length, dense_mass=case.is_dense, rng_key=key)
        _, path = jax.lax.scan(lambda old, _: (new := step(old), new.z), state, length=2 * length)
        return jax.vmap(constrain)({name: values[length:] for name, values in path.items()})

    given = [(keys[1, at], {n: z[at] for n, z in starts.z.items()}) for at in range(chains)]
    compiled = jax.jit(chain).lower(*given[0]).compile()
    before = time.process_time()
    found = [jax.block_until_ready(compiled(*one)) for one in given]
    seconds = time.process_time() - before
    stacked = {name: np.stack([one[name] for one in found]) for name in found[0]}
    return {name: one.reshape(chains, length, -1) for name, one in stacked.items()}, seconds
