"""Sparse portfolios and tours, beside exact answers from enumeration and SciPy's `milp`."""

import argparse
import tempfile
import time
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import smcrun

FACTORS = 3


def assets(count, seed):
    """Loadings on a market and two styles, each asset's own risk, and its mean return."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal([0.15, 0, 0], [0.05, 0.1, 0.1], (count, FACTORS))
    return loadings, rng.uniform(0.05, 0.25, count), rng.normal(0.06, 0.03, count).round(4)


def portfolio(folder, count, most, seed, has_switches):
    """The least variance with at most `most` holdings and a return in the top three tenths."""
    loadings, risks, means = assets(count, seed)
    path = folder / "assets.csv"
    pd.DataFrame(loadings).add_prefix("f").assign(s=risks).to_csv(path, index=False)
    variance = " + ".join(f"sum(w*f{at})**2" for at in range(FACTORS)) + " + sum((w*s)**2)"
    parameters = {"w": {"size": count, "bounds": [0, 1]}}
    limit = [f"sum(w > 0) <= {most}"]
    if has_switches:
        parameters["z"] = {"size": count, "type": "integer", "bounds": [0, 1]}
        limit = ["w <= z", f"sum(z) <= {most}"]
    return {
        "problem": {"kind": "expression", "minimize": variance},
        "parameters": parameters,
        "constraints": ["sum(w) == 1", f"sum(w*{means.tolist()}) >= {target(means)}", *limit],
        "data": {"path": str(path)},
    }


def target(means):
    return round(float(np.quantile(means, 0.7)), 5) + 1e-5


def least_variance(count, most, seed):
    """Every subset's stationary points, with the return binding and not, that are feasible."""
    loadings, risks, means = assets(count, seed)
    covariance, best = loadings @ loadings.T + np.diag(risks**2), np.inf
    for size in range(1, most + 1):
        subsets = np.array(list(combinations(range(count), size)))
        blocks = covariance[subsets[:, :, None], subsets[:, None, :]]
        for binding in range(1, min(size, 2) + 1):
            rows = np.stack([np.ones(subsets.shape), means[subsets]][:binding], axis=2)
            solved = np.linalg.solve(blocks, rows)
            goals = np.array([1, target(means)])[:binding, None]
            weights = (solved @ np.linalg.pinv(rows.swapaxes(1, 2) @ solved) @ goals)[:, :, 0]
            is_feasible = (weights >= 0).all(axis=1) & (np.abs(weights.sum(axis=1) - 1) < 1e-9)
            is_feasible &= (weights * means[subsets]).sum(axis=1) >= target(means) - 1e-12
            variances = np.einsum("pi,pij,pj->p", weights, blocks, weights)
            best = min(best, variances[is_feasible].min(initial=np.inf))
    return best


def ours(config, seed):
    started = time.process_time()
    summary = smcrun.optimize(config | {"seed": seed}).summary
    optimum = summary["optimum"]
    account = (
        f"{optimum['found_by']} of {optimum['searches']} searches, "
        f"{summary['evaluations']:,} evaluations, {time.process_time() - started:.1f} s"
    )
    return optimum["value"], account


def portfolios(folder, seeds):
    """Each seed has its own assets, and the two forms of the limit take turns."""
    exact = 0
    for seed in seeds:
        value, account = ours(portfolio(folder, 30, 5, seed, seed % 2 == 0), seed)
        excess = value / least_variance(30, 5, seed) - 1
        exact += abs(excess) < 1e-7
        print(f"Seed {seed}: {excess:.1e} above the least; {account}", flush=True)
    print(f"5 of 30 assets: {exact} of {len(seeds)} runs are exact.")


def large_portfolio(folder, seeds):
    """Too large to enumerate, so the seeds can only be compared with each other."""
    for seed in seeds[:3]:
        value, account = ours(portfolio(folder, 200, 10, 0, False), seed)
        print(f"10 of 200 assets, seed {seed}: {value:.9g}; {account}", flush=True)


def shortest_tour(points):
    """Two edges at each point, and a cut for each subtour that turns up (Dantzig et al. 1954)."""
    one, other = np.triu_indices(len(points), 1)
    lengths, places = np.hypot(*(points[one] - points[other]).T), np.arange(len(points))[:, None]
    constraints = [LinearConstraint((one == places) | (other == places), 2, 2)]
    while True:
        found = milp(
            lengths,
            integrality=1,
            bounds=Bounds(0, 1),
            constraints=constraints,
            options={"mip_rel_gap": 0},
        )
        used = found.x > 0.5
        edges = coo_array((lengths[used], (one[used], other[used])), shape=(len(points),) * 2)
        count, parts = connected_components(edges, directed=False)
        if count == 1:
            return found.fun
        inside = np.arange(count)[:, None] == parts
        constraints.append(LinearConstraint(inside[:, one] != inside[:, other], 2, np.inf))


def tours(folder, seeds, size=50):
    excesses = []
    for seed in seeds:
        points = np.random.default_rng(seed).random((size, 2))
        pd.DataFrame(points, columns=["x", "y"]).to_csv(folder / "points.csv", index=False)
        back = "hypot(x[p[0]] - x[p[-1]], y[p[0]] - y[p[-1]])"
        length = f"sum(hypot(diff(x[p]), diff(y[p]))) + {back}"
        config = {
            "problem": {"kind": "expression", "minimize": length},
            "parameters": {"p": {"size": size, "type": "permutation"}},
            "data": {"path": str(folder / "points.csv")},
        }
        value, account = ours(config, seed)
        excesses.append(round(value / shortest_tour(points) - 1, 12) + 0.0)
        print(f"Seed {seed}: {excesses[-1]:.2%} above the shortest; {account}", flush=True)
    exact = sum(one < 1e-9 for one in excesses)
    print(f"{size} points: {exact} of {len(seeds)} are the shortest; worst {max(excesses):.2%}.")


def main():
    parts = {"portfolios": portfolios, "large": large_portfolio, "tours": tours}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(101, 121))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        for part in arguments.parts:
            parts[part](Path(name), arguments.seeds)


if __name__ == "__main__":
    main()
