"""Akyildiz, Crisan and Míguez, section 5. The paper shows plots, so its findings are in words."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.papers import baselines
from benchmarks.papers.study import ROOT, Row, Study, example, listed, run
from smcrun.methods.psmco.published import density_mode

# The paper gives no step for SGD, so it gets the best of these.
SGD_STEPS = (0.01, 0.1, 1.0)


def four_minima(study: Study) -> Iterator[Row]:
    def shares(**settings: int) -> list[float]:
        points = run("four_minima", **settings).particles[["theta[0]", "theta[1]"]].to_numpy()
        distances = np.linalg.norm(points[:, None] - example("four_minima")["CENTRES"], axis=2)
        return (distances < 1).mean(axis=0).tolist()

    for label, published, settings in (
        ("100 samplers of 50", "All four populated", {}),
        ("One sampler of 5,000", "", {"samplers": 1, "particles": 5000}),
    ):
        found, seconds = study.once(
            f"four_minima_{len(settings)}", lambda changes=settings: shares(**changes)
        )
        figure = f"{label}: share of the particles within 1 of each minimum"
        yield Row(figure, published, listed(found, ".0%"), seconds)


def sigmoid(study: Study) -> Iterator[Row]:
    path, problem = study.simulated("sigmoid", 100_000), example("sigmoid")
    data = pd.read_csv(path)
    x, y = data["x"].to_numpy(), data["y"].to_numpy()

    def cost(point: np.ndarray) -> float:
        return float(problem["cost"](point[:1], point[1:], data)[0])

    def gradient(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        fitted = problem["sigmoid"](points[:, :1] + points[:, 1:] * x[rows])
        slopes = 2 * (fitted - y[rows]) * fitted * (1 - fitted)
        return np.column_stack([slopes.sum(axis=1), (slopes * x[rows]).sum(axis=1)])

    def descended(start: tuple[float, float], passes: int, step: float) -> float:
        rng = np.random.default_rng(1)
        starts = rng.normal(start, 1e-4, (25, 2))
        return cost(baselines.parallel_sgd(gradient, starts, len(x), 100, passes, step, rng))

    costs, seconds = study.repeated(
        "sigmoid_psmco", 5, lambda seed: run("sigmoid", seed, path).summary["optimum"]["value"]
    )
    yield Row(
        f"PSMCO from the flat region, where the cost is {cost(np.array([-190.0, 0])):,.0f} and "
        f"its minimum 0: median (worst) cost of {len(costs)} runs",
        "Finds the minimum",
        f"{np.median(costs):.3g} ({max(costs):.3g})",
        seconds,
    )
    for label, published, start in (
        ("the flat region", "Does not move", (-190, 0)),
        ("(0, -100)", "Moves, then sticks", (0, -100)),
    ):
        found, seconds = study.once(
            f"sigmoid_sgd_{-sum(start)}",
            lambda start=start: [
                min(descended(start, passes, step) for step in SGD_STEPS) for passes in (1, 40)
            ],
        )
        figure = f"Parallel SGD from {label}: cost after one pass; at equal cost, 40 passes"
        yield Row(figure, published, "; ".join(f"{one:,.5g}" for one in found), seconds)


def _scad(study: Study, size: int, path: Path, runs: int, sd: float, total: int) -> dict:
    """Each method's errors. All evaluate `total` points on every row, so their costs are equal."""
    problem, table = example("scad"), pd.read_csv(path).to_numpy()
    truth, rows = problem["truth"](size), len(table)

    def cost(points: np.ndarray, row: int) -> np.ndarray:
        return ((table[row, -1] - points @ table[row, :-1]) ** 2 + problem["penalty"](points)) / 2

    def ours(seed: int, **settings: int) -> list[np.ndarray]:
        optimum = run(f"scad_{size}", seed, path, **settings).summary["optimum"]
        return [np.array(list(optimum["parameters"].values()))]

    def filtered(seed: int) -> list[np.ndarray]:
        rng = np.random.default_rng(seed)
        cloud = baselines.pfsgo(cost, rng.uniform(-5, 5, (total, size)), rows, sd, 5, rng)
        return [density_mode(cloud, 1.0), cloud.mean(axis=0)]

    def evolved(seed: int) -> list[np.ndarray]:
        rng = np.random.default_rng(seed)
        start = rng.uniform(-5, 5, size)
        return [
            baselines.evolution_strategy(cost, start, rows, total, sd, step, rng)
            for step in (1e-7, 0.1 / size)
        ]

    def errors(name: str, estimates: Callable[[int], list[np.ndarray]]) -> tuple[list, float]:
        return study.repeated(
            f"scad_{size}_{name}",
            runs,
            lambda seed: [((one - truth) ** 2).sum() / (truth @ truth) for one in estimates(seed)],
        )

    return {
        "PSMCO": errors("psmco", ours),
        "One sampler (M = 1)": errors(
            "single", lambda seed: ours(seed, samplers=1, particles=total)
        ),
        "PFSGO, by its cloud's mode; by its mean": errors("pfsgo", filtered),
        f"Evolution strategy, with the paper's step of 1e-7; with {0.1 / size:.2g}": errors(
            "evolution", evolved
        ),
    }


def _scad_rows(found: dict, published: tuple[str, ...]) -> Iterator[Row]:
    for (label, (errors, seconds)), finding in zip(found.items(), published, strict=True):
        ours = "; ".join(_mean(column) for column in np.transpose(errors))
        yield Row(f"{label}: mean NMSE of {len(errors)} run(s)", finding, ours, seconds)


def _mean(values: np.ndarray) -> str:
    error = f" ± {values.std(ddof=1) / len(values) ** 0.5:.1g}" if len(values) > 1 else ""
    return f"{values.mean():.2g}{error}"


def scad_10(study: Study) -> Iterator[Row]:
    found = _scad(study, 10, ROOT / "configs" / "data" / "scad.csv", 100, 0.1, 100)
    return _scad_rows(found, ("Second best", "Best", "Third", "Last"))


def scad_30(study: Study) -> Iterator[Row]:
    found = _scad(study, 30, study.simulated("scad", 10_000, 30), 10, 1e-3**0.5, 1000)
    return _scad_rows(found, ("Beats PFSGO", "", "Worse", ""))


def scaling(study: Study) -> Iterator[Row]:
    """The least of three timings, since other work on the machine only ever adds to one."""

    def timed(rows: int) -> float:
        path, started = study.simulated("sigmoid", rows), time.process_time()
        run("sigmoid", data=path, samplers=4)
        return time.process_time() - started

    timed(1000)
    pairs, seconds = study.repeated("scaling", 3, lambda seed: [timed(10_000), timed(100_000)])
    few, many = np.min(pairs, axis=0)
    figure = "Time on 100,000 rows of the sigmoid / time on 10,000, four samplers"
    yield Row(figure, "10, as each row is read once", f"{many / few:.1f}", seconds)


EXPERIMENTS = {
    "four_minima": four_minima,
    "sigmoid": sigmoid,
    "scad_10": scad_10,
    "scad_30": scad_30,
    "scaling": scaling,
}
