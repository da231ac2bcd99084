"""The particle filter and SMC² beside JAX and `particles`: one core, the leverage model, float64.

python -m benchmarks.filters [steps] [scaling] [smc2]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import smcrun
from smcrun.data.options import DataOptions
from smcrun.data.table import Table
from smcrun.filters.classes import ClassFilter
from smcrun.filters.particle import ParticleFilter, new_keys
from smcrun.model.check import Request, SourceText, checked
from smcrun.model.native.compiler import this_processor
from smcrun.model.python.state_space import Series, describe
from smcrun.problems.state_space.models import volatility_system

THETA = {"alpha": -0.5608, "phi": 0.9431, "sigma_v": 0.2658, "rho": -0.3597}
POINT = np.array(list(THETA.values()))
REPEATS = 3


class UsersLeverage:
    """As one would write it with no thought for speed."""

    states = ("h",)

    def initial(self, rng, alpha, phi, sigma_v):
        return rng.normal(alpha / (1 - phi), sigma_v / np.sqrt(1 - phi**2))

    def transition(self, rng, h, y_previous, alpha, phi, sigma_v, rho):
        shock = rho * y_previous / np.exp(h / 2) + np.sqrt(1 - rho**2) * rng.normal()
        return alpha + phi * h + sigma_v * shock

    def log_density(self, y, h):
        sd = np.exp(h / 2)
        return -0.5 * (y / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def simulated_returns(steps):
    alpha, phi, sigma, rho = POINT
    h, returns = alpha / (1 - phi), []
    for shock, other in np.random.default_rng(1).standard_normal((steps, 2)):
        returns.append(np.exp(h / 2) * shock)
        h = alpha + phi * h + sigma * (rho * shock + np.sqrt(1 - rho**2) * other)
    return np.array(returns)


@contextmanager
def one_core():
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process, so JAX may use more than one core.")
        yield
        return
    every = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(every)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, every)


def seconds(run):
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


def fastest(runs):
    """The contenders take turns, so that a change in the machine's speed falls on all alike."""
    return np.min([[seconds(run) for run in runs] for _ in range(REPEATS)], axis=0)


def in_statements(returns):
    """The built-in model, which is written in the model language."""
    filter_ = ParticleFilter(volatility_system("leverage", returns))
    return filter_, filter_.arguments({name: np.full((1, 1), x) for name, x in THETA.items()})


def as_class(returns):
    series = Series(returns[:, None], np.empty((len(returns), 0)))
    return ClassFilter(describe(UsersLeverage(), dict.fromkeys(THETA)), series, POINT), POINT


def without_avx512(returns):
    filter_, arguments = in_statements(returns)
    name, features = this_processor()
    filter_.processor = name, features.replace("+avx512", "-avx512")
    return filter_, arguments


