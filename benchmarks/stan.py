"""`sample` beside CmdStan and NumPyro: the least effective sample size for a processor second.

docs/benchmarks/posterior.md gives the method. `large` is run only when it is named.
"""

import argparse
import json
import math
import os
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.stats import gmean

from benchmarks.posteriors import DATA
from benchmarks.stan_programs import running
from benchmarks.stan_programs.building import cmdstan
from benchmarks.stan_programs.inputs import CASES, simulated_logistic
from benchmarks.stan_programs.running import Run

FOLDER = DATA / "models"
FEWEST_SEEDS = 10
# The least effective size behind any reference, and the misses, in errors, that chance can explain.
REFERENCE_ESS, TOLERATED_ERRORS = 2000, 5
LARGE_SIZES = (500, 5000)
# One parameter alone would give a noisy ratio of scatter to stated variance.
FEWEST_POOLED = 3


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def heading(*cells: str) -> str:
    return f"\n{row(*cells)}\n{'|---' * len(cells)}|"


def config_of(name: str) -> dict:
    config = yaml.safe_load((FOLDER / f"{name}.yaml").read_text())
    return config | {"data": {"path": str(FOLDER / f"{name}.csv")}}


def scatter_ess(runs: list[Run], labels: pd.Index) -> tuple[float, float]:
    """The least effective size by the scatter of the means over seeds: pooled, and plain.

    The plain least of many noisy figures is too low. The pooled one takes the tenth of the
    parameters that the stated errors call slowest, a choice that does not look at the scatter, and
    corrects the least stated size by their ratio of scatter to stated variance.
    """
    means, sds, sizes = (
        np.array([run.posterior.loc[labels, key] for run in runs]) for key in ("mean", "sd", "ess")
    )
    seen, stated = means.var(axis=0, ddof=1) / (sds**2).mean(axis=0), (1 / sizes).mean(axis=0)
    slowest = np.argsort(-stated)[: max(FEWEST_POOLED, len(labels) // 10)]
    return stated[slowest].sum() / seen[slowest].sum() / stated.max(), 1 / seen.max()


def largest_miss(run: Run, reference: pd.DataFrame) -> tuple[float, bool]:
    """Of a mean, in the reference's sds, and whether chance explains every miss."""
    found = run.posterior.loc[reference.index]
    misses = (found["mean"] - reference["mean"]).abs() / reference["sd"]
    # A chain that is stuck has a tiny effective size, which must not excuse it.
    errors = np.sqrt(1 / found["ess"].clip(lower=100) + 1 / REFERENCE_ESS)
    return misses.max(), bool((misses <= TOLERATED_ERRORS * errors).all())


def our_runs(name: str, given: argparse.Namespace) -> list[Run]:
    runs: list[Run] = []
    while len(runs) < given.seeds and (
        len(runs) < FEWEST_SEEDS or sum(run.seconds for run in runs) < given.seconds
    ):
        runs.append(running.by_call(config_of(name), given.first + len(runs)))
    return runs


def compare(name: str, home: Path | None, given: argparse.Namespace) -> tuple[list[float], str]:
    """Prints a row for each sampler. Returns the ratios to the better peer, and our own row."""
    known = json.loads((FOLDER / f"{name}.json").read_text())
    reference = pd.DataFrame(known["posterior"]).T[["mean", "sd"]].astype(float)
    labels, case = reference.index, CASES[name](pd.read_csv(FOLDER / f"{name}.csv"))

    def show(sampler: str, runs: list[Run]) -> float:
        seconds = np.median([run.seconds for run in runs])
        ess = np.median([run.posterior.loc[labels, "ess"].min() for run in runs])
        misses, agreements = zip(*(largest_miss(run, reference) for run in runs), strict=True)
        counts = Counter(run.remark for run in runs if run.remark)
        remarks = [f"{text} in {count}" if runs[1:] else text for text, count in counts.items()]
        remarks += ["WRONG MEANS"] * (not all(agreements))
        figures = f"{seconds:.2f}", f"{ess:,.0f}", f"{ess / seconds:,.0f}", f"{max(misses):.3f}"
        print(row(f"`{name}`", sampler, *figures, "; ".join(remarks)), flush=True)
        return ess / seconds if all(agreements) else math.nan

    settings = case, labels, given.chains, given.draws, given.first
    peers = []
    if home and "CmdStan" in given.peers:
        peers.append(show("CmdStan", [running.by_stan(home, *settings)]))
    if "NumPyro" in given.peers:
        peers.append(show("NumPyro", [running.by_numpyro(*settings)]))
    runs = our_runs(name, given)
    rate = show("smcrun, call", runs)
    # The same seed gives the same draws, so the command's extra time is all that differs.
    command = running.by_command(FOLDER / f"{name}.yaml", given.first)
    show("smcrun, command", [command])
    seconds = np.median([run.seconds for run in runs])
    share = seconds / (seconds + command.seconds - runs[0].seconds)
    pooled, plain = scatter_ess(runs, labels)
    better = max((one for one in peers if not math.isnan(one)), default=math.nan)
    rates = np.array([rate, pooled / seconds if math.isfinite(rate) else math.nan])
    miss = max(abs(run.log_evidence - known.get("log_evidence", math.nan)) for run in runs)
    sizes = (f"{one:,.0f}" for one in (rate * seconds, pooled, plain))
    ours = row(f"`{name}`", len(labels), len(runs), *sizes, f"{miss:.3f}".replace("nan", ""))
    return [*rates / better, *rates * share / better], ours


def published(names: list[str], home: Path | None, given: argparse.Namespace) -> None:
    if not FOLDER.is_dir():
        print("The ten models are skipped: the data is absent; SMCRUN_DATA names its folder.")
        return
    running.preload(config_of(names[0]))
    print(f"The peers run {given.chains} chains of {given.draws:,} warm-up and as many draws.")
    figures = "Seconds", "Least ESS", "ESS a second", "Largest miss, in sds"
    print(heading("Model", "Sampler", *figures, "Remarks"))
    ratios, ours = zip(*(compare(name, home, given) for name in names), strict=True)
    sizes = "Least ESS, stated", "By scatter, pooled", "By scatter, plain"
    print(heading("Model", "Parameters", "Seeds", *sizes, "Largest miss of log evidence"))
    print("\n".join(ours))
    if np.isnan(ratios).all():
        return
    ways = (f"{how}, {ess}" for how in ("Call", "Command") for ess in ("stated", "scatter"))
    print(heading("Ratio to the better peer", *ways))
    for name, values in zip(names, ratios, strict=True):
        print(row(f"`{name}`", *(f"{one:.1f}" for one in values)))
    print(row("Geometric mean", *(f"{one:.1f}" for one in gmean(ratios))))


def large(home: Path | None, given: argparse.Namespace) -> None:
    figures = "Seconds", "Least ESS", "ESS a second", "Peak memory"
    print(heading("Parameters", "Rows", "Sampler", *figures, "Remarks"))
    for size in given.sizes:
        with tempfile.TemporaryDirectory() as scratch:
            config, case = simulated_logistic(size, Path(scratch) / "table.csv")
            path = Path(scratch) / "model.yaml"
            path.write_text(yaml.safe_dump(config))
            ours = running.by_command(path, given.first)

        def show(sampler: str, run: Run, *remarks: str, size: int = size) -> None:
            ess = run.posterior["ess"].min() if len(run.posterior) else 0
            cells = f"{run.seconds:.1f}", f"{ess:,.0f}", f"{ess / run.seconds:,.1f}"
            memory = f"{run.peak_bytes / 1e9:.2f} GB" if run.peak_bytes else ""
            said = "; ".join(filter(None, (run.remark, *remarks)))
            print(row(f"{size:,}", f"{20 * size:,}", sampler, *cells, memory, said), flush=True)

        show("smcrun, command", ours)
        if home and "CmdStan" in given.peers:
            settings = given.chains, given.draws, given.first, given.cap
            stan = running.by_stan(home, case, ours.posterior.index, *settings)
            gap = (
                f"means within {largest_miss(stan, ours.posterior)[0]:.2f} sd of smcrun's"
                if len(stan.posterior)
                else ""
            )
            show("CmdStan", stan, gap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, peers = parser.add_argument, ["CmdStan", "NumPyro"]
    add("--models", nargs="+", choices=[*CASES, "large"], default=list(CASES))
    add("--peers", nargs="*", choices=peers, default=peers)
    add("--chains", type=int, default=4, help="of each peer")
    add("--draws", type=int, default=1000, help="of each chain, after as many of warm-up")
    add("--seeds", type=int, default=40, help="the most runs of smcrun on a model; at least 2")
    add("--seconds", type=float, default=15, help=f"after which {FEWEST_SEEDS} runs are enough")
    add("--first", type=int, default=1, help="the first seed")
    add("--sizes", nargs="+", type=int, default=LARGE_SIZES, help="the parameters of `large`")
    add("--cap", type=float, default=120, help="Stan's seconds on each size of `large`")
    given = parser.parse_args()
    if given.seeds < 2:
        parser.error("a scatter needs at least 2 seeds")
    if hasattr(os, "sched_setaffinity"):
        # JAX starts a thread for each core that it may use. Every process inherits this.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    home = cmdstan()
    if home is None and "CmdStan" in given.peers:
        print("CmdStan is skipped: CMDSTAN does not name its folder. `make bench` installs it.")
    if names := [name for name in given.models if name in CASES]:
        published(names, home, given)
    if "large" in given.models:
        large(home, given)


if __name__ == "__main__":
    main()
