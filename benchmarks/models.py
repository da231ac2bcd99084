"""The model compiler's speed: beside JAX, on two threads, in compiling, and in whole runs.

It prints the tables of docs/benchmarks/models.md.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import yaml

from benchmarks.machine import stolen_time
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.model.differentiate import gradient
from smcrun.model.program import Program, using_threads
from smcrun.support.errors import InputError

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SMCRUN_DATA", ROOT.parent / "shared" / "data")).resolve()
MODELS = DATA / "models"
COMPARED = ("radon", "items", "garch", "mixture")
BATCHES = (16, 64, 256, 1024, 4096)
# JAX's variants are ranked at these sizes, and the best is then tried at the rest.
FIRST_BATCHES = (64, 1024)
# The last commit before the compiler.
RELEASED = "1982f44"

COUNTS = {
    "problem": {"kind": "likelihood", "model": "visits ~ poisson(exp(a + b*age + c*smoker))"},
    "parameters": {
        "a": {"prior": "normal(0, 5)"},
        "b": {"prior": "normal(0, 0.1)"},
        "c": {"prior": "normal(0, 2)"},
    },
}
CURVE = {
    "problem": {
        "kind": "curve",
        "response": "signal",
        "model": "height * exp(-decay*time) * cos(frequency*time)",
    },
    "parameters": {
        "height": {"bounds": [0, 100]},
        "decay": {"bounds": [0.001, 10], "scale": "log"},
        "frequency": {"bounds": [0, 10]},
    },
}


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


@contextmanager
def one_core() -> Iterator[None]:
    """Threads and processes that start meanwhile stay on it."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def least_seconds(call: Callable[[], object], clock=time.process_time, rounds: int = 5) -> float:
    """Of one warm call. A round repeats it for a fiftieth of a second."""
    call()
    times = []
    for _ in range(rounds):
        started, calls = clock(), 0
        while (taken := clock() - started) < 0.02:
            call()
            calls += 1
        times.append(taken / calls)
    return min(times)


def spec_of(path: Path) -> Spec:
    """As for a posterior, since a maximum integrates random effects out of the graph."""
    return Spec.of(Source.of(path), "sample")


def posterior_of(problem) -> Program:
    """Value and gradient of the log posterior."""
    value = problem.height + problem.prior().stated
    return Program([value, *gradient(value, [one.leaf for one in problem.space.parameters])])


def cloud(name: str, problem, count: int) -> dict[str, np.ndarray]:
    """Particles within an sd of the reference posterior's means."""
    known = json.loads((MODELS / f"{name}.json").read_text())["posterior"]
    space = problem.space
    means, sds = (np.array([known[x][key] for x in space.labels]) for key in ("mean", "sd"))
    points = means + sds * np.random.default_rng(1).uniform(-1, 1, (count, len(means)))
    pairs = zip(space.parameters, space.spans, strict=True)
    return {one.name: np.ascontiguousarray(points[:, span]) for one, span in pairs}


def columns_of(problem) -> dict[str, np.ndarray]:
    table = problem.table
    axes = {axis.name: axis for axis in problem.model.coding.axes.values()}
    return {
        name: np.array([axes[name].labels.index(label) for label in table.text(name)])
        if name in axes
        else table.numeric(name)
        for name in table.columns
    }


def best_of_jax(name: str, problem, program: Program, variants: dict) -> tuple[float, str]:
    """Microseconds for each particle, and how. Each call must first agree with ours."""
    from benchmarks.jax_models import batched

    def timed(variant: str, is_last: bool, count: int) -> tuple[float, str, bool, int]:
        inputs = cloud(name, problem, count)
        call = batched(variants[variant], inputs, is_last)
        value, slopes = call()
        for ours, theirs in zip(program(inputs), [value, *map(slopes.get, inputs)], strict=True):
            theirs = np.reshape(theirs.T if is_last else theirs, ours.shape)
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-8)
        return 1e6 * least_seconds(call, rounds=3) / count, variant, is_last, count

    layouts = (False, True) if len(problem.space.labels) > len(problem.space.parameters) else (0,)
    tried = [timed(x, y, count) for x in variants for y in layouts for count in FIRST_BATCHES]
    _, variant, is_last, _ = min(tried)
    tried += [timed(variant, is_last, count) for count in BATCHES if count not in FIRST_BATCHES]
    taken, variant, is_last, count = min(tried)
    return taken, f"{variant}, {count:,} particles" + " in the last axis" * is_last


