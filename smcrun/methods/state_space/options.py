"""The settings that the methods for state-space models share, and the move that they describe."""

from collections.abc import Callable
from functools import partial

from numpy.random import Generator
from pydantic import Field

from smcrun.methods.common.options import MAX_CELLS, DuplicateOptions, ParticleOptions
from smcrun.methods.common.published import duplicated_by
from smcrun.methods.state_space.likelihood import FilterTarget
from smcrun.problems.state_space.base import StateSpace
from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm, Bridge
from smcrun.smc.moves.metropolis import Metropolis, Target
from smcrun.smc.proposals.normal_mixture import NormalMixtureProposal
from smcrun.smc.resampling import Resampling
from smcrun.support.errors import InputError
from smcrun.support.options import Count, Number, Options

MOST_STATE_PARTICLES = 1_000_000
# Ends a stage at which noise refuses almost every proposal; each move costs a filter a particle.
_MOST_MOVES = 40


class FilterOptions(Options):
    state_particles: Count | None = Field(
        default=None,
        ge=2,
        le=MOST_STATE_PARTICLES,
        description="Particles in each filter. Default: as many as give the log-likelihood's "
        "noise an sd of about 1.",
    )


class CloudOptions(ParticleOptions, FilterOptions):
    particles: Count = Field(default=256, ge=16, description="Parameter values in each cloud.")
    acceptance: Number = Field(
        default=1.2,
        gt=0,
        le=1000,
        description="Each stage moves until its acceptance rates add up to this.",
    )


class GroupOptions(CloudOptions):
    groups: Count = Field(
        default=6,
        ge=2,
        le=10_000,
        description="Independent groups, whose scatter gives the errors.",
    )


def smc2_algorithm(
    bridge: Bridge, target: Target, options: CloudOptions, below: float = 1.0
) -> Algorithm:
    """Proposals from a four-component normal mixture, as in Duan, Li and Xu (2022), section 6.1."""
    most = int(_MOST_MOVES * max(1, options.acceptance / 2))
    move = Metropolis(target, NormalMixtureProposal, options.acceptance, most)
    return Algorithm(bridge, Resampling(options.resampling, below), move)


def run_smc2(
    name: str,
    bridge: Bridge,
    target: FilterTarget,
    options: CloudOptions,
    start: Callable[[Generator], Stage],
) -> Stage:
    return target.likelihood.job.run(name, smc2_algorithm(bridge, target, options), start)


def duplicated(stage: Stage, target: FilterTarget, options: CloudOptions) -> Stage:
    """`duplicated_by` the moves of SMC²."""
    algorithm_for = partial(smc2_algorithm, target=target, options=options)
    return duplicated_by(algorithm_for, stage, options.duplicate, target.likelihood.job)


def check_memory(
    problem: StateSpace, particles: int, state_particles: int, duplicate: DuplicateOptions | None
) -> None:
    particles *= duplicate.growth if duplicate else 1
    if particles * state_particles * (problem.filter.width + 1) > MAX_CELLS:
        raise InputError(
            f"{particles:,} filters of {state_particles:,} particles pass the limit of "
            f"{MAX_CELLS:,} numbers. Use fewer of either.",
            ("method", "particles"),
        )
