"""How often the 95% intervals of `predict` hold the truth, over simulated data sets."""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import smcrun

HEADINGS = ("Study", "New observation", "Mean", "Sets with no interval", "Seconds")
NEW_ROWS = 10


@dataclass(frozen=True)
class Study:
    """`simulate` gives the columns `y` and `mean`, and any others. The last `NEW_ROWS` are kept
    from the fit. Without `has_mean`, the mean of such a row is itself random."""

    problem: dict[str, Any]
    parameters: dict[str, Any]
    simulate: Callable[[Generator], dict[str, Any]]
    command: Callable[..., Any] = smcrun.optimize
    has_mean: bool = True


def decay(rng: Generator) -> dict[str, Any]:
    """Ten rows, and new ones from half as far again."""
    x = np.r_[np.linspace(0, 3, 10), rng.uniform(0, 4.5, NEW_ROWS)]
    mean = 2 * np.exp(-0.6 * x)
    return {"x": x, "mean": mean, "y": mean + 0.15 * rng.normal(size=len(x))}


def lifetimes(rng: Generator) -> dict[str, Any]:
    """Thirty rows, of which about a fifth are censored."""
    x = rng.normal(size=30 + NEW_ROWS)
    scale = np.exp(1 + 0.5 * x)
    y = scale * rng.weibull(1.5, len(x))
    y[:30] = y[:30].clip(max=4)
    return {"x": x, "mean": scale * math.gamma(1 + 1 / 1.5), "y": y}


def counts(rng: Generator) -> dict[str, Any]:
    x = rng.normal(size=40 + NEW_ROWS)
    mean = np.exp(3.5 + 0.5 * x)
    return {"x": x, "mean": mean, "y": rng.negative_binomial(4, 4 / (4 + mean))}


def sites(rng: Generator) -> dict[str, Any]:
    """Ten sites with five rows each. Every new row is of a new site."""
    site = np.r_[np.repeat(np.arange(10), 5), 10 + np.arange(NEW_ROWS)]
    mean = rng.normal(3, 1.5, 10 + NEW_ROWS)[site]
    return {"site": site, "mean": mean, "y": mean + rng.normal(size=len(site))}


def series(rng: Generator) -> dict[str, Any]:
    """Sixty steps of an autoregression, forecast up to ten ahead."""
    y = rng.normal(size=60 + NEW_ROWS)
    for at in range(1, len(y)):
        y[at] += 0.6 * y[at - 1]
    return {"step": np.arange(len(y)), "mean": 0 * y, "y": y}


def model(text: str) -> dict[str, Any]:
    return {"kind": "model", "model": text}


WIDE, POSITIVE = [-20, 20], [0, 20]
DECAY = {"kind": "curve", "response": "y", "model": "a*exp(-k*x)"}
STUDIES = {
    "curve": Study(DECAY, {"a": POSITIVE, "k": POSITIVE}, decay),
    "censored": Study(
        model("y ~ censored(weibull(shape, exp(a + b*x)), right=(y == 4))"),
        {"a": WIDE, "b": WIDE, "shape": POSITIVE},
        lifetimes,
    ),
    "counts": Study(
        model("y ~ negative_binomial(exp(a + b*x), size)"),
        {"a": WIDE, "b": WIDE, "size": [0, 1000]},
        counts,
    ),
    "new-group": Study(
        model("level[site] ~ normal(mu, tau)\ny ~ normal(level[site], s)"),
        {"mu": WIDE, "tau": POSITIVE, "s": POSITIVE},
        sites,
    ),
    "forecast": Study(
        model("y[1:] ~ normal(c + phi*y[:-1], s)"),
        {"c": WIDE, "phi": [-1, 1], "s": POSITIVE},
        series,
        has_mean=False,
    ),
    "curve-posterior": Study(DECAY, {"a": POSITIVE, "k": [0, 5]}, decay, smcrun.sample),
}


def covered(study: Study, seed: int) -> list[float]:
    """The shares of one data set's new observations and means in their intervals."""
    frame = pd.DataFrame(study.simulate(np.random.default_rng(seed)))
    given, new = frame[:-NEW_ROWS].drop(columns="mean"), frame[-NEW_ROWS:]
    config = {"problem": study.problem, "parameters": study.parameters}
    # These likelihoods have one peak, so further searches would only take time.
    config |= {"method": {"max_evaluations": 1500}} if study.command is smcrun.optimize else {}
    result = study.command(config, data=given, seed=seed, workers=1, progress=False)
    found = result.predict(new.drop(columns=["y", "mean"])).set_index(new.index)
    if found.new_low.isna().any() or result.summary["status"] != "converged":
        return [math.nan, math.nan]
    return [
        new["y"].between(found.new_low, found.new_high).mean(),
        new["mean"].between(found.low, found.high).mean(),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--sets", type=int, default=400)
    arguments = parser.parse_args()
    print(f"| {' | '.join(HEADINGS)} |\n{'|---' * len(HEADINGS)}|")
    warnings.simplefilter("ignore")
    for name in arguments.studies or STUDIES:
        started, study = time.process_time(), STUDIES[name]
        shares = np.array([covered(study, seed) for seed in range(arguments.sets)])
        shares = shares[~np.isnan(shares[:, 0])]
        # The rows of one data set share its estimates, so the error is from the sets' scatter.
        cells = [f"{x.mean():.1%} ± {x.std() / math.sqrt(len(x)):.1%}" for x in shares.T]
        row = [name, cells[0], cells[1] * study.has_mean, arguments.sets - len(shares)]
        print(f"| {' | '.join(map(str, row))} | {time.process_time() - started:.0f} |", flush=True)


if __name__ == "__main__":
    main()
