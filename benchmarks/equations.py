"""Differential equations beside `odeint`, diffrax and CmdStan, and their time as the data grow.

docs/benchmarks/equations.md gives the method.
"""

import argparse
import json
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint

from benchmarks.exact_models import config_of
from benchmarks.stan import FEWEST_SEEDS, FOLDER, heading, largest_miss, row, scatter_ess
from benchmarks.stan import config_of as published_config
from benchmarks.stan_programs import running
from benchmarks.stan_programs.building import cmdstan
from benchmarks.stan_programs.inputs import Case
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.model.program import Program

CLOUD, LOOPED, CHECKED = 1024, 64, 32
# A peer gets the loosest of these at which it is as accurate as smcrun.
TOLERANCES = [10 ** (-step / 4) for step in range(16, 37)]


@dataclass(frozen=True)
class Classic:
    """`rates` takes the states and the parameters. The peers' absolute tolerance is `floor` times
    their relative one, which suits the smallest state."""

    statements: str
    centre: dict[str, float]
    times: np.ndarray
    start: Callable
    rates: Callable
    floor: float
    jacobian: Callable | None = None

    def by_odeint(self, cloud: np.ndarray, tolerance: float) -> np.ndarray:
        jacobian = self.jacobian and (lambda z, _, p: self.jacobian(z.tolist(), p))
        limits = {"rtol": tolerance, "atol": tolerance * self.floor, "mxstep": 100_000}

        def rates(z: np.ndarray, _: float, p: list) -> list:
            return self.rates(z.tolist(), p)

        times = np.r_[0, self.times]
        solved = [
            odeint(rates, self.start(p), times, (p,), jacobian, **limits) for p in cloud.tolist()
        ]
        return np.array(solved)[:, 1:]

    def by_diffrax(self) -> Callable:
        import diffrax
        import jax

        jax.config.update("jax_enable_x64", True)
        term = diffrax.ODETerm(lambda _, z, p: jax.numpy.array(self.rates(z, p)))

        # Kvaerno5 interpolates far less accurately than it steps.
        stops = self.times if self.jacobian else None

        def solve(p: jax.Array, tolerance: float) -> jax.Array:
            return diffrax.diffeqsolve(
                *(term, diffrax.Kvaerno5() if self.jacobian else diffrax.Tsit5()),
                *(0.0, self.times[-1], None, jax.numpy.array(self.start(p), float), p),
                saveat=diffrax.SaveAt(ts=self.times),
                stepsize_controller=diffrax.PIDController(
                    tolerance, tolerance * self.floor, step_ts=stops
                ),
                adjoint=diffrax.ForwardMode(),
                throw=False,
            ).ys

        batched = jax.jit(jax.vmap(solve, (0, None)))
        return lambda cloud, tolerance: np.asarray(batched(cloud, tolerance))


def robertson(z: list, k: list) -> list:
    back, onward = k[2] * z[1] * z[2], k[1] * z[1] ** 2
    return [back - k[0] * z[0], k[0] * z[0] - back - onward, onward]


def robertson_jacobian(z: list, k: list) -> list:
    first, last = [-k[0], k[2] * z[2], k[2] * z[1]], [0, 2 * k[1] * z[1], 0]
    return [first, [-a - b for a, b in zip(first, last, strict=True)], last]


LOTKA_VOLTERRA = Classic(
    "x(0) = x0\ny(0) = y0\nx' = (a - b*y)*x\ny' = (d*x - c)*y",
    {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024, "x0": 34, "y0": 5.9},
    np.arange(1.0, 21),
    lambda p: [p[4], p[5]],
    lambda z, p: [(p[0] - p[1] * z[1]) * z[0], (p[3] * z[0] - p[2]) * z[1]],
    1.0,
)
ROBERTSON = Classic(
    "x(0) = 1\ny(0) = 0\nz(0) = 0\nx' = k3*y*z - k1*x\ny' = k1*x - k3*y*z - k2*y**2\nz' = k2*y**2",
    {"k1": 0.04, "k2": 3e7, "k3": 1e4},
    np.geomspace(1e-3, 1e5, 17),
    lambda _: [1, 0, 0],
    robertson,
    1e-8,
    robertson_jacobian,
)


