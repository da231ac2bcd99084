"""SABL's cycles of correction, selection and mutation, run once or twice."""

from collections.abc import Callable
from dataclasses import replace

from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.methods.common.options import ParticleOptions, check_size
from smcrun.methods.common.published import duplicated
from smcrun.methods.sabl.correction import replayed, with_plan
from smcrun.methods.sabl.mutation import (
    MixingRule,
    Mutation,
    MutationTuning,
    RepeatedMutation,
    ReplayedMutation,
)
from smcrun.methods.sabl.options import MethodOptions
from smcrun.methods.sabl.selection import WithinGroups, joined, parted
from smcrun.parameters.space import Space
from smcrun.smc.cloud import Stage
from smcrun.smc.compound import FollowedBy
from smcrun.smc.loop import Algorithm, Bridge, Move
from smcrun.smc.moves.metropolis import Target


def passes(
    bridge: Bridge,
    target: Target,
    first_stage: Callable[[int, Generator], Stage],
    space: Space,
    options: MethodOptions,
    job: Job,
    move: Move | None = None,
) -> list[Stage]:
    """The last stage of each pass. A `move` takes the place of the random walk."""
    check_size(options.groups * options.particles, space.dimension, options.duplicate)
    selection = WithinGroups(options.resampling)
    usual = MixingRule(options.rne, options.max_moves)
    final = MixingRule(options.final_rne, options.final_max_moves)
    mutation: Move
    if move:
        mutation = RepeatedMutation(move, usual, final, bridge.finished)
    else:
        blocks = options.columns_of_blocks(space)
        mutation = Mutation(target, blocks, usual, final, bridge.finished, options.two_pass)

    def start(rng: Generator) -> Stage:
        return joined([first_stage(options.particles, rng) for _ in range(options.groups)])

    if not options.two_pass:
        return [job.run("cycles", Algorithm(bridge, selection, mutation), start)]
    planning = Algorithm(FollowedBy(bridge, with_plan), selection, mutation)
    first = job.run("first pass", planning, start)
    walks = first.tuning_as(MutationTuning)["walks"]
    replay = Algorithm(replayed(first, target), selection, ReplayedMutation(target, walks))
    return [first, job.run("second pass", replay, start)]


def final_groups(stage: Stage, target: Target, options: MethodOptions, job: Job) -> list[Stage]:
    """Each group by itself, duplicated if that is asked for."""
    moves = ParticleOptions()
    return [
        replace(
            duplicated(group, target, options.duplicate, moves, job, f"duplication {number}"),
            history=stage.history,
        )
        for number, group in enumerate(parted(stage), start=1)
    ]