def best_of_ours(name: str, problem, program: Program) -> float:
    clouds = {count: cloud(name, problem, count) for count in BATCHES}
    return min(1e6 * least_seconds(lambda x=x: program(x)) / count for count, x in clouds.items())


@one_core()
def jax(_: Path) -> None:
    from benchmarks import jax_models

    heading("Model", "smcrun, µs", "JAX, µs", "Times as fast", "JAX's best way")
    ratios = []
    for name in COMPARED:
        problem = spec_of(MODELS / f"{name}.yaml").build()
        program, variants = posterior_of(problem), jax_models.MODELS[name](columns_of(problem))
        shortcut = variants.pop(jax_models.CROSS_PRODUCTS, None)
        ours = best_of_ours(name, problem, program)
        theirs, how = best_of_jax(name, problem, program, variants)
        ratios.append(theirs / ours)
        row(name, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}", how)
        if shortcut:
            theirs, how = best_of_jax(name, problem, program, {jax_models.CROSS_PRODUCTS: shortcut})
            row(f"{name}, reduced by hand", "", f"{theirs:.2f}", f"{theirs / ours:.1f}", how)
    row("Geometric mean of the four", "", "", f"{np.exp(np.log(ratios).mean()):.1f}", "")


@stolen_time()
def threads(_: Path) -> None:
    counts = (1024, 8192)
    heading("Model", *(f"Two threads against one, {count:,} particles" for count in counts))
    for name in COMPARED:
        problem = spec_of(MODELS / f"{name}.yaml").build()
        program = posterior_of(problem)
        row(name, *(f"{speed_up(program, cloud(name, problem, count)):.2f}" for count in counts))


def speed_up(program: Program, inputs: dict[str, np.ndarray]) -> float:
    def taken(threads: int) -> float:
        with using_threads(threads):
            return least_seconds(lambda: program(inputs), time.perf_counter, 3)

    one, two = np.min([[taken(1), taken(2)] for _ in range(4)], axis=0)
    return one / two


def somewhere(problem, count: int) -> dict[str, np.ndarray]:
    return {one.name: np.full((count, one.size), 0.01) for one in problem.space.parameters}


def stages(spec: Spec) -> tuple[list[float], Program, object]:
    """Seconds to make the graph, and then to compile it and run one particle."""
    table = spec.build().table
    started = time.process_time()
    problem = spec.build(table)
    program = posterior_of(problem)
    made = time.process_time()
    program(somewhere(problem, 1))
    return [made - started, time.process_time() - made], program, problem


@one_core()
def compiling(_: Path) -> None:
    heading("Model", "Rows", "Parameters", "Text to graph, s", "Graph to first value, s", "In all")
    # So that no model pays for the imports.
    stages(spec_of(ROOT / "configs" / "likelihood.yaml"))
    for path in sorted(MODELS.glob("*.yaml")):
        try:
            times, program, problem = stages(spec_of(path))
        except InputError:
            row(path.stem, "", "", "", "", "does not run")
            continue
        name = path.stem + " (NumPy)" * (not program.is_native)
        seconds = (f"{one:.2f}" for one in (*times, sum(times)))
        row(name, f"{problem.rows:,}", len(problem.space.labels), *seconds)


def simulated(folder: Path, config: dict, rows: int) -> Path:
    rng = np.random.default_rng(1)
    if config is COUNTS:
        age, smoker = rng.uniform(20, 80, rows), rng.random(rows) < 0.3
        visits = rng.poisson(np.exp(-0.5 + 0.02 * age + 0.4 * smoker))
        columns = {"age": age, "smoker": smoker, "visits": visits}
    else:
        times = np.linspace(0, 10, rows)
        signal = 5 * np.exp(-0.3 * times) * np.cos(4 * times) + rng.normal(0, 0.3, rows)
        columns = {"time": times, "signal": signal}
    path = folder / f"{config['problem']['kind']}-{rows}.yaml"
    cells = np.column_stack(list(columns.values()))
    np.savetxt(path.with_suffix(".csv"), cells, "%.8g", ",", header=",".join(columns), comments="")
    config = config | {"data": {"path": f"{path.stem}.csv"}, "seed": 1}
    path.write_text(yaml.safe_dump(config, sort_keys=False))
    return path


