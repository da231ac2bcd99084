"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön 2014), in independent chains.

The move renews each chain's path by a conditional filter, and then its parameters by Metropolis
steps given the path. A path of states pins down their own spread, so a second round of steps holds
the path's standardised noise instead (the interweaving of Yu and Meng 2011).
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TypedDict

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.execution.job import Job
from smcrun.filters.gibbs import PathSampler
from smcrun.filters.particle import new_keys
from smcrun.methods.common.options import Limits
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.state_space.likelihood import FilterLikelihood, FilterTarget
from smcrun.methods.state_space.optimum import fixed_posterior
from smcrun.methods.state_space.pmmh import ChainOptions, chain_starts, chains_outcome
from smcrun.parameters.space import Values
from smcrun.problems.state_space.base import StateSpace
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.moves.chains import Chains
from smcrun.smc.moves.metropolis import metropolis_step
from smcrun.smc.proposals.random_walk import PerChainWalk
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Notice, RunError
from smcrun.support.options import Count

# Best for a normal target in one dimension (Gelman, Roberts and Gilks 1996).
_ACCEPTANCE = 0.44
_BLOCKS, _SHORTEST_BLOCK = 50, 20
_FIRST_PATH_TRIES = 4
# Drawing ancestors costs the square of the particles.
_MOST_FIRST_PARTICLES = 500
# A row's state must be renewed this often in each chain for its posterior to have been explored.
_FEWEST_RENEWALS = 30


class MethodOptions(ChainOptions, Limits):
    """Chains over the states and the parameters in turn, which start from a pilot run of SMC²."""

    state_particles: Count = Field(
        default=16, ge=2, le=1000, description="Particles in each conditional filter."
    )


class _Tuning(TypedDict):
    """Beside those of `Chains`: the size of a step by form of path, axis and chain; and how often
    each row's state has been renewed since the warm-up."""

    steps: int
    roots: Floats
    blocks: list[Cloud]
    lengths: Floats
    renewals: Floats


