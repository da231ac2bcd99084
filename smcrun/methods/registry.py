"""The methods. Each module has `MethodOptions`, and for each command that it serves a function
of that name, which takes `(problem, options, job)` and returns an `Outcome`."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Runner:
    """One that `spares_data` exists to avoid the whole data, so nothing is added that needs it."""

    kind: str
    family: str
    commands: tuple[str, ...]
    module: str
    description: str
    spares_data: bool = False

    def load(self) -> ModuleType:
        return import_module(f"smcrun.methods.{self.module}")


OPTIMIZE, SAMPLE, BOTH = ("optimize",), ("sample",), ("optimize", "sample")

RUNNERS = [
    Runner(
        "auto",
        "general",
        OPTIMIZE,
        "auto_optimize.optimizing",
        "Independent searches and a local polish",
    ),
    Runner(
        "tempered", "general", OPTIMIZE, "tempered.optimizing", "Density-tempered SMC as published"
    ),
    Runner("cloning", "general", OPTIMIZE, "cloning", "Tempering, then rounds at powers of 4"),
    Runner("sabl", "general", BOTH, "sabl", "Geweke's groups, with numerical standard errors"),
    Runner(
        "sampler",
        "general",
        BOTH,
        "forward_backward",
        "Forward and backward kernels, yours included",
    ),
    Runner("psmco", "general", OPTIMIZE, "psmco", "Samplers on mini-batches", spares_data=True),
    Runner("mcmc", "general", BOTH, "mcmc", "Random-walk Metropolis, plain or SMC-modified"),
    Runner("annealing", "general", OPTIMIZE, "annealing", "Simulated annealing"),
    Runner("expanding", "general", OPTIMIZE, "expanding.optimizing", "The data a batch at a time"),
    Runner("expanding", "general", SAMPLE, "expanding.sampling", "The data a batch at a time"),
    Runner("auto", "general", SAMPLE, "auto_sample.sampling", "Scouts, then groups from their fit"),
    Runner("tempered", "general", SAMPLE, "tempered.sampling", "Tempering in independent groups"),
    Runner("auto", "subsets", OPTIMIZE, "subsets.auto", "Independent searches with Gibbs moves"),
    Runner("tempered", "subsets", OPTIMIZE, "subsets.tempered", "Subset tempering as published"),
    Runner(
        "auto", "states", BOTH, "state_space.auto", "A pilot, then groups from its fit or a climb"
    ),
    Runner("smc2", "states", BOTH, "state_space.smc2", "Density-tempered SMC²"),
    Runner("expanding", "states", BOTH, "state_space.expanding", "Sequential SMC²"),
    Runner("cloning", "states", OPTIMIZE, "state_space.cloning", "Data-cloning SMC²"),
    Runner("pmmh", "states", SAMPLE, "state_space.pmmh", "Particle marginal Metropolis-Hastings"),
]

# By family and command, the module whose `update(problem, options, job, parent)` carries a stored
# cloud over new rows. Where there is none, or it returns None, all the rows are fitted afresh.
UPDATERS = {
    ("general", "optimize"): "expanding.optimizing",
    ("general", "sample"): "expanding.sampling",
    ("states", "optimize"): "state_space.updating",
    ("states", "sample"): "state_space.updating",
}


def runners_for(family: str, command: str) -> dict[str, Runner]:
    return {one.kind: one for one in RUNNERS if one.family == family and command in one.commands}