def least_seconds(call: Callable, repeats: int = 5) -> float:
    call()
    seconds = []
    for _ in range(repeats):
        before = time.process_time()
        call()
        seconds.append(time.process_time() - before)
    return min(seconds)


def config_for(text: str, columns: dict, folder: Path, **keys: str) -> dict:
    config = config_of(text.splitlines(), columns, folder / "table.csv")
    config["problem"] |= {"time": "t", **keys}
    return config


def problem_for(classic: Classic, columns: dict, folder: Path, **keys: str):
    config = config_for(
        f"{classic.statements}\nseen ~ normal(x, 1)",
        columns | {"seen": 0 * columns["t"]},
        folder,
        **keys,
    )
    return Spec.of(Source.of(config), "sample").build()


def cloud_of(classic: Classic, size: int) -> np.ndarray:
    scatter = np.random.default_rng(0).normal(0, 0.1, (size, len(classic.centre)))
    return np.exp(scatter) * list(classic.centre.values())


def solves(name: str, classic: Classic, folder: Path) -> None:
    problem, cloud = problem_for(classic, {"t": classic.times}, folder), cloud_of(classic, CLOUD)
    program = Program(list(problem.model.equations.states.values()))
    inputs = {key: cloud[:, [at]] for at, key in enumerate(classic.centre)}
    exact = classic.by_odeint(cloud[:CHECKED], 1e-13)

    def error(found: np.ndarray) -> float:
        return float(np.median(np.abs(found[:CHECKED] / exact - 1).max(axis=(1, 2))))

    ours, our_error = (
        least_seconds(partial(program, inputs)) / CLOUD,
        error(np.dstack(program(inputs))),
    )
    print(row(name, "smcrun", "1e-06", f"{our_error:.1e}", f"{ours * 1e6:.1f}", ""))
    peers = (
        ("`odeint`", classic.by_odeint, LOOPED),
        ("diffrax", classic.by_diffrax(), LOOPED if classic.jacobian else CLOUD),
    )
    for peer, solve, size in peers:
        low, high = 0, len(TOLERANCES) - 1
        while low < high:
            middle = (low + high) // 2
            is_enough = error(solve(cloud[:size], TOLERANCES[middle])) <= our_error
            low, high = (low, middle) if is_enough else (middle + 1, high)
        call = partial(solve, cloud[:size], TOLERANCES[low])
        seconds = least_seconds(call, 3) / size
        figures = f"{TOLERANCES[low]:.0e}", f"{error(call()):.1e}", f"{seconds * 1e6:,.1f}"
        print(row(name, peer, *figures, f"{seconds / ours:,.0f}"), flush=True)


def kinetics(folder: Path) -> tuple[dict, Case, None]:
    times = ROBERTSON.times
    exact = ROBERTSON.by_odeint(np.array([list(ROBERTSON.centre.values())]), 1e-10)[0]
    first, second, _ = (exact * np.random.default_rng(0).lognormal(0, 0.1, exact.shape)).T
    lines = [f"{name} ~ lognormal(log({x}), 1)" for name, x in ROBERTSON.centre.items()]
    lines += ["sigma ~ lognormal(-2, 1)", ROBERTSON.statements]
    lines += ["first ~ lognormal(log(x), sigma)", "second ~ lognormal(log(y), sigma)"]
    seen = {"first": first, "second": second}
    case = Case("kinetics", {"N": len(times), "time": times, **seen})
    return config_for("\n".join(lines), {"t": times, **seen}, folder), case, None


def predators(_: Path) -> tuple[dict, Case, pd.DataFrame]:
    table = pd.read_csv(FOLDER / "predators.csv")
    data = {name: table[name].to_numpy() for name in ("hare_pelts", "lynx_pelts")}
    data |= {"N": len(table) - 1, "later": table["year"].to_numpy()[1:]}
    known = json.loads((FOLDER / "predators.json").read_text())["posterior"]
    reference = pd.DataFrame(known).T[["mean", "sd"]].astype(float)
    # From a random start, some of Stan's chains stay in a mode that has next to no mass.
    case = Case("predators", data, start=reference["mean"].to_dict())
    return published_config("predators"), case, reference


