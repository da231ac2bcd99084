"""Tables 1 to 4 of Duan, Li and Xu (2022)."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.papers.baselines import lasso_then_least_squares
from benchmarks.papers.study import Row, Study, listed, run
from smcrun.api import table_two
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.execution.job import Job
from smcrun.smc.seeds import Seed

VOLATILITY = ("alpha", "phi", "sigma_v", "rho")
IDENTIFIED = ["intercept", "PI", "EH"]


def _ames_lasso(path: Path, interactions: bool) -> tuple[int, float]:
    """On the encoding of the configs: levels as codes in sorted order, and gaps as zeros."""
    table = pd.read_csv(path, keep_default_na=False, na_values=["NA"]).drop(columns="Id")
    response = table.pop("SalePrice").to_numpy(float)
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].astype("category").cat.codes
    matrix = table.fillna(0).to_numpy(float)
    if interactions:
        first, second = np.triu_indices(matrix.shape[1])
        matrix = np.hstack([matrix, matrix[:, first] * matrix[:, second]])
    return lasso_then_least_squares(matrix[:, np.ptp(matrix, axis=0) > 0], response)


def table_1(study: Study) -> Iterator[Row]:
    data = study.real("ames_kaggle_train.csv")
    for name, label, subset, lasso in (
        ("first_order", "15 columns", "0.8430 in 8 s", "37; 0.8576"),
        ("interactions", "16 columns or products", "0.9252 in 400 s", "38; 0.9067"),
    ):
        for kind in ("tempered", "auto"):
            value, seconds = study.once(
                f"table1_{name}_{kind}",
                lambda name=name, kind=kind: run(f"table1_{name}", data=data, kind=kind).summary[
                    "optimum"
                ]["value"],
            )
            yield Row(f"R² of the best {label}, by `{kind}`", subset, f"{value:.4f}", seconds)
        (size, value), seconds = study.once(
            f"table1_{name}_lasso", lambda name=name: _ames_lasso(data, name == "interactions")
        )
        yield Row("Lasso, then least squares: terms; R²", lasso, f"{size}; {value:.4f}", seconds)


def table_2(study: Study) -> Iterator[Row]:
    """What `smcrun replicate --seed 1` does, a run at a time so that each can be kept."""
    spec = Spec.of(Source.of(table_two.CONFIG), "optimize")
    problem = spec.build()
    before_first = Seed(1).child("runs").integer(bits=31) - 1

    def one(number: int) -> list:
        return table_two.one_run(problem, spec.method, Job(Seed(before_first + number))).tolist()

    found, seconds = study.repeated("table2", 500, one)
    runs = len(found)
    lines = table_two.outcome_of(found, list(range(1, runs + 1))).summary["table_2"]
    for number, (x1, x2) in enumerate(zip(lines[::2], lines[1::2], strict=True)):
        published, ours = (
            ", ".join(f"{one[f'{whose}mean']:.4f} ({one[f'{whose}sd']:.4f})" for one in (x1, x2))
            for whose in ("published_", "")
        )
        figure = f"{x1['method'].capitalize()}, round {x1['round']}"
        figure += "" if number else f": mean (sd) of x1, x2 over {runs} runs"
        yield Row(figure, published, ours, None if number else seconds)


def table_3(study: Study) -> Iterator[Row]:
    data = study.real("sti_2016_2021.csv")

    def means(seed: int, **method: object) -> list[float]:
        posterior = run("table3", seed, data, **method).summary["posterior"]
        return [posterior[name]["mean"] for name in VOLATILITY]

    defaults = dict.fromkeys(("groups", "particles", "state_particles")) | {"kind": "auto"}
    for kind, method in (("auto", defaults), ("smc2", {})):
        runs, seconds = study.repeated(f"table3_{kind}", 50, partial(means, **method))
        yield Row(
            f"By `{kind}`, posterior means of alpha, phi, sigma_v, rho: mean of {len(runs)} runs",
            "-0.5608, 0.9431, 0.2658, -0.3597",
            listed(np.mean(runs, axis=0)),
            seconds,
        )
        sds = listed(np.std(runs, axis=0, ddof=1))
        yield Row("Their sd", "0.0345, 0.0035, 0.0087, 0.0077", sds)
        yield Row("Processor seconds for a run", "277", f"{seconds / len(runs):.0f}")


def table_4(study: Study) -> Iterator[Row]:
    """The standard errors are the paper's: the cloud's sds times the root of its power."""

    def cloned(bound: int) -> dict:
        with tempfile.TemporaryDirectory() as folder:
            box = {"parameters": {"NV": {"bounds": [-bound, bound]}}}
            result = run("table4", out=Path(folder, "run"), sections=box)
            power = pd.read_csv(Path(folder, "run", "history.csv"))["power"].iloc[-1]
        errors = result.particles[[*IDENTIFIED, "NV"]].std() * power**0.5
        return result.summary["optimum"] | {"errors": errors.to_dict()}

    for bound, published in ((30, "-28.99 (1.6e5)"), (45, "-44.03 (4.4e7)")):
        found, seconds = study.once(f"table4_{bound}", lambda bound=bound: cloned(bound))
        estimates, errors = found["parameters"], found["errors"]
        yield Row(
            f"Bounds of ±{bound}: the separating coefficient (standard error)",
            f"{published}, on other data",
            f"{estimates['NV']:.2f} ({errors['NV']:.2g})",
            seconds,
        )
        yield Row(
            "The other coefficients; the log-likelihood",
            "Unaffected. Exact: 4.3045 (1.637), -0.0422 (0.044), -2.9026 (0.846); -27.696630179",
            ", ".join(f"{estimates[name]:.4f} ({errors[name]:.3f})" for name in IDENTIFIED)
            + f"; {found['value']:.9f}",
        )


EXPERIMENTS = {"table1": table_1, "table2": table_2, "table3": table_3, "table4": table_4}
