"""The figures of Duan, Li and Xu (2022) that make a measurable claim."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.papers.study import Row, Study, best_of_each, listed, run

RUNS = 500
PEAK, TOP = (-0.9972, -1.9990), 0.2748069427


def _optima(study: Study, name: str) -> tuple[np.ndarray, float, float]:
    """The final cloud's best point in each run, the evaluations of a run, and the seconds."""

    def one(seed: int) -> list[float]:
        result = run(name, seed)
        best = result.particles.loc[result.particles["value"].idxmax()]
        return [best["x1"], best["x2"], result.summary["evaluations"]]

    runs, seconds = study.repeated(name, RUNS, one)
    return np.array(runs)[:, :2], float(np.array(runs)[:, 2].mean()), seconds


def constrained(study: Study) -> Iterator[Row]:
    points, _, seconds = _optima(study, "figure4")
    near = np.linalg.norm(points - (0, -1.8451), axis=1) < 0.5
    yield Row(
        f"Constrained optimum: median of {len(points)} runs; share within 0.5 of it",
        "0.0, -1.8451",
        f"{listed(np.median(points, axis=0))}; {near.mean():.0%}",
        seconds,
    )


def extreme_values(study: Study) -> Iterator[Row]:
    def one(seed: int, settings: dict) -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            run("figure7", seed, out=Path(folder, "run"), **settings)
            check = json.loads(Path(folder, "run", "evt.json").read_text())
        fit = check["weibull"]
        figures = [fit["exceedance_probability"], check["best"], fit["predicted_optimum"]]
        return [*figures, check["bound"]["value"]]

    for label, published, settings in (
        ("Power 1", "3.52%", {"kind": "tempered", "rounds": None}),
        ("Power 4", "0.93%", {}),
    ):
        runs, seconds = study.repeated(
            f"figure7_{label[-1]}", 100, lambda seed, changes=settings: one(seed, changes)
        )
        chance, best, predicted, bound = np.array(runs).T
        low, middle, high = np.quantile(chance, [0.1, 0.5, 0.9])
        yield Row(
            f"{label}: Weibull chance of a better value, median (10% to 90%) of {len(runs)} runs",
            f"{published} (one run)",
            f"{middle:.2%} ({low:.2%} to {high:.2%})",
            seconds,
        )
    yield Row(
        "Power 4: best value; predicted optimum (medians)",
        "0.274788; 0.274807",
        f"{np.median(best):.6f}; {np.median(predicted):.6f}",
    )
    yield Row(
        "Power 4: runs whose 95% bound covers the true optimum", "", f"{(bound >= TOP).mean():.0%}"
    )


def section_5(study: Study) -> Iterator[Row]:
    def scatter(points: np.ndarray) -> str:
        lost = int((np.linalg.norm(points - PEAK, axis=1) > 2).sum())
        return listed(points.std(axis=0, ddof=1)) + (f" ({lost} on the lower peak)" if lost else "")

    def chains(name: str, **settings: int) -> dict:
        result = run(name, chains=study.runs(RUNS), **settings)
        return {
            "points": best_of_each(result)[["x1", "x2"]].to_numpy().tolist(),
            "evaluations": result.summary["evaluations"] / study.runs(RUNS),
            "lags": result.summary["mcmc"]["autocorrelations"],
        }

    points, cost, seconds = _optima(study, "figure2")
    figure = f"SMC, {cost:,.0f} evaluations: sd of x1, x2 over {len(points)} optima"
    yield Row(figure, "Least scatter", scatter(points), seconds)
    short_burn_in = {"warmup": 1000, "draws": int(round(cost, -2)) - 1000}
    # The modified chain costs 15,500 evaluations. Plain MCMC can spend the extra ones on draws.
    for label, published, name, settings in (
        ("MCMC", "Much more", "figure8_mcmc", {}),
        ("SMC-modified MCMC", "Much less than MCMC", "figure8_modified", {}),
        ("MCMC at the cost of SMC, 1,000 burn-in", "", "figure8_mcmc", short_burn_in),
        ("MCMC at the cost of the modified", "", "figure8_mcmc", {"draws": 5500}),
    ):
        found, seconds = study.once(
            f"{name}_{settings.get('draws', 'published')}_{study.runs(RUNS)}",
            lambda name=name, changes=settings: chains(name, **changes),
        )
        figure = f"{label}, {found['evaluations']:,.0f} evaluations"
        yield Row(figure, published, scatter(np.array(found["points"])), seconds)
        if name == "figure8_modified":
            lags = found["lags"]
    for kind, published in (("chain", "High, even at lag 20"), ("modified", "None")):
        ours = (
            listed((one[kind][lag] for one in lags.values()), ".2f") for lag in ("lag_1", "lag_20")
        )
        when = "before" if kind == "chain" else "after"
        yield Row(
            f"Autocorrelation of x1, x2 {when} the modification: lag 1; lag 20",
            published,
            "; ".join(ours),
        )


EXPERIMENTS = {"figure4": constrained, "figure7": extreme_values, "figure8": section_5}
