"""A small run of every method and action, and the means to break and compare such runs.

The tests and `benchmarks.durability` share these.
"""

import contextlib
import io
import json
import os
import signal
import time
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from smcrun.cli.main import main

ROOT = Path(__file__).parents[1]
DATA = ROOT / "configs" / "data"
_UNREPORTED = ("checkpoint", "state", "contour", "timings")


@dataclass(frozen=True)
class Case:
    """`then` is a command that goes on from the run, and is the one under test if given."""

    command: str
    config: dict[str, Any]
    flags: tuple[str, ...] = ()
    then: tuple[str, ...] = ()

    def arguments(self, folder: Path) -> list[str]:
        """Those of the command under test, after making whatever it needs in the folder."""
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "case.yaml").write_text(json.dumps(self.config | {"seed": 5}, default=str))
        heading, *years = (DATA / "nile.csv").read_text().splitlines(keepends=True)
        (folder / "early.csv").write_text("".join([heading, *years[:20]]))
        (folder / "late.csv").write_text("".join([heading, *years[20:25]]))
        first = [self.command, str(folder / "case.yaml"), *self.flags]
        if not self.then:
            return first
        run([*first, "--out", folder / "parent", "--workers", 1])
        return [
            self.then[0],
            str(folder / "parent"),
            *(one.format(folder) for one in self.then[1:]),
        ]


def _with(config: dict[str, Any], kind: str, **options: Any) -> dict[str, Any]:
    return config | {"method": {"kind": kind, **options}}


_VALLEY = {
    "problem": {"kind": "expression", "minimize": "sum((x - 1)**2) + 3*(x[1] - x[0]**2)**2"},
    "parameters": {"x": {"size": 2, "bounds": [-3, 3]}},
}
_HOLDINGS = {
    "problem": {"kind": "expression", "minimize": "sum(w**2 * [3, 1, 4, 2, 5])"},
    "parameters": {"w": {"size": 5, "bounds": [0, 1]}},
    "constraints": ["sum(w) == 1", "sum(w > 0) <= 2"],
}
_ORDERING = {
    "problem": {"kind": "expression", "minimize": "sum(cumsum([3, 1, 4, 2, 5][p]))"},
    "parameters": {"p": {"size": 5, "type": "permutation"}},
}
_WIDE = {
    "problem": {"kind": "expression", "maximize": "-sum(exp(x) - x)"},
    "parameters": {"x": {"size": 9, "prior": "normal(0, 1)"}},
}
_COUNTS = {
    "problem": {"kind": "likelihood", "model": "visits ~ poisson(exp(a + b*smoker))"},
    "parameters": {"a": {"prior": "normal(0, 2)"}, "b": {"prior": "normal(0, 2)"}},
    "data": {"path": DATA / "visits.csv"},
}
_LOANS = {
    "problem": {"kind": "logistic", "response": "default", "standardize": True},
    "data": {"path": DATA / "loans.csv"},
}
_TANK = {
    "problem": {"kind": "python", "file": ROOT / "problems" / "tank.py", "minimize": "cost"},
    "parameters": {
        "radius": {"bounds": [0.1, 5]},
        "height": {"bounds": [0.1, 10]},
        "material": {"choices": ["steel", "aluminium"]},
    },
    "constraints": ["pi * radius**2 * height >= 20"],
}
_KERNELS = {
    "file": ROOT / "problems" / "kernels.py",
    "forward": "Autoregression",
    "backward": "Reversal",
    "power": "n / 5",
    "iterations": 5,
}
_NILE = {
    "problem": {"kind": "local-level", "response": "volume"},
    "data": {"path": "early.csv"},
}
_CASES = {
    "problem": {"kind": "state-space", "file": ROOT / "problems" / "counts.py", "model": "Cases"},
    "parameters": {
        "intercept": {"prior": "normal(2, 1)"},
        "slope": {"fixed": 0.05},
        "phi": {"fixed": 0.7},
        "sigma": {"bounds": [0.1, 1]},
    },
    "data": {"path": DATA / "cases.csv"},
}
_TERMS = {
    "problem": {"kind": "zero-norm", "response": "target", "size": 3},
    "data": {"path": DATA / "diabetes.csv"},
}
_DEFAULTERS = {
    "problem": {"kind": "zero-norm", "family": "logistic", "response": "default", "size": 2},
    "data": {"path": DATA / "loans.csv"},
}
_RINGING = {
    "problem": {"kind": "curve", "response": "signal", "model": "a*exp(-k*time)*cos(w*time) + c"}
    | {"sigma": "0.1 + 0.01*time"},
    "parameters": {"a": [0, 10], "k": [0, 2], "w": [0, 6], "c": [-5, 5]},
    "intervals": "profile",
    "derived": {"half_life": "log(2)/k"},
    "data": {"path": DATA / "ringing.csv"},
}


