"""One run of each sampler, in a process of its own, with the processor time that it took."""

import json
import math
import multiprocessing
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import smcrun
from benchmarks.stan_programs.building import executable
from benchmarks.stan_programs.inputs import Case

# From the peers' default of 2, some chains of `arma` start where it explodes and never leave.
START_RADIUS = 0.5


@dataclass(frozen=True)
class Run:
    """`posterior` has each parameter's `mean`, `sd`, and effective size of the mean, `ess`."""

    seconds: float
    posterior: pd.DataFrame
    remark: str = ""
    log_evidence: float = math.nan
    peak_bytes: int = 0


def _finished(command: list, cap: int | None = None) -> tuple[str, resource.struct_rusage]:
    """What a command printed and used. The system ends it after `cap` processor seconds."""
    limit = partial(resource.setrlimit, resource.RLIMIT_CPU, (cap, cap)) if cap else None
    with tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=errors, text=True, preexec_fn=limit
        )
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        is_capped = cap and process.returncode < 0 and _seconds(usage) > cap - 1
        if process.returncode and not is_capped:
            errors.seek(0)
            raise RuntimeError(f"{command[0]} failed:\n{printed[-2000:]}{errors.read()[-2000:]}")
    return printed, usage


def _seconds(usage: resource.struct_rusage) -> float:
    return usage.ru_utime + usage.ru_stime


def _apart(how: str, function: Callable, *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context(how)) as pool:
        return pool.submit(function, *arguments).result()


def _ours(summary: dict, seconds: float, peak_bytes: int = 0) -> Run:
    rows = {n: (one["mean"], one["sd"], one["mc_error"]) for n, one in summary["posterior"].items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "error"])
    table["ess"] = (table["sd"] / table["error"]) ** 2
    codes = ", ".join(sorted({f"`{one['code']}`" for one in summary["warnings"]}))
    evidence = (summary.get("log_evidence") or {}).get("value", math.nan)
    return Run(seconds, table, codes, evidence, peak_bytes)


def by_command(config: Path, seed: int) -> Run:
    """The whole of `smcrun sample`: starting Python, importing, and writing the run's folder."""
    with tempfile.TemporaryDirectory() as scratch:
        options = ["--json", "--workers", "1", "--seed", str(seed), "--out", f"{scratch}/run"]
        printed, usage = _finished([sys.executable, "-m", "smcrun", "sample", config, *options])
    unit = 1 if sys.platform == "darwin" else 1024
    return _ours(json.loads(printed), _seconds(usage), usage.ru_maxrss * unit)


def _called(config: dict) -> Run:
    before = time.process_time()
    summary = smcrun.sample(config).summary
    return _ours(summary, time.process_time() - before)


def _modules_used(config: dict) -> list[str]:
    smcrun.sample(config)
    return [name for name in sys.modules if not name.endswith("main__")]


def preload(config: dict) -> None:
    """Make `by_call` start from a process that has imported all that this run imports."""
    multiprocessing.set_forkserver_preload(_apart("spawn", _modules_used, config))


def by_call(config: dict, seed: int) -> Run:
    """`smcrun.sample` in a new process, which has therefore compiled nothing."""
    return _apart("forkserver", _called, config | {"seed": seed})


def _posterior(case: Case, draws: dict[str, np.ndarray], wanted: Iterable[str]) -> pd.DataFrame:
    """The arrays' axes are chain, draw and element."""
    by_label = {
        label: values[:, :, at]
        for name, values in draws.items()
        for at, label in enumerate(case.labels.get(name, [name]))
    }
    rows = {}
    for label in wanted:
        values = by_label[label]
        ess = array_stats.ess(values, chain_axis=0, draw_axis=1, method="mean")
        rows[label] = (values.mean(), values.std(), float(ess))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "ess"])


def _numpyro_draws(*arguments: object) -> tuple[dict[str, np.ndarray], float]:
    # Only this process imports JAX, whose threads do not survive a fork.
    return import_module("benchmarks.stan_programs.numpyro_models").draws_of(*arguments)


def by_numpyro(case: Case, wanted: Iterable[str], chains: int, length: int, seed: int) -> Run:
    draws, seconds = _apart("spawn", _numpyro_draws, case, chains, length, START_RADIUS, seed)
    return Run(seconds, _posterior(case, draws, wanted))


def by_stan(
    home: Path,
    case: Case,
    wanted: Iterable[str],
    chains: int,
    length: int,
    seed: int,
    cap: float = math.inf,
) -> Run:
    """Chains one after another. Those that end within `cap` seconds in all make the posterior."""
    program = executable(case.program, home)
    seconds, tables, remarks = 0.0, [], []
    with tempfile.TemporaryDirectory() as scratch:
        data, output = Path(scratch) / "data.json", Path(scratch) / "draws.csv"
        data.write_text(json.dumps(case.data, default=lambda array: array.tolist()))
        start = Path(scratch) / "start.json"
        start.write_text(json.dumps(case.start))
        init = start if case.start else START_RADIUS
        metric = "dense_e" if case.is_dense else "diag_e"
        for chain in range(1, chains + 1):
            command = [
                *(program, "sample", f"num_warmup={length}", f"num_samples={length}"),
                *("algorithm=hmc", f"metric={metric}", f"id={chain}", f"init={init}"),
                *("random", f"seed={seed}", "data", f"file={data}"),
                *("output", f"file={output}", "refresh=20"),
            ]
            left = max(1, math.ceil(cap - seconds)) if math.isfinite(cap) else None
            printed, usage = _finished(command, left)
            seconds += _seconds(usage)
            if "Elapsed Time" not in printed:
                done = ["0", *re.findall(r"Iteration: *(\d+)", printed)][-1]
                remarks.append(f"stopped in chain {chain}, at iteration {done} of {2 * length}")
                break
            tables.append(pd.read_csv(output, comment="#"))
    if not tables:
        return Run(seconds, _posterior(case, {}, []), remarks[0])
    stems, values = tables[0].columns.str.split(".").str[0], np.stack(tables)
    draws = {stem: values[:, :, stems == stem] for stem in stems.unique()}
    if divergences := int(draws["divergent__"].sum()):
        remarks.append(f"{divergences} diverged")
    return Run(seconds, _posterior(case, draws, wanted), ", ".join(remarks))
