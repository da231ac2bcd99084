"""The loop's own cost, beside `particles`, BlackJAX and pycma on one core."""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np

import smcrun
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.execution.job import Job
from smcrun.methods.tempered.optimizing import temper
from smcrun.smc.seeds import Seed

HERE = Path(__file__).parent
TEMPERED = {"problem": {"kind": "bimodal"}, "method": {"kind": "tempered"}}
# The same target as a formula, which is compiled.
FORMULA = TEMPERED | {
    "problem": {
        "kind": "expression",
        "maximize": "logaddexp("
        "-((x + 1)**2 - 1.2*(x + 1)*(y + 2) + 4*(y + 2)**2)/7.28 - log(3.64), "
        "-(2.25*(x - 2.5)**2 + 0.9*(x - 2.5)*(y - 2) + 2.25*(y - 2)**2)/9.72 - log(4.86))",
    },
    "parameters": {name: {"init": "normal(0, 5)"} for name in "xy"},
}


def median_seconds(
    calls: dict[str, Callable[[int], object]], rounds: int, each: int = 1
) -> dict[str, float]:
    """The calls take turns, so that a change in load falls on all alike. The first round warms."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for turn, name, repeat in itertools.product(range(rounds + 1), calls, range(each)):
        started = time.perf_counter()
        calls[name](turn * each + repeat)
        times[name].append(time.perf_counter() - started)
    return {name: float(np.median(taken[each:])) for name, taken in times.items()}


def report(seconds: dict[str, float], peer: str) -> None:
    for name, taken in seconds.items():
        print(f"  {name}: {1000 * taken:,.1f} ms, {taken / seconds[peer]:.2f} of {peer}")


def process() -> None:
    print("A whole process on the bimodal target")
    # An installed package has its byte code, which the first round writes for a checkout.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: object) -> None:
            subprocess.run(list(map(str, command)), cwd=folder, check=True, capture_output=True)

        ours = (sys.executable, "-m", "smcrun", "optimize", HERE.parent / "configs/bimodal.yaml")
        calls = {
            "particles": lambda _: run(
                os.environ["PARTICLES_PYTHON"], HERE / "particles_bimodal.py"
            ),
            "tempered": lambda seed: run(*ours, "--seed", seed, "--set", "method.kind=tempered"),
            "auto": lambda seed: run(*ours, "--seed", seed),
        }
        report(median_seconds(calls, 5), "particles")


def blackjax_tempering() -> Callable[[int], object]:
    """1,000 particles, an ESS of a half, and five random-walk steps scaled by the cloud."""
    import blackjax
    import jax
    import jax.numpy as jnp
    from blackjax.smc import resampling

    jax.config.update("jax_enable_x64", True)
    means = jnp.array([[-1, -2], [2.5, 2]])
    shapes = jnp.array([[[4, 0.6], [0.6, 1]], [[2.25, -0.45], [-0.45, 2.25]]])
    precisions, logs = jnp.linalg.inv(shapes), jnp.log(jnp.linalg.det(shapes))

    def log_start(x):
        return -0.5 * jnp.sum((x / 5) ** 2)

    def log_ratio(x):
        forms = jnp.einsum("ki,kij,kj->k", x - means, precisions, x - means)
        return jax.nn.logsumexp(-0.5 * forms - logs) - log_start(x)

    walk = blackjax.additive_step_random_walk

    def move(key, state, log_density, sd):
        return walk.build_kernel()(key, state, log_density, blackjax.mcmc.random_walk.normal(sd))

    def sampler(sd):
        return blackjax.adaptive_tempered_smc(
            log_start, log_ratio, move, walk.init, {"sd": sd}, resampling.systematic, 0.5,
            num_mcmc_steps=5,
        )  # fmt: skip

    def step(carried):
        key, state = carried
        key, used = jax.random.split(key)
        return key, sampler(state.particles.std(axis=0)[None]).step(used, state)[0]

    @jax.jit
    def run(seed):
        key, used = jax.random.split(jax.random.key(seed))
        first = sampler(jnp.ones((1, 2))).init(5 * jax.random.normal(used, (1000, 2)))
        return jax.lax.while_loop(lambda one: one[1].tempering_param < 1, step, (key, first))[1]

    return lambda seed: run(seed).particles.block_until_ready()


def warm() -> None:
    print("One warm tempering run of 1,000 particles")
    spec = Spec.of(Source.of(TEMPERED))
    problem, formula = spec.build(), Spec.of(Source.of(FORMULA)).build()
    calls = {
        "BlackJAX": blackjax_tempering(),
        "tempering": lambda seed: temper(problem, spec.method, Job(Seed(seed))),
        "tempering a formula": lambda seed: temper(formula, spec.method, Job(Seed(seed))),
        "smcrun.optimize, with validation and the extreme-value check": lambda seed: (
            smcrun.optimize(TEMPERED | {"seed": seed})
        ),
    }
    report(median_seconds(calls, 5, each=30), "BlackJAX")


def rastrigin(x: np.ndarray) -> np.ndarray:
    return ((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1))).sum(axis=-1)


def overhead() -> None:
    import cma

    print("Time per evaluation, with 10,000·d of a vectorised Rastrigin function")
    for dimension in (2, 5, 10, 20):
        budget, box = 10_000 * dimension, [(-5, 5)] * dimension
        smcrun.minimize(rastrigin, box, max_evaluations=500, vectorized=True)
        started = time.perf_counter()
        found = smcrun.minimize(rastrigin, box, seed=1, max_evaluations=budget, vectorized=True)
        ours = (time.perf_counter() - started) / found.nfev
        options = {"bounds": [-5, 5], "seed": 1, "verbose": -9, "maxfevals": budget}
        counts = []
        started = time.perf_counter()
        cma.fmin2(
            None, np.zeros(dimension), 2.0, options, restarts=9, bipop=True,
            parallel_objective=lambda x, counts=counts: (
                counts.append(len(x)) or rastrigin(np.array(x)).tolist()
            ),
        )  # fmt: skip
        theirs = (time.perf_counter() - started) / sum(counts)
        print(f"  d = {dimension}: {1e6 * ours:.1f} µs, {ours / theirs:.2f} of pycma")


def scaling() -> None:
    print("A rotated bowl in 100 dimensions, with condition number 10,000")
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(100, 100)))[0]
    axes = rotation * np.geomspace(1, 100, 100)
    started = time.perf_counter()
    found = smcrun.minimize(
        lambda x: np.log1p((((x - 1) @ axes) ** 2).sum(axis=1)), [(-5, 5)] * 100,
        seed=1, vectorized=True,
    )  # fmt: skip
    print(
        f"  within {np.abs(found.x - 1).max():.1g} of the optimum, after {found.nfev:,} "
        f"evaluations in {time.perf_counter() - started:.1f} s"
    )
    print("Ten times the particles, in 10 dimensions")
    bowl = {
        "problem": {"kind": "expression", "minimize": "sum(x**2)"},
        "parameters": {"x": {"size": 10, "bounds": [-5, 5]}},
    }
    for kind, count in (("tempered", 2000), ("auto", 200)):
        costs = []
        for particles in (count, 10 * count):
            config = bowl | {"method": {"kind": kind, "particles": particles}, "seed": 1}
            tracemalloc.start()
            seconds = smcrun.optimize(config).summary["seconds"]
            costs.append([seconds, tracemalloc.get_traced_memory()[1]])
            tracemalloc.stop()
        times, memory = np.divide(costs[1], costs[0])
        print(f"  {kind}, from {count:,}: {times:.1f} times the time, {memory:.1f} the memory")


PARTS = {part.__name__: part for part in (process, warm, overhead, scaling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    chosen = parser.parse_args().parts
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    for name in chosen:
        PARTS[name]()