def _model(statements: list[str], data: Path | str, **keys: Any) -> dict[str, Any]:
    problem = {"kind": "model", "model": "\n".join(statements), **keys}
    return {"problem": problem, "data": {"path": data}}


_FARMS = _model(
    [
        "mu ~ normal(0, 10)",
        "tau ~ half_normal(2)",
        "sigma ~ half_normal(2)",
        "level[farm] ~ normal(mu, tau)",
        "harvest ~ normal(level[farm] + 1.2*nitrogen, sigma)",
        "share = tau**2 / (tau**2 + sigma**2)",
    ],
    DATA / "farms.csv",
)
_DECAY = _model(
    ["x(0) = start", "x' = -k*x", "signal ~ normal(x, 1.5)"], DATA / "ringing.csv", time="time"
) | {"parameters": {"start": [0, 10], "k": [0.01, 5]}}
_STEPS = ["level[0] ~ normal(1000, 500)", "level[t] ~ normal(level[t-1], 40)", "s ~ gamma(4, 0.03)"]
_LINEAR = _model([*_STEPS, "volume ~ normal(level, s)"], "early.csv")
_HEAVY = _model([*_STEPS, "volume ~ student_t(4, level, s)"], "early.csv")
_FEW = {"particles": 60}
_GROUPS = {"particles": 100, "groups": 4}
_FILTERS = {"particles": 32, "state_particles": 32}
_AGAIN = ("update", "--data", str(DATA / "visits.csv"), "--allow-repeats")

CASES = {
    "auto": Case("optimize", _with(_VALLEY, "auto")),
    "auto, with a budget": Case("optimize", _with(_VALLEY, "auto", max_evaluations=2000)),
    "auto, in Python with a budget": Case(
        "optimize", _with(_TANK | {"constraints": []}, "auto", max_evaluations=1000)
    ),
    "auto, logistic": Case("optimize", _with(_LOANS, "auto")),
    "tempered": Case("optimize", _with(_WIDE, "tempered", duplicate={"fold": 2}, **_FEW)),
    "cloning": Case("optimize", _with(_COUNTS, "cloning", rounds=3, reinitialize=True, **_FEW)),
    "tempered, in Python": Case("optimize", _with(_TANK, "tempered", **_FEW)),
    "sabl": Case("optimize", _with(_VALLEY, "sabl", groups=4, particles=32, tolerance=1e-3)),
    "sampler": Case("optimize", _with(_VALLEY, "sampler", iterations=6, power="2**n", **_FEW)),
    "psmco": Case("optimize", _with(_COUNTS, "psmco", samplers=3, batch=20, **_FEW)),
    "mcmc": Case("optimize", _with(_VALLEY, "mcmc", warmup=100, draws=100)),
    "annealing": Case("optimize", _with(_VALLEY, "annealing", iterations=60)),
    "expanding": Case("optimize", _with(_COUNTS, "expanding", batch=50, **_FEW)),
    "sample auto": Case("sample", _with(_COUNTS, "auto", **_GROUPS)),
    "sample auto, logistic": Case("sample", _with(_LOANS, "auto", **_GROUPS)),
    "sample tempered": Case("sample", _with(_WIDE, "tempered", **_GROUPS)),
    "sample sabl": Case("sample", _with(_COUNTS, "sabl", groups=4, particles=32, two_pass=True)),
    "sample sampler": Case("sample", _with(_WIDE, "sampler", **_KERNELS, **_GROUPS)),
    "sample mcmc": Case("sample", _with(_COUNTS, "mcmc", warmup=100, draws=100)),
    "sample expanding": Case("sample", _with(_COUNTS, "expanding", batch=50, **_GROUPS)),
    "optimize auto, limited": Case("optimize", _with(_HOLDINGS, "auto")),
    "optimize auto, ordering": Case("optimize", _with(_ORDERING, "auto")),
    "subsets auto": Case("optimize", _with(_TERMS, "auto")),
    "subsets tempered": Case("optimize", _with(_TERMS, "tempered", **_FEW)),
    "subsets by cross-validation": Case(
        "optimize",
        _with(_TERMS, "auto") | {"problem": _TERMS["problem"] | {"size": "cv", "max_size": 3}},
    ),
    "states auto": Case("optimize", _with(_NILE, "auto", groups=4, **_FILTERS)),
    "states smc2": Case("optimize", _with(_NILE, "smc2", groups=4, **_FILTERS)),
    "states expanding": Case("optimize", _with(_NILE, "expanding", groups=4, **_FILTERS)),
    "states cloning": Case("optimize", _with(_NILE, "cloning", clones=4, **_FILTERS)),
    "sample states auto": Case("sample", _with(_NILE, "auto", groups=4, **_FILTERS)),
    "sample states smc2": Case("sample", _with(_CASES, "smc2", groups=4, **_FILTERS)),
    "sample states expanding": Case("sample", _with(_NILE, "expanding", groups=4, **_FILTERS)),
    "sample states pmmh": Case("sample", _with(_NILE, "pmmh", warmup=30, draws=60)),
    "sample states gibbs": Case("sample", _with(_NILE, "particle-gibbs", warmup=30, draws=60)),
    "auto, with profiles": Case("optimize", _with(_RINGING, "auto")),
    "subsets, logistic": Case("optimize", _with(_DEFAULTERS, "auto")),
    "effects": Case("optimize", _with(_FARMS, "auto")),
    "sample effects": Case("sample", _with(_FARMS, "auto", precision=0.2, **_GROUPS)),
    "equations": Case("optimize", _with(_DECAY, "auto")),
    "sample equations": Case("sample", _with(_DECAY, "auto", precision=0.2, **_GROUPS)),
    "kalman": Case("optimize", _with(_LINEAR, "auto")),
    "sample kalman": Case("sample", _with(_LINEAR, "auto", precision=0.2, **_GROUPS)),
    "statements, filtered": Case("optimize", _with(_HEAVY, "auto")),
    "sample statements, filtered": Case("sample", _with(_HEAVY, "auto", groups=4, **_FILTERS)),
    "replicate": Case("replicate", _with(_WIDE, "tempered", **_GROUPS), ("--runs", "3")),
    "refine": Case("optimize", _with(_COUNTS, "tempered", **_FEW), then=("refine", "--clone", "3")),
    "update optimum": Case("optimize", _with(_COUNTS, "expanding", **_FEW), then=_AGAIN),
    "update posterior": Case("sample", _with(_COUNTS, "tempered", **_GROUPS), then=_AGAIN),
    "update states": Case(
        "sample",
        _with(_NILE, "expanding", groups=4, **_FILTERS),
        then=("update", "--data", "{}/late.csv"),
    ),
}