@dataclass(frozen=True, kw_only=True)
class ParticleGibbs(Chains):
    """The term `value` is the joint density of the data and the `path` among the extras."""

    target: FilterTarget
    sampler: PathSampler
    particles: int

    def _given(
        self, is_centred: bool, paths: Floats, points: Floats, stage: Stage, _: Generator
    ) -> Cloud:
        """The target of the parameters. The extra `path` is in the other form."""
        problem = self.target.likelihood.problem
        terms, wanted = self.target.known_terms(points, stage)
        usable = np.where(wanted[:, None], points, stage.cloud.points)
        arguments = problem.arguments(problem.space.values(usable))
        density, other = self.sampler.joint(arguments, paths, is_centred)
        terms["value"] = np.where(wanted & ~np.isnan(density), density, -np.inf)
        return Cloud.of(points, terms, {"path": other})

    def _renewed(
        self, points: Floats, paths: Floats, particles: int, rng: Generator
    ) -> tuple[Floats, Floats]:
        likelihood, found = self.target.likelihood, list[tuple[Floats, Floats]]()

        def function(values: Values, rng: Generator) -> Floats:
            arguments = likelihood.problem.arguments(values)
            own = paths[sum(len(one[0]) for one in found) :][: len(arguments)]
            found.append(self.sampler.renewed(arguments, own, particles, new_keys(rng, len(own))))
            return np.zeros(len(own))

        likelihood.counted(function, points, particles * likelihood.steps, rng)
        renewed, is_new = map(np.concatenate, zip(*found, strict=True))
        return renewed, is_new

    def first_stage(self, points: Floats, root: Floats, size: int, rng: Generator) -> Stage:
        """Each chain's first path comes from a plain filter of `size` particles, or more."""
        stage = Stage(Cloud.of(points, {}), {"prior": 1.0, "value": 1.0})
        size = min(size, _MOST_FIRST_PARTICLES)
        paths, lacking = self.sampler.blank(len(points)), np.ones(len(points), bool)
        for attempt in range(_FIRST_PATH_TRIES):
            paths[lacking] = self._renewed(points[lacking], paths[lacking], size << attempt, rng)[0]
            cloud = self._given(True, paths, points, stage, rng)
            if not (lacking := ~np.isfinite(cloud.terms["value"])).any():
                stage = self.start(
                    replace(stage, cloud=replace(cloud, extras={"path": paths})), root
                )
                return stage.tuned(lengths=np.ones((2, *points.T.shape)), renewals=0.0)
            paths[lacking] = np.nan
        raise RunError("No path of the states was found to start from. Use pmmh or auto.")

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        stage = stage.tuned()
        tuning = stage.tuning_as(_Tuning)
        is_warming = tuning["steps"] < self.warmup
        phase, end = (self.warmup, 0) if is_warming else (self.draws, self.draws)
        length = min(self.warmup + end - tuning["steps"], max(_SHORTEST_BLOCK, phase // _BLOCKS))
        visited, rates = [], []
        for _ in range(length):
            cloud = stage.cloud
            paths, is_new = self._renewed(cloud.points, cloud.extras["path"], self.particles, rng)
            stage, accepted = self._moved(stage, paths, tuning, rng)
            tuning["steps"] += 1
            if is_warming:
                # A gain that fades lets the size settle (Robbins and Monro 1951).
                change = (accepted - _ACCEPTANCE) * 2 / math.sqrt(tuning["steps"])
                tuning["lengths"] = tuning["lengths"][: len(change)] * np.exp(change)
            else:
                tuning["renewals"] = tuning["renewals"] + is_new.mean(axis=0)
                visited.append(replace(stage.cloud, extras={}))
            rates.append(accepted.mean())
        if visited:
            tuning["blocks"] = [*tuning["blocks"], Cloud.joined(visited)]
        return stage.reporting(acceptance=float(np.mean(rates)), moves=length)

    def _moved(
        self, stage: Stage, paths: Floats, tuning: _Tuning, rng: Generator
    ) -> tuple[Stage, Floats]:
        """A step along each axis for each form of the path, and which were accepted."""
        forms, accepted = (True, False) if self.sampler.has_normal_draws else (True,), []
        axes, kept = np.eye(stage.cloud.points.shape[1]), paths
        for is_centred, lengths in zip(forms, tuning["lengths"], strict=False):
            target = partial(self._given, is_centred, paths)
            stage = replace(stage, cloud=target(stage.cloud.points, stage, rng))
            for axis, length in zip(axes, lengths, strict=True):
                walk = PerChainWalk(tuning["roots"] * axis * length[:, None, None])
                stage, taken = metropolis_step(stage, target, walk, rng)
                accepted.append(taken)
            paths = stage.cloud.extras["path"]
            kept = kept if is_centred else paths
        cloud = replace(
            self._given(True, kept, stage.cloud.points, stage, rng), extras={"path": kept}
        )
        return replace(stage, cloud=cloud), np.reshape(accepted, (len(forms), len(axes), -1))


def sample(problem: StateSpace, options: MethodOptions, job: Job) -> Outcome:
    likelihood = FilterLikelihood.of(problem, job)
    if not problem.space.dimension:
        return fixed_posterior(likelihood, options)
    if (system := problem.filter.system) is None:
        raise InputError(
            "particle Gibbs needs the density of a state's step, which only a model that compiles "
            f"has. This one does not, because {problem.filter.obstacle}. Use pmmh or auto.",
            ("method", "kind"),
        )
    chains = ParticleGibbs(
        target=FilterTarget(likelihood, {"prior": problem.prior().log_density}),
        warmup=options.warmup,
        draws=options.draws,
        sampler=PathSampler(system),
        particles=options.state_particles,
    )
    starts, root, size = chain_starts(likelihood, options, None)
    stage = job.run("chains", chains.algorithm, partial(chains.first_stage, starts, root, size))
    outcome = chains_outcome(likelihood, stage, options, size)
    renewals = stage.tuning_as(_Tuning)["renewals"]
    outcome.summary["mcmc"]["least_renewal"] = float(renewals.min() / options.draws)
    if renewals.min() < _FEWEST_RENEWALS:
        message = (
            f"The state at step {renewals.argmin() + 1:,} was renewed only {renewals.min():.0f} "
            "times in a chain, so the answer may be further off than its errors say. Precise "
            "observations and outliers do that. Raise method.state_particles, or use method auto."
        )
        outcome.notices.append(Notice("slow_mixing", message))
    return outcome
