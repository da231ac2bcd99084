"""How often the 95% intervals of `optimize` hold the truth, over simulated data sets."""

import argparse
import math
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import smcrun
from smcrun.analysis.wald import critical_value

HEADINGS = ("Study", "Quantity", "Covered", "By the model's own errors", "Seconds", "Warnings")
CLUSTERS, CLUSTER_SIZE = 50, 10


@dataclass(frozen=True)
class Study:
    config: dict[str, Any]
    truth: dict[str, float]
    simulate: Callable[[Generator], dict[str, Any]]


def saturation(rng: Generator) -> dict[str, Any]:
    """Eight rows that stop short of the plateau, so that the likelihood is far from normal."""
    x = np.array([0.3, 0.6, 1, 1.5, 2, 3, 4, 6])
    return {"x": x, "y": 3 * x / (4 + x) + 0.15 * rng.normal(size=len(x))}


def clustered(rng: Generator) -> dict[str, Any]:
    """Half the variance of the predictor, and half that of the noise, is between clusters."""
    cluster = np.repeat(np.arange(CLUSTERS), CLUSTER_SIZE)
    x, noise = rng.normal(size=(2, CLUSTERS))[:, cluster] + rng.normal(size=(2, len(cluster)))
    return {"cluster": cluster, "x": x, "y": 1 + 0.5 * x + noise}


def clustered_events(rng: Generator) -> dict[str, Any]:
    """The same noise, made logistic, so that each row's probability is exactly the model's."""
    from scipy.special import logit, ndtr

    rows = clustered(rng)
    mean = 1 + 0.5 * rows["x"]
    return rows | {"y": 1 * (mean + logit(ndtr((rows["y"] - mean) / math.sqrt(2))) > 0)}


def outliers(rng: Generator) -> dict[str, Any]:
    """One row in ten has twenty times the noise."""
    x = np.linspace(0, 5, 40)
    sd = np.where(rng.random(len(x)) < 0.1, 1.0, 0.05)
    return {"x": x, "y": 2 * np.exp(-0.8 * x) + sd * rng.normal(size=len(x))}


def curve(model: str, bounds: dict[str, list[float]], **keys: Any) -> dict[str, Any]:
    return {
        "problem": {"kind": "curve", "response": "y", "model": model, **keys},
        "parameters": bounds,
    }


STUDIES = {
    "profile": Study(
        curve("top*x/(half + x)", {"top": [0, 1e6], "half": [0, 1e6]}) | {"intervals": "profile"},
        {"top": 3, "half": 4},
        saturation,
    ),
    "clustered": Study(
        curve("a + b*x", {"a": [-9, 9], "b": [-9, 9]}, errors_by="cluster"),
        {"a": 1, "b": 0.5},
        clustered,
    ),
    "clustered-logistic": Study(
        {"problem": {"kind": "logistic", "response": "y", "errors_by": "cluster"}},
        {"intercept": 1, "x": 0.5},
        clustered_events,
    ),
    "outliers": Study(
        curve("a*exp(-k*x)", {"a": [0, 9], "k": [0, 9]}, loss="soft_l1", loss_scale=0.05),
        {"a": 2, "k": 0.8},
        outliers,
    ),
}


def covers(summary: dict[str, Any], name: str, truth: float) -> tuple[bool, bool]:
    """Whether the run's interval does, and whether that from the model's own error does.

    An interval that a run withholds covers nothing.
    """
    miss = abs(summary["optimum"]["parameters"][name] - truth)
    errors, df = summary.get("standard_errors", {}), summary.get("residual_df", math.inf)
    own = summary.get("model_standard_errors", errors).get(name, math.nan)
    by_model = miss <= own * critical_value(summary.get("fit", {}).get("df", math.inf))
    if name not in summary.get("intervals", {}):
        return miss <= errors.get(name, math.nan) * critical_value(df), by_model
    low, high = summary["intervals"][name]
    is_found = "unknown" not in summary["profiles"]["ends"][name]
    return is_found and (low is None or low <= truth) and (high is None or truth <= high), by_model


def rows_of(study: Study, seeds: range, path: Path, evaluations: int | None) -> list[list[str]]:
    covered, warnings, start = [], Counter[str](), time.process_time()
    for seed in seeds:
        pd.DataFrame(study.simulate(np.random.default_rng(seed))).to_csv(path, index=False)
        config = study.config | {"data": {"path": path}, "seed": seed}
        config["method"] = {"max_evaluations": evaluations}
        summary = smcrun.optimize(config).summary
        covered.append([covers(summary, name, truth) for name, truth in study.truth.items()])
        warnings.update({one["code"] for one in summary["warnings"]})
    seconds = f"{(time.process_time() - start) / len(seeds):.2f}"
    warned = ", ".join(f"`{code}` in {count}" for code, count in warnings.most_common()) or "none"
    return [
        [f"`{name}`", f"{stated:.1%}", f"{by_model:.1%}", seconds, warned]
        for name, (stated, by_model) in zip(study.truth, np.mean(covered, axis=0), strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--sets", type=int, default=400)
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--evaluations", type=int, help="a budget for each fit, to save time")
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.sets)
    print("| " + " | ".join(HEADINGS) + " |\n" + "|---" * len(HEADINGS) + "|")
    for name in given.studies:
        with tempfile.TemporaryDirectory() as scratch:
            for cells in rows_of(
                STUDIES[name], seeds, Path(scratch) / "table.csv", given.evaluations
            ):
                print(f"| `{name}` | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
