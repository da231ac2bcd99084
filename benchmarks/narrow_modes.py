"""How often `sample` weighs a narrow mode rightly, warns, or misses it in silence.

Each run has a mixture of its own: a normal of sd 1 and a narrower one with a tenth to two fifths
of the mass, centred at random in [-4, 4] under a uniform prior on [-8, 8].
"""

import argparse
import math
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.special import expit

import smcrun

FORMS = ("formula", "python")
WARNINGS = {"missed_mass", "slow_mixing", "imprecise", "evidence_unreliable"}
TOLERANCE = 0.03
MODULE = """
import numpy as np
from numpy import logaddexp
def sum(a):
    return a.sum(axis=-1)
def log_likelihood(x):
    return {}
"""


def outcome(form: str, size: int, sd: float, seed: int, folder: Path) -> str:
    rng = np.random.default_rng([size, seed])
    centres, share = rng.uniform(-4, 4, (2, size)), rng.uniform(0.1, 0.4)
    parts = [
        f"{math.log(weight) - size * math.log(scale)} - 0.5*sum(((x - {centre})/{scale})**2)"
        for weight, centre, scale in zip((1 - share, share), centres.tolist(), (1, sd), strict=True)
    ]
    formula = f"logaddexp({parts[0]}, {parts[1]})"
    problem: dict = {"kind": "expression", "maximize": formula}
    if form == "python":
        (path := folder / f"mixture_{size}_{seed}_{100 * sd:.0f}.py").write_text(
            MODULE.format(formula)
        )
        problem = {"kind": "python", "file": path, "log_likelihood": "log_likelihood"}
        problem["vectorized"] = True
    parameters = {"x": {"size": size, "bounds": [-8, 8]}}
    result = smcrun.sample({"problem": problem, "parameters": parameters, "seed": seed})
    draws = result.particles
    points = draws[[f"x[{at}]" for at in range(size)]].to_numpy()
    wide, narrow = (
        math.log(weight / scale**size) - 0.5 * (((points - centre) / scale) ** 2).sum(axis=1)
        for weight, centre, scale in zip((1 - share, share), centres, (1, sd), strict=True)
    )
    # The modes may overlap, so each draw counts by its chance of being the narrow one's.
    if abs(draws["weight"] @ expit(narrow - wide) - share) <= TOLERANCE:
        return "right"
    return "warned" if WARNINGS & {one["code"] for one in result.summary["warnings"]} else "missed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--sizes", nargs="+", type=int, default=(5, 10, 20))
    parser.add_argument("--sds", nargs="+", type=float, default=(0.5, 0.25, 0.05))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=101, help="the first seed")
    given = parser.parse_args()
    print("| Form | Parameters | Narrow sd | Right | Warned | Missed |\n" + "|---" * 6 + "|")
    seeds = range(given.first, given.first + given.seeds)
    with tempfile.TemporaryDirectory() as scratch:
        for form in given.forms:
            for size in given.sizes:
                for sd in given.sds:
                    seen = Counter(outcome(form, size, sd, seed, Path(scratch)) for seed in seeds)
                    counts = " | ".join(str(seen[one]) for one in ("right", "warned", "missed"))
                    print(f"| {form} | {size} | {sd} | {counts} |", flush=True)


if __name__ == "__main__":
    main()
