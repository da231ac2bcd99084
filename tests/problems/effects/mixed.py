"""Grouped data, and the problems and runs that are made of it."""

import numpy as np
import pandas as pd
from scipy.special import expit

import smcrun
from smcrun.config.source import Source
from smcrun.config.spec import Spec

RNG = np.random.default_rng(0)


def grouped(rows=120, groups=12, others=6, seed=0):
    """`g` and `h` are crossed, and `g` is nested in `k`."""
    rng = np.random.default_rng(seed)
    g, h, x = np.arange(rows) * groups // rows, np.arange(rows) % others, rng.normal(size=rows)
    u, w, v = rng.normal(size=groups), rng.normal(size=groups), rng.normal(size=others)
    level = 0.5 * x + u[g] + 0.7 * v[h]
    return pd.DataFrame(
        {
            "g": g,
            "h": h,
            "k": g // 3,
            "x": x,
            "times": rng.integers(0, 3, rows),
            "y": 2 + level + (0.4 * u + 0.6 * w)[g] * x + rng.normal(size=rows),
            "hit": 1 * (rng.random(rows) < expit(level)),
            "count": rng.poisson(np.exp(0.6 * level)),
        }
    )


def config(folder, model, frame, problem=None, **sections):
    frame.to_csv(folder / "rows.csv", index=False)
    section = {"kind": "model", "model": model.replace("; ", "\n"), **(problem or {})}
    return {"problem": section, "data": str(folder / "rows.csv"), "seed": 1, **sections}


def built(*arguments, **more):
    return Spec.of(Source.of(config(*arguments, **more)), "optimize").build()


def fitted(*arguments, **more):
    return smcrun.optimize(config(*arguments, **more)).summary


def values_of(problem, **given):
    return {one.name: np.array([given[one.name]], float) for one in problem.space.parameters}


def height(problem, **given):
    return problem.heights(values_of(problem, **given), RNG)[0]


def findings(problem, **given):
    numbers = np.array([[given[label] for label in problem.space.labels]], float)
    return problem.findings(problem.space.points(numbers)[0])


def same(column):
    return 1.0 * (column.to_numpy()[:, None] == column.to_numpy())


def codes(summary):
    return {one["code"] for one in summary["warnings"]} - {"default_start", "implicit_parameters"}