def run(arguments: list[Any]) -> int:
    """The command in this process. Its messages go on to standard error only if it fails."""
    said, code = io.StringIO(), 0
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(said):
            main([*map(str, arguments), "--quiet"])
    except SystemExit as ended:
        code = int(ended.code or 0)
    if code in (1, 2):
        raise RuntimeError(f"{arguments}: {said.getvalue()}")
    return code


def run_and_kill(arguments: list[Any], folder: Path, seconds: float) -> bool:
    """SIGKILL the command so long after its folder is ready; false if it ended before that.

    It runs in a fork, which spares the imports, and saves a checkpoint at every chance.
    """
    if not (child := os.fork()):
        from smcrun.results import checkpoint

        checkpoint.LEAST_SECONDS, checkpoint.WAIT_PER_COST = 0.0, 1
        try:
            run(arguments)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    while not (folder / "run.json").exists():
        if os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            break
        time.sleep(0.001)
    time.sleep(seconds)
    os.kill(child, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code > 0:
        raise RuntimeError(f"{arguments} failed")
    return not (folder / "summary.json").exists()


def numbers(folder: Path) -> dict[str, Any]:
    """All that a run reports, bit for bit, but for its place and what depends on its speed."""
    found: dict[str, Any] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix == ".csv":
            rows = [line.split(",") for line in path.read_text().splitlines()]
            timed = [index for index, name in enumerate(rows[0]) if "seconds" in name]
            found[path.name] = [[c for i, c in enumerate(row) if i not in timed] for row in rows]
        elif path.name in ("summary.json", "evt.json"):
            found[path.name] = _untimed(json.loads(path.read_text()))
        elif path.suffix == ".npz" and not path.name.startswith(_UNREPORTED):
            with np.load(path) as arrays:
                found |= {f"{path.name}/{name}": one.tobytes() for name, one in arrays.items()}
    return found


def _untimed(content: Any) -> Any:
    if not isinstance(content, dict):
        return content
    kept = (name for name in content if "second" not in name and name != "run")
    return {name: _untimed(content[name]) for name in kept}


def differences(first: Path, second: Path) -> list[str]:
    one, other = numbers(first), numbers(second)
    return sorted(name for name in one | other if one.get(name) != other.get(name))
