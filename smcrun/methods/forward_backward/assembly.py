"""From the settings of `sampler` to an algorithm for the one loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.methods.forward_backward.options import MethodOptions
from smcrun.methods.forward_backward.propagation import (
    BackwardKernel,
    MarkovKernel,
    Propagation,
    Rejection,
)
from smcrun.methods.forward_backward.user_kernels import UserKernel
from smcrun.smc.approximations.normal import NormalFit, needed_shrinkage
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.compound import NoOp
from smcrun.smc.loop import Algorithm, Bridge, Move, Selection
from smcrun.smc.moves.metropolis import Metropolis, Target, metropolis_step
from smcrun.smc.proposals.normal_or_walk import NormalOrWalkProposal
from smcrun.smc.proposals.random_walk import RandomWalk, blocks_of, conditional_root
from smcrun.smc.resampling import Resampling
from smcrun.smc.schedules import powers_by_formula
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError

BUILT_IN = ("metropolis", "walk", "same", "optimal")


@dataclass(frozen=True)
class _Invariant:
    """With equation 10 for the backward kernel the weights ignore the step, so selection leads."""

    move: Move
    selection: Selection

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        stage = self.selection.apply(stage, rng)
        # Weights that selection has left in place must not shape the proposal.
        moved = self.move.apply(replace(stage, cloud=stage.cloud.unweighted()), rng)
        return replace(moved, cloud=replace(moved.cloud, log_weights=stage.cloud.log_weights))


@dataclass(frozen=True)
class _Sweep:
    target: Target
    walks: Callable[[Stage], list[RandomWalk]]

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        rates = []
        for walk in self.walks(stage):
            stage, accepted = metropolis_step(stage, self.target, walk, rng)
            rates.append(accepted.mean())
        return stage.reporting(acceptance=float(np.mean(rates)), moves=len(rates))


@dataclass(frozen=True)
class _Iteration:
    """A formula's iteration 0 only corrects the first draws for its target, and selects."""

    move: Move
    selection: Selection
    has_formula: bool

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        is_first = self.has_formula and not stage.index
        stage = (self.selection if is_first else self.move).apply(stage, rng)
        return stage.reporting(log_ratio=stage.log_evidence)


def backward_of(options: MethodOptions) -> str:
    return options.backward or ("optimal" if options.update == "together" else "same")


def formula_of(options: MethodOptions) -> Floats | None:
    if (options.power is None) != (options.iterations is None):
        given = "iterations" if options.power is None else "power"
        raise InputError("give both `power` and `iterations`, or neither.", ("method", given))
    if options.power is None or options.iterations is None:
        return None
    return powers_by_formula(options.power, options.iterations, ("method", "power"))


def check_kernels(options: MethodOptions) -> None:
    forward, backward = options.forward, backward_of(options)
    if forward == "metropolis" and options.backward:
        raise InputError(
            "a Metropolis step is its own reversal. Set method.forward to walk or to your class.",
            ("method", "backward"),
        )
    if forward not in BUILT_IN[:2] and (options.step or options.update == "in_turn"):
        setting = "step" if options.step else "update"
        raise InputError("this is for the built-in forward kernels.", ("method", setting))
    if options.update == "in_turn" and backward != "same":
        raise InputError("with `update: in_turn` this must be `same`.", ("method", "backward"))
    for setting, name, built_in, methods in (
        ("forward", forward, BUILT_IN[:2], ("draw", "log_density")),
        ("backward", backward, BUILT_IN[2:], ("log_density",)),
    ):
        if name in built_in:
            continue
        if options.file is None and not name.startswith("<"):
            raise InputError(
                f"'{name}' is neither {' nor '.join(built_in)}, and there is no method.file to "
                "find it in.",
                ("method", setting),
            )
        UserKernel(options.file, name, setting).check(*methods)


def assembled(bridge: Bridge, target: Target, options: MethodOptions) -> Algorithm:
    selections: dict[str, Selection] = {
        "resample": Resampling(options.resampling),
        "rejection": Rejection(options.resampling),
        "none": NoOp(),
    }
    selection = selections[options.selection]

    def where_defined(points: Floats, stage: Stage, rng: Generator) -> Cloud:
        """At power 0 the value has no say, and must still keep out undefined points."""
        cloud = target(points, stage, rng)
        if not stage.powers["value"]:
            cloud.terms["initial"][np.isinf(cloud.terms["value"])] = -np.inf
        return cloud

    move: Move
    if options.forward != "metropolis":
        move = Propagation(where_defined, lambda stage: _pairs(stage, options), selection)
    elif options.step or options.update == "in_turn":
        move = _Invariant(_Sweep(where_defined, lambda stage: _walks(stage, options)), selection)
    else:
        move = _Invariant(
            Metropolis(where_defined, NormalOrWalkProposal, options.acceptance), selection
        )
    return Algorithm(bridge, NoOp(), _Iteration(move, selection, options.power is not None))


def _walks(stage: Stage, options: MethodOptions) -> list[RandomWalk]:
    cloud = stage.cloud
    blocks = blocks_of(options.update, cloud.points.shape[1])
    if options.step:
        return [RandomWalk.of_sd(columns, options.step) for columns in blocks]
    spread = NormalFit.of(cloud.points, shrink=needed_shrinkage(cloud.points))
    if options.forward == "metropolis":
        scale = 2.0
    elif backward_of(options) == "optimal":
        scale = 0.7
    else:
        # The target's ratio over a step is the weight, and has a finite variance only if short.
        scale = 0.3 / math.sqrt(len(blocks[0]))
    return [RandomWalk(columns, scale * conditional_root(spread, columns)) for columns in blocks]


def _pairs(stage: Stage, options: MethodOptions) -> list[tuple[MarkovKernel, BackwardKernel]]:
    def written(name: str, setting: str) -> UserKernel:
        return UserKernel(options.file, name, setting, stage.powers["value"])

    name = backward_of(options)
    backward: BackwardKernel = (
        "same" if name == "same" else "optimal" if name == "optimal" else written(name, "backward")
    )
    if options.forward == "walk":
        return [(walk, backward) for walk in _walks(stage, options)]
    return [(written(options.forward, "forward"), backward)]