def in_series(count, _):
    columns = {"y": 100 * simulated_returns(15 * count), "unit": np.arange(15.0 * count) // 15}
    table = Table(columns, np.arange(15 * count), DataOptions(path=Path("y")), "", is_read=True)
    text = "h[0] ~ normal(0, 1)\nh[t] ~ normal(phi*h[t-1], 0.3)\ny ~ normal(0, exp(h/2))"
    model = checked(Request(SourceText(text, ()), {}, True, series="unit"), table)
    return ParticleFilter(model.system), np.array([0.9])


def ours(model, returns, count, particles, threads=1):
    filter_, arguments = model(returns)
    filter_.compile()
    keys = new_keys(np.random.default_rng(1), count)
    points = np.tile(arguments, (count, 1))
    return partial(filter_.log_likelihood, points, particles, keys, threads=threads)


def in_particles(returns, **task):
    script = Path(__file__).with_name("particles_filter.py")
    reply = subprocess.run(
        [os.environ["PARTICLES_PYTHON"], "-P", script],
        input=json.dumps({"returns": returns.tolist(), "theta": THETA, **task}),
        capture_output=True,
        text=True,
        check=True,
    )
    return json.loads(reply.stdout)


def verdict(ratio, target):
    return f"{ratio:.1f}× (target {target}: {'met' if ratio >= target else 'MISSED'})"


def steps():
    returns = simulated_returns(500)
    models = {"statements": in_statements, "class": as_class}
    if "+avx512f" in this_processor()[1]:
        models["statements without AVX-512"] = without_avx512
    else:
        print("This processor has no AVX-512.")
    with one_core():
        import jax

        from benchmarks import jax_filter

        print("ns per particle-step, and the mean log-likelihood that each gives")
        for particles in (100, 1000, 10_000):
            count = 20_000 // particles
            inputs = returns, np.tile(POINT, (count, 1)), jax.random.key(1)
            layouts = [
                layout.lower(*inputs[:2], particles, inputs[2]).compile()
                for layout in (jax_filter.side_by_side, jax_filter.in_turn)
            ]
            runs = [ours(model, returns, count, particles) for model in models.values()]
            runs += [lambda code=code, given=inputs: np.array(code(*given)) for code in layouts]
            *own, by_vmap, by_map = fastest(runs) * 1e9 / (count * particles * len(returns))
            values = ", ".join(f"{run().mean():.1f}" for run in runs)
            peers = f"JAX {by_vmap:.1f} by vmap and {by_map:.1f} by map"
            print(f"{particles:>6} particles: {peers} ({values})")
            for name, taken in zip(models, own, strict=True):
                print(f"        {name} {taken:.2f}: {verdict(min(by_vmap, by_map) / taken, 12)}")
            if particles == 1000 and "PARTICLES_PYTHON" in os.environ:
                found = in_particles(returns, state_particles=particles)
                peer = found["seconds"] * 1e9 / (particles * len(returns))
                outcome = verdict(peer / own[0], 30)
                print(f"        particles {peer:.0f} ({found['value']:.1f}): {outcome}")


def scaling():
    model, lengths = in_statements, (1500, 5000, 15_000)
    runs = [ours(model, simulated_returns(length), 20, 1000) for length in lengths]
    for length, taken in zip(lengths, fastest(runs), strict=True):
        print(f"{length:>6} steps: {taken / 20 * 1e3:.1f} ms a filter of 1,000 particles")
    counts = (10, 100, 1000)
    runs = [ours(partial(in_series, count), None, 20, 1000) for count in counts]
    for count, taken in zip(counts, fastest(runs), strict=True):
        print(f"{count:>6} series of 15 steps: {taken / 20 * 1e3:.2f} ms a filter")
    returns = simulated_returns(1500)
    one, two = fastest([ours(model, returns, 600, 300, threads) for threads in (1, 2)])
    print(f"Two threads against one: {verdict(one / two, 1.7)}")


def smc2():
    """Sequential SMC², the kind that `particles` has, at the same sizes and moves per stage."""
    returns, particles, size = simulated_returns(250), 128, 200
    with tempfile.TemporaryDirectory() as folder, one_core():
        path = Path(folder, "returns.csv")
        np.savetxt(path, returns, header="y", comments="")
        method = {"kind": "expanding", "groups": 2, "particles": particles // 2}
        config = {
            "problem": {"kind": "stochastic-volatility", "returns": "y"},
            "data": {"path": str(path)},
            "method": method | {"state_particles": size, "exchange_below": 0, "batch": 1},
            "seed": 1,
        }
        summary = smcrun.sample(config, out=Path(folder, "run")).summary
        history = np.genfromtxt(Path(folder, "run", "history.csv"), delimiter=",", names=True)
        moves = int(np.nanmean(history["moves"]))
        taken = seconds(lambda: smcrun.sample(config))
        peer = in_particles(returns, particles=particles, state_particles=size, moves=moves)
    print(
        f"SMC², {particles} × {size} particles, {len(returns)} steps, {moves} moves a stage: "
        f"smcrun {taken:.2f} s with smoothing (evidence {summary['log_evidence']['value']:.1f}), "
        f"particles {peer['seconds']:.1f} s ({peer['value']:.1f}): "
        f"{verdict(peer['seconds'] / taken, 30)}"
    )


if __name__ == "__main__":
    parts = {"scaling": scaling, "smc2": smc2, "steps": steps}
    for name in sys.argv[1:] or parts:
        parts[name]()
