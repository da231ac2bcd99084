"""Four log posteriors in JAX, as peers, each written in every way that might be the fastest.

A model takes the table's columns, with each label as its position among the sorted labels, and
gives its variants by name. A variant takes one particle's parameters, as a dict.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import beta, cauchy

jax.config.update("jax_enable_x64", True)

HALF_LOG_TAU, LOG_2 = 0.5 * np.log(2 * np.pi), np.log(2)
CROSS_PRODUCTS = "cross-products"


def normal_of_squares(squares, count, sd):
    return -0.5 * squares / sd**2 - count * (jnp.log(sd) + HALF_LOG_TAU)


def normal(x, mean, sd):
    return normal_of_squares(jnp.sum((x - mean) ** 2), jnp.size(x), sd)


def gathered(index):
    return lambda effects: effects.at[index].get(mode="promise_in_bounds")


def one_hot(index):
    return partial(jnp.dot, np.eye(index.max() + 1)[index])


def radon(columns):
    county, y = columns["county"], columns["log_radon"]
    uranium, storey = columns["log_uranium"], columns["storey"]
    sizes, matrix = np.bincount(county), np.column_stack([y, uranium, storey])
    means = np.column_stack([np.bincount(county, one) for one in matrix.T]) / sizes[:, None]
    triangle = np.linalg.qr(matrix - means[county], mode="r")

    def by_rows(spread, p):
        fitted = spread(p["level"]) + p["b_uranium"] * uranium + p["b_floor"] * storey
        return jnp.sum((y - fitted) ** 2)

    def by_cross_products(p):
        def left(x):
            return x[:, 0] - p["b_uranium"] * x[:, 1] - p["b_floor"] * x[:, 2]

        return jnp.sum(left(triangle) ** 2) + jnp.sum(sizes * (left(means) - p["level"]) ** 2)

    def posterior(squares, p):
        prior = sum(normal(p[name], 0, 10) for name in ("mu", "b_uranium", "b_floor"))
        prior += sum(normal(p[name], 0, 1) + LOG_2 for name in ("tau", "sigma"))
        prior += normal(p["level"], p["mu"], p["tau"])
        return prior + normal_of_squares(squares(p), len(y), p["sigma"])

    return {
        "gather": partial(posterior, partial(by_rows, gathered(county))),
        "one-hot matrix": partial(posterior, partial(by_rows, one_hot(county))),
        CROSS_PRODUCTS: partial(posterior, by_cross_products),
    }


@jax.custom_jvp
def log_logistic(x):
    return jnp.minimum(x, 0) - jnp.log(1 + jnp.exp(-jnp.abs(x)))


@log_logistic.defjvp
def _with_one_exponential(primals, tangents):
    (x,), (change,) = primals, tangents
    decay = jnp.exp(-jnp.abs(x))
    slope = jnp.where(x > 0, decay, 1.0) / (1 + decay)
    return jnp.minimum(x, 0) - jnp.log(1 + decay), change * slope


def items(columns):
    item, person, signs = columns["item"], columns["person"], 2 * columns["correct"] - 1
    grid = np.zeros((item.max() + 1, person.max() + 1))
    grid[item, person] = signs

    def by_rows(of_item, of_person, p):
        return signs * of_item(p["slope"]) * (of_person(p["ability"]) - of_item(p["difficulty"]))

    def by_grid(p):
        """Only because each person answered each item once."""
        return grid * p["slope"][:, None] * (p["ability"] - p["difficulty"][:, None])

    def posterior(logits, link, p):
        sds = ("sd_ability", "sd_slope", "sd_difficulty")
        prior = sum(cauchy.logpdf(p[name], 0, 2) + LOG_2 for name in sds)
        prior += normal(p["mean_difficulty"], 0, 5) + normal(p["ability"], 0, p["sd_ability"])
        prior += normal(jnp.log(p["slope"]), 0, p["sd_slope"]) - jnp.log(p["slope"]).sum()
        prior += normal(p["difficulty"], p["mean_difficulty"], p["sd_difficulty"])
        return prior + link(logits(p)).sum()

    ways = {
        "gather": partial(by_rows, gathered(item), gathered(person)),
        "one-hot matrix": partial(by_rows, one_hot(item), one_hot(person)),
        "grid": by_grid,
    }
    return {"grid, log_sigmoid": partial(posterior, by_grid, jax.nn.log_sigmoid)} | {
        f"{name}, own derivative": partial(posterior, way, log_logistic)
        for name, way in ways.items()
    }


def garch(columns):
    y = columns["y"]

    def scanned(unroll, news, keep):
        def step(before, new):
            return (new + keep * before,) * 2

        return jax.lax.scan(step, jnp.zeros(()), news, unroll=unroll)[1]

    def associative(news, keep):
        def combine(a, b):
            return a[0] * b[0], a[1] * b[0] + b[1]

        return jax.lax.associative_scan(combine, (jnp.full(len(y), keep), news))[1]

    def posterior(recursion, p):
        squares = (y - p["mu"]) ** 2
        news = jnp.append(0.25, p["alpha0"] + p["alpha1"] * squares[:-1])
        variance = recursion(news, p["beta1"])
        return -0.5 * jnp.sum(squares / variance + jnp.log(variance)) - len(y) * HALF_LOG_TAU

    return {
        "scan": partial(posterior, partial(scanned, 1)),
        "unrolled scan": partial(posterior, partial(scanned, 8)),
        "associative scan": partial(posterior, associative),
    }


def mixture(columns):
    y = columns["y"]

    def component(weight, mean, sd):
        return jnp.log(weight / sd) - HALF_LOG_TAU - 0.5 * ((y - mean) * (1 / sd)) ** 2

    def posterior(combined, p):
        prior = beta.logpdf(p["w"], 5, 5) + 2 * LOG_2
        prior += sum(normal(p[name], 0, 2) for name in ("m1", "m2", "s1", "s2"))
        parts = component(p["w"], p["m1"], p["s1"]), component(1 - p["w"], p["m2"], p["s2"])
        return prior + combined(*parts).sum()

    return {
        "logaddexp": partial(posterior, jnp.logaddexp),
        "own derivative": partial(posterior, lambda a, b: a - log_logistic(a - b)),
    }


MODELS = {model.__name__: model for model in (radon, items, garch, mixture)}


def batched(posterior, inputs, is_last):
    """A call for value and gradient at `inputs`. `is_last` says where the particles' axis is."""
    arrays = {
        name: jnp.asarray(x[:, 0] if x.shape[1] == 1 else x.T if is_last else x)
        for name, x in inputs.items()
    }
    axis = -1 if is_last else 0
    function = jax.jit(jax.vmap(jax.value_and_grad(posterior), axis, axis))
    return lambda: jax.block_until_ready(function(arrays))
