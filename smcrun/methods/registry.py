"""The methods. Each module has `MethodOptions`, and for each command that it serves a function
of that name, which takes `(problem, options, job)` and returns an `Outcome`."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Method:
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

METHODS = [
    Method(
        "auto",
        "general",
        OPTIMIZE,
        "auto_optimize.optimizing",
        "Independent searches and a local polish",
    ),
    Method(
        "tempered", "general", OPTIMIZE, "tempered.optimizing", "Density-tempered SMC as published"
    ),
    Method("cloning", "general", OPTIMIZE, "cloning", "Tempering, then rounds at powers of 4"),
    Method("sabl", "general", BOTH, "sabl", "Geweke's groups, with numerical standard errors"),
    Method(
        "sampler",
        "general",
        BOTH,
        "forward_backward",
        "Forward and backward kernels, yours included",
    ),
    Method("psmco", "general", OPTIMIZE, "psmco", "Samplers on mini-batches", spares_data=True),
    Method("mcmc", "general", BOTH, "mcmc", "Random-walk Metropolis, plain or SMC-modified"),
    Method("annealing", "general", OPTIMIZE, "annealing", "Simulated annealing"),
    Method("expanding", "general", OPTIMIZE, "expanding.optimizing", "The data a batch at a time"),
    Method("expanding", "general", SAMPLE, "expanding.sampling", "The data a batch at a time"),
    Method("auto", "general", SAMPLE, "auto_sample.sampling", "Tempering, then independent groups"),
    Method("tempered", "general", SAMPLE, "tempered.sampling", "Tempering in independent groups"),
    Method("auto", "subsets", OPTIMIZE, "subsets.auto", "Independent searches with Gibbs moves"),
    Method("tempered", "subsets", OPTIMIZE, "subsets.tempered", "Subset tempering as published"),
    Method("auto", "states", BOTH, "state_space.auto", "A pilot, then groups or a local search"),
    Method("smc2", "states", BOTH, "state_space.smc2", "Density-tempered SMC²"),
    Method("expanding", "states", BOTH, "state_space.expanding", "Sequential SMC²"),
    Method("cloning", "states", OPTIMIZE, "state_space.cloning", "Data-cloning SMC²"),
    Method("pmmh", "states", SAMPLE, "state_space.pmmh", "Particle marginal Metropolis-Hastings"),
    Method("particle-gibbs", "states", SAMPLE, "state_space.particle_gibbs", "Particle Gibbs"),
]

# By family and command, the module whose `update(problem, options, job, parent)` carries a stored
# cloud over new rows. Where there is none, or it returns None, all the rows are fitted afresh.
UPDATERS = {
    ("general", "optimize"): "expanding.optimizing",
    ("general", "sample"): "expanding.sampling",
    ("states", "optimize"): "state_space.updating",
    ("states", "sample"): "state_space.updating",
}


def methods_for(family: str, command: str) -> dict[str, Method]:
    return {one.kind: one for one in METHODS if one.family == family and command in one.commands}
