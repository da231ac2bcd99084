"""The leverage model's bootstrap filter in JAX, as a peer: float64, `scan` over time, many values.

Which layout is faster depends on the sizes, so the benchmark takes the better of two.
"""

from functools import partial

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)


def _filter(returns, particles, adaptive, theta, key):
    alpha, phi, sigma, rho = theta

    def resample(key, h, log_weights, weights):
        reach = jnp.cumsum(weights) * (particles / weights.sum()) + jax.random.uniform(key)
        marks = jnp.zeros(particles, jnp.int32).at[reach.astype(jnp.int32)].add(1, mode="drop")
        return h.at[jnp.cumsum(marks)].get(mode="clip"), jnp.zeros(particles)

    def keep(key, h, log_weights, weights):
        return h, log_weights

    def step(carry, inputs):
        (h, log_weights), (y, for_resampling, for_noise) = carry, inputs
        log_weights -= 0.5 * (y * y * jnp.exp(-h) + h + jnp.log(2 * jnp.pi))
        largest = log_weights.max()
        weights = jnp.exp(log_weights - largest)
        total = weights.sum()
        gain = largest + jnp.log(total / particles)
        operands = for_resampling, h, log_weights - gain, weights
        if adaptive:
            uneven = total**2 < 0.5 * particles * (weights**2).sum()
            h, log_weights = jax.lax.cond(uneven, resample, keep, *operands)
        else:
            h, log_weights = resample(*operands)
        noise = jnp.sqrt(1 - rho**2) * jax.random.normal(for_noise, (particles,))
        h = alpha + phi * h + sigma * (rho * y * jnp.exp(-h / 2) + noise)
        return (h, log_weights), gain

    first, *streams = jax.random.split(key, 3)
    h = alpha / (1 - phi) + sigma / jnp.sqrt(1 - phi**2) * jax.random.normal(first, (particles,))
    keys = [jax.random.split(stream, len(returns)) for stream in streams]
    return jax.lax.scan(step, (h, jnp.zeros(particles)), (returns, *keys))[1].sum()


@partial(jax.jit, static_argnums=2)
def side_by_side(returns, thetas, particles, key):
    """All values at once. Under `vmap` a condition runs both branches, so it always resamples."""
    keys = jax.random.split(key, len(thetas))
    return jax.vmap(partial(_filter, returns, particles, False))(thetas, keys)


@partial(jax.jit, static_argnums=2)
def in_turn(returns, thetas, particles, key):
    """One value after another, resampling only when the ESS falls below half."""
    keys = jax.random.split(key, len(thetas))
    return jax.lax.map(lambda pair: _filter(returns, particles, True, *pair), (thetas, keys))