@one_core()
def rows(folder: Path) -> None:
    from smcrun.model.native import compiler

    counts = (32, 512)
    peaks = (f"Peak with {count} particles, MB" for count in counts)
    heading("Rows", "Text to graph, s", "Constants of the data, s", "Compiling, s", *peaks)
    stages(spec_of(simulated(folder, COUNTS, 999)))
    for size in (1000, 1_000_000):
        spec, times = spec_of(simulated(folder, COUNTS, size)), []
        table = spec.build().table
        for _ in range(3):
            compiler._engine.cache_clear()
            marks = [time.process_time()]
            problem = spec.build(table)
            program = posterior_of(problem)
            marks.append(time.process_time())
            _constants(program)
            marks.append(time.process_time())
            program._machine()
            times.append(np.diff([*marks, time.process_time()]))
        peaks = (f"{peak(spec, table, count) / 1e6:.1f}" for count in counts)
        row(f"{size:,}", *(f"{one:.3f}" for one in np.min(times, axis=0)), *peaks)


def _constants(program: Program) -> None:
    from smcrun.model.evaluate import constant
    from smcrun.model.graph import ordered

    for node in ordered(program._lowered, lambda x: not x.is_constant):
        if node.is_constant:
            constant(node)


def peak(spec: Spec, table: object, count: int) -> int:
    """Bytes of arrays, from the loaded table to a cloud's values and gradients."""
    tracemalloc.start()
    problem = spec.build(table)
    posterior_of(problem)(somewhere(problem, count))
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def optimized(code: Path, config: Path, folder: Path) -> tuple[float, dict]:
    """Processor seconds of a whole process, and its summary."""
    output = Path(tempfile.mkdtemp(dir=folder)) / "run"
    command = [sys.executable, "-m", "smcrun", "optimize", config, "--out", output]
    # An installed package has its byte code.
    environment = os.environ | {"PYTHONPATH": str(code), "PYTHONDONTWRITEBYTECODE": ""}
    before = sum(os.times()[2:4])
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return sum(os.times()[2:4]) - before, json.loads((output / "summary.json").read_text())


@one_core()
def optimize(folder: Path) -> None:
    archive = subprocess.run(["git", "archive", RELEASED, "smcrun"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"Whole runs skipped: git cannot give commit {RELEASED}.")
        return
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / RELEASED, filter="data")
    codes = (folder / RELEASED, ROOT)
    for code in codes:
        subprocess.run([sys.executable, "-m", "compileall", "-q", code / "smcrun"], check=True)
    heading("Config", f"{RELEASED}, s", "Now, s", "Share", "Evaluations, then and now")
    for name, config, repeats in (
        ("`likelihood`, 100,000 rows", simulated(folder, COUNTS, 100_000), 1),
        ("`curve`, 100,000 rows", simulated(folder, CURVE, 100_000), 1),
        ("`bimodal`", ROOT / "configs" / "bimodal.yaml", 7),
    ):
        runs = [[optimized(code, config, folder) for code in codes] for _ in range(repeats)]
        old, new = np.min([[seconds for seconds, _ in pair] for pair in runs], axis=0)
        summaries = [summary for _, summary in runs[0]]
        np.testing.assert_allclose(*(one["optimum"]["value"] for one in summaries), rtol=1e-8)
        counts = " and ".join(f"{one['evaluations']:,}" for one in summaries)
        row(name, f"{old:.2f}", f"{new:.2f}", f"{new / old:.2f}", counts)


# The threads come first: those that JAX starts would share their cores.
PARTS = {part.__name__: part for part in (threads, jax, compiling, rows, optimize)}
ON_REAL_DATA = ("threads", "jax", "compiling")


def main(chosen: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name in chosen:
            if name in ON_REAL_DATA and not MODELS.is_dir():
                print(f"Skipped {name}: there is no {MODELS}. SMCRUN_DATA names the real data.")
            else:
                PARTS[name](Path(folder))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    main(parser.parse_args().parts)
