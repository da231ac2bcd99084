"""Del Moral and Doucet (2002), section 4: harmonic regression, on one simulated data set."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks.papers.study import Row, Study, best_of_each, run

FREQUENCIES = [f"omega[{index}]" for index in range(6)]
RUNS = 50
# A 6-dimensional mode's draws typically lie 3 below its top.
NEAR_THE_TOP = 3.0
# Half the distance at which 100 observations tell two frequencies apart.
SAME_FREQUENCY = math.pi / 100


def _bests(name: str, **settings: object) -> dict:
    result = run(name, **settings)
    best = best_of_each(result)
    return {
        "values": best["value"].tolist(),
        "points": best[FREQUENCIES].to_numpy().tolist(),
        "evaluations": result.summary["evaluations"] / len(best),
    }


def _annealed(study: Study, iterations: int, highest: float = math.pi) -> tuple[dict, float]:
    box = {"parameters": {"omega": {"size": 6, "bounds": [0, highest]}}}

    def one(seed: int) -> list:
        power = f"50 * n / {iterations}"
        settings = {"iterations": iterations, "power": power}
        summary = run("harmonic_optimum", seed, sections=box, **settings).summary
        optimum = summary["optimum"]
        return [optimum["value"], list(optimum["parameters"].values()), summary["evaluations"]]

    name = f"harmonic_optimum_{iterations}_{highest:.1f}"
    runs, seconds = study.repeated(name, RUNS if highest == math.pi else 15, one)
    values, points, counts = zip(*runs, strict=True)
    return {"values": values, "points": points, "evaluations": np.mean(counts)}, seconds


def _annealing(study: Study) -> tuple[dict, float]:
    chains = study.runs(RUNS)
    return study.once(f"annealing_{chains}", lambda: _bests("harmonic_annealing", chains=chains))


def optimum(study: Study) -> Iterator[Row]:
    smc, chains = _annealed(study, 50), _annealing(study)
    matched = round(50 * chains[0]["evaluations"] / smc[0]["evaluations"])
    for label, published, (found, seconds) in (
        ("SMC, 50 iterations", "-326.12 (0.12)", smc),
        ("Annealing, 60,000 iterations", "-328.87 (1.48)", chains),
        (f"SMC at equal cost, {matched} iterations", "", _annealed(study, matched)),
        ("Not in the paper: SMC on frequencies below 0.6", "", _annealed(study, 50, 0.6)),
    ):
        values = found["values"]
        yield Row(
            f"{label}: mean (sd) of the highest log posterior, {len(values)} runs of "
            f"{found['evaluations']:,.0f} evaluations",
            published,
            f"{np.mean(values):.2f} ({np.std(values, ddof=1):.2f})",
            seconds,
        )


def main_mode(study: Study) -> Iterator[Row]:
    """The main mode is at the highest point that any optimisation found."""
    searches = [_annealed(study, 50)[0], _annealing(study)[0], _annealed(study, 50, 0.6)[0]]
    top, mode = max(
        pair for one in searches for pair in zip(one["values"], one["points"], strict=True)
    )
    runs = study.runs(RUNS)

    def sampled(iterations: int) -> tuple[dict, float]:
        return study.once(
            f"harmonic_sampler_{iterations}_{runs}",
            lambda: _bests("harmonic_sampler", groups=runs, iterations=iterations),
        )

    smc = sampled(100)
    chains = study.once(f"harmonic_mcmc_{runs}", lambda: _bests("harmonic_mcmc", chains=runs))
    matched = round(100 * chains[0]["evaluations"] / smc[0]["evaluations"])
    for label, published, (found, seconds) in (
        ("SMC, 100 iterations", "50 of 50", smc),
        ("MCMC, 12,000 iterations", "36 of 50", chains),
        (f"SMC at equal cost, {matched} iterations", "", sampled(matched)),
    ):
        is_there = np.abs(np.array(found["points"]) - mode).max(axis=1) < SAME_FREQUENCY
        is_high = np.array(found["values"]) > top - NEAR_THE_TOP
        yield Row(
            f"{label}, {found['evaluations']:,.0f} evaluations: runs whose best draw is in the "
            f"main mode; is within {NEAR_THE_TOP:g} of its height",
            published,
            f"{is_there.sum()}; {is_high.sum()} of {runs}",
            seconds,
        )


def constant(study: Study) -> Iterator[Row]:
    """A normal prior times a normal kernel in three dimensions, whose integral is known."""
    built_in = {"file": None, "backward": None}
    for label, settings in {
        "kernels in Python": {},
        "the walk, with the optimal backward kernel": built_in | {"forward": "walk"},
        "the walk as its own backward kernel": built_in | {"forward": "walk", "backward": "same"},
        "annealed importance sampling": built_in | {"forward": "metropolis", "selection": "none"},
        "the alternative selection": {"selection": "rejection"},
    }.items():
        found, seconds = study.once(
            f"constant_{label.replace(' ', '_').replace(',', '')}",
            lambda changes=settings: run("../sampler", groups=20, **changes).summary[
                "log_evidence"
            ],
        )
        yield Row(
            f"Log normalising constant: {label}",
            f"{-1.5 * math.log(2):.4f} (exact)",
            f"{found['value']:.4f} ± {found['mc_error']:.4f}",
            seconds,
        )


EXPERIMENTS = {"harmonic_optimum": optimum, "harmonic_mode": main_mode, "constant": constant}
