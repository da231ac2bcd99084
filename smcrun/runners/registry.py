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
        return import_module(f"smcrun.runners.{self.module}")


OPTIMIZE, SAMPLE, BOTH = ("optimize",), ("sample",), ("optimize", "sample")

RUNNERS = [
    Runner("auto", "general", OPTIMIZE, "auto", "Independent searches and a local polish"),
    Runner("tempered", "general", OPTIMIZE, "tempered", "Density-tempered SMC as published"),
    Runner("cloning", "general", OPTIMIZE, "cloning", "Tempering, then rounds at powers of 4"),
    Runner("sabl", "general", BOTH, "sabl", "Geweke's groups, with numerical standard errors"),
    Runner("sampler", "general", BOTH, "sampler", "Forward and backward kernels, yours included"),
    Runner("psmco", "general", OPTIMIZE, "psmco", "Samplers on mini-batches", spares_data=True),
    Runner("mcmc", "general", BOTH, "mcmc", "Random-walk Metropolis, plain or SMC-modified"),
    Runner("annealing", "general", OPTIMIZE, "annealing", "Simulated annealing"),
    Runner("expanding", "general", OPTIMIZE, "expanding.optimizing", "The data a batch at a time"),
    Runner("expanding", "general", SAMPLE, "expanding.sampling", "The data a batch at a time"),
    Runner("auto", "general", SAMPLE, "sampling.auto", "Scouts, then groups from their fit"),
    Runner("tempered", "general", SAMPLE, "sampling.tempered", "Tempering in independent groups"),
    Runner("auto", "subsets", OPTIMIZE, "subsets.auto", "Independent searches with Gibbs moves"),
    Runner("tempered", "subsets", OPTIMIZE, "subsets.tempered", "Subset tempering as published"),
    Runner("auto", "states", BOTH, "states.auto", "A pilot, then groups from its fit or a climb"),
    Runner("smc2", "states", BOTH, "states.smc2", "Density-tempered SMC²"),
    Runner("expanding", "states", BOTH, "states.expanding", "Sequential SMC²"),
    Runner("cloning", "states", OPTIMIZE, "states.cloning", "Data-cloning SMC²"),
    Runner("pmmh", "states", SAMPLE, "states.pmmh", "Particle marginal Metropolis-Hastings"),
]

# By family and command, the module whose `update(problem, options, job, parent)` carries a stored
# cloud over new rows. Where there is none, or it returns None, all the rows are fitted afresh.
UPDATERS = {
    ("general", "optimize"): "expanding.optimizing",
    ("general", "sample"): "expanding.sampling",
    ("states", "optimize"): "states.updating",
    ("states", "sample"): "states.updating",
}


def runners_for(family: str, command: str) -> dict[str, Runner]:
    return {one.kind: one for one in RUNNERS if one.family == family and command in one.commands}