def posterior(prepare: Callable, folder: Path, given: argparse.Namespace) -> None:
    """Where there is no reference, CmdStan's posterior stands for one."""
    config, case, reference = prepare(folder)
    running.preload(config)
    runs = {"smcrun": [running.by_call(config, 1 + seed) for seed in range(given.seeds)]}
    labels = runs["smcrun"][0].posterior.index
    if home := cmdstan():
        for metric in given.metrics:
            own = replace(case, is_dense=metric == "dense")
            settings = own, labels, given.chains, given.draws, 1
            runs[f"CmdStan, {metric} metric"] = [running.by_stan(home, *settings)]
    if reference is None:
        reference = list(runs.values())[-1][0].posterior
    rates = []
    for sampler, some in runs.items():
        seconds = np.median([one.seconds for one in some])
        ess = np.median([one.posterior["ess"].min() for one in some])
        miss = max(largest_miss(one, reference)[0] for one in some)
        remarks = sorted({one.remark for one in some if one.remark})
        if len(some) >= FEWEST_SEEDS:
            remarks.append(
                f"ESS by the scatter of {len(some)} seeds: {scatter_ess(some, labels)[0]:,.0f}"
            )
        rates.append(ess / seconds)
        figures = (
            f"{seconds:.2f}",
            f"{ess:,.0f}",
            f"{rates[-1]:,.0f}",
            f"{rates[0] / rates[-1]:.0f}",
        )
        print(
            row(prepare.__name__, sampler, *figures, f"{miss:.3f}", "; ".join(remarks)), flush=True
        )


def scaling(folder: Path) -> None:
    print(
        heading(
            "Series", "Rows in each", "Value, ns a row", "With the gradient", "Reading, µs a row"
        )
    )
    cloud = cloud_of(LOTKA_VOLTERRA, 32)
    values = dict(zip(LOTKA_VOLTERRA.centre, cloud.T, strict=True))
    for count, length in (1, 200), (1, 2000), (1, 20_000), (10, 20), (100, 20), (1000, 20):
        columns = {
            "t": np.tile(np.arange(1.0, length + 1), count),
            "g": np.repeat(range(count), length),
        }
        build = partial(problem_for, LOTKA_VOLTERRA, columns, folder, series="g")
        problem, rows = build(), count * length
        calls = partial(problem.heights, values, None), partial(problem.slopes, values)
        each = (f"{least_seconds(one, 3) / rows / len(cloud) * 1e9:.0f}" for one in calls)
        print(
            row(f"{count:,}", f"{length:,}", *each, f"{least_seconds(build, 1) / rows * 1e6:.0f}")
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["solves", "predators", "kinetics", "scaling"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=10, help="smcrun's runs on each posterior")
    parser.add_argument("--chains", type=int, default=4, help="of CmdStan")
    parser.add_argument("--draws", type=int, default=1000, help="of each, after as many of warm-up")
    metrics = ["default", "dense"]
    parser.add_argument("--metrics", nargs="+", choices=metrics, default=metrics, help="CmdStan's")
    given = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        wanted = [one for one in (predators, kinetics) if one.__name__ in given.parts]
        if predators in wanted and not FOLDER.is_dir():
            print("predators is skipped: the data is absent; SMCRUN_DATA names its folder.")
            wanted.remove(predators)
        if wanted:
            figures = (
                "Seconds",
                "Least ESS",
                "ESS a second",
                "smcrun's lead",
                "Largest miss, in sds",
            )
            print(heading("Model", "Sampler", *figures, "Remarks"))
        for prepare in wanted:
            posterior(prepare, folder, given)
        if "scaling" in given.parts:
            scaling(folder)
        if "solves" in given.parts:
            print(
                heading("Equations", "Solver", "Tolerance", "Error", "µs a solve", "smcrun's lead")
            )
            solves("Lotka-Volterra", LOTKA_VOLTERRA, folder)
            solves("Robertson", ROBERTSON, folder)


if __name__ == "__main__":
    main()
