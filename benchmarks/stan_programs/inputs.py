"""Each model's table in the form that both peers' programs take, and the settings that suit it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.exact_models import config_of


@dataclass(frozen=True)
class Case:
    """`labels` gives smcrun's name for each element of a peer's variable, where the two differ.

    Integer arrays that index a vector count from one, as in Stan. CmdStan begins at `start`,
    if that is given.
    """

    program: str
    data: dict[str, Any]
    labels: dict[str, list[str]] = field(default_factory=dict)
    is_dense: bool = False
    start: dict[str, float] | None = None


def _indexed(column: pd.Series, *names: str) -> tuple[np.ndarray, dict[str, list[str]]]:
    codes, groups = pd.factorize(column)
    return codes + 1, {name: [f"{name}[{group}]" for group in groups] for name in names}


def _series(program: str, table: pd.DataFrame) -> Case:
    return Case(program, {"N": len(table), "y": table["y"].to_numpy()}, is_dense=True)


def _schools(table: pd.DataFrame) -> Case:
    data = {"N": len(table), "y": table["y"].to_numpy(), "se": table["se"].to_numpy()}
    return Case("schools", data, _indexed(table["school"], "effect")[1])


def _rotated(x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    """The thin QR decomposition of the centred predictors, scaled as Stan's guide advises."""
    q, r = np.linalg.qr(x - x.mean(axis=0))
    scale = np.sqrt(len(x) - 1)
    sizes = {"N": len(x), "K": x.shape[1], "y": y, "y_mean": y.mean(), "centres": x.mean(axis=0)}
    return sizes | {"Q": q * scale, "R_inverse": np.linalg.inv(r / scale)}


def _scores(table: pd.DataFrame) -> Case:
    x = np.c_[table["school"], table["iq"], table["school"] * table["iq"]]
    priors = {"has_priors": 0, "sigma_df": 1, "sigma_scale": 2.5}
    data = _rotated(x, table["score"].to_numpy(float)) | priors
    return Case("regression", data, {"intercept": ["a"], "b": ["b", "c", "d"]})


def _diamonds(table: pd.DataFrame) -> Case:
    x = table.drop(columns="log_price")
    priors = {"has_priors": 1, "sigma_df": 3, "sigma_scale": 10}
    data = _rotated(x.to_numpy(), table["log_price"].to_numpy()) | priors
    return Case("regression", data, {"b": [f"b[{name}]" for name in x]})


def _radon(table: pd.DataFrame, is_centred: bool) -> Case:
    county, labels = _indexed(table["county"], "level")
    uranium = table["log_uranium"].groupby(county).mean().to_numpy()
    data = {
        "N": len(table),
        "J": len(uranium),
        "is_centred": int(is_centred),
        "county": county,
        "uranium": uranium,
        "X": np.c_[table["log_uranium"] - uranium[county - 1], table["storey"]],
        "y": table["log_radon"].to_numpy(),
    }
    return Case("radon", data, labels)


def _items(table: pd.DataFrame) -> Case:
    item, of_items = _indexed(table["item"], "slope", "difficulty")
    person, of_people = _indexed(table["person"], "ability")
    sizes = {"N": len(table), "I": item.max(), "P": person.max()}
    data = sizes | {"item": item, "person": person, "y": table["correct"].to_numpy()}
    return Case("items", data, of_items | of_people)


CASES: dict[str, Callable[[pd.DataFrame], Case]] = {
    "schools": _schools,
    "scores": _scores,
    **{name: partial(_series, name) for name in ("arma", "garch", "regimes", "mixture")},
    "diamonds": _diamonds,
    "radon": partial(_radon, is_centred=False),
    "radon_all": partial(_radon, is_centred=True),
    "items": _items,
}


def simulated_logistic(parameters: int, path: Path) -> tuple[dict, Case]:
    """A hierarchical logistic regression on three predictors, with twenty rows to a parameter."""
    rng = np.random.default_rng(0)
    rows, groups = 20 * parameters, parameters - 5
    group = rng.permutation(np.arange(rows) % groups)
    x = rng.normal(size=(rows, 3))
    y = rng.binomial(1, expit(rng.normal(-0.5, 1, groups)[group] + x @ [0.8, -0.4, 0.1]))
    predictors = {f"x{at}": column for at, column in enumerate(x.T)}
    names = pd.Series([f"g{one}" for one in group])
    statements = [
        "mu ~ normal(0, 2)",
        "tau ~ half_normal(2)",
        "b ~ normal(0, 2)",
        "level[group] ~ normal(mu, tau)",
        'y ~ bernoulli(logistic(level[group] + columns("x*") @ b))',
    ]
    codes, labels = _indexed(names, "level")
    data = {"N": rows, "J": groups, "K": 3, "group": codes, "X": x, "y": y}
    return (
        config_of(statements, predictors | {"group": names, "y": y}, path),
        Case("logistic", data, labels | {"b": [f"b[{name}]" for name in predictors]}),
    )
