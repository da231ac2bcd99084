"""The moves that test_invariance.py tries, which between them use every move and proposal.

To add one, write a function here under `@case(TARGET)`. It takes the target, which is one of
targets.py or any object like them, and a stage drawn exactly from it. It returns the moved stage,
and must step far enough for a fault to show: a test runs it on a wrong target to see that it does.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smcrun.methods.annealing import _Cooling
from smcrun.methods.forward_backward.assembly import assembled
from smcrun.methods.forward_backward.options import MethodOptions
from smcrun.methods.sabl.mutation import MixingRule, Mutation, RepeatedMutation, ReplayedMutation
from smcrun.methods.state_space.expanding import _RecordingAcceptance
from smcrun.methods.subsets.gibbs import Gibbs
from smcrun.methods.subsets.tempered import FrequencyProposal
from smcrun.smc.approximations.clusters import fit_clusters
from smcrun.smc.approximations.mixture import FittedMixture, fit_mixture
from smcrun.smc.approximations.normal import NormalFit
from smcrun.smc.hamiltonian.dynamics import Dynamics
from smcrun.smc.hamiltonian.move import Hamiltonian
from smcrun.smc.moves.chains import Chains
from smcrun.smc.moves.metropolis import Metropolis, metropolis_step
from smcrun.smc.moves.until_mixed import UntilMixed
from smcrun.smc.proposals.independence import IndependenceProposal
from smcrun.smc.proposals.normal_mixture import NormalMixtureProposal
from smcrun.smc.proposals.normal_or_walk import NormalOrWalkProposal
from smcrun.smc.proposals.portfolio import PortfolioProposal
from smcrun.smc.proposals.random_walk import AxisWalk, blocks_of
from smcrun.smc.proposals.student_mixture import CrossFittedProposal, StudentMixtureProposal
from smcrun.smc.transforms.transform import fit_transform
from tests.smc.moves.targets import Conjugate, Hierarchical, Skewed, Subsets

CASES = {}


@dataclass(frozen=True)
class Case:
    target: type
    move: object
    particles: int = 4000
    has_correction: bool = False


def case(target, **settings):
    """With `has_correction`, the case must also fail once the proposal's correction is dropped."""

    def register(move):
        CASES[move.__name__] = Case(target, move, **settings)
        return move

    return register


def steps(target, proposal, count=20):
    return Metropolis(target, proposal, math.inf, count)


def poor_mixture(target, rng):
    """Fitted to too few points, and wrongly weighted, so that every correction matters."""
    few = target.draw(rng, 150)
    transform = fit_transform(target.prior, few)
    halves = np.split(transform.forward(few)[0][few[:, 0].argsort()], 2)
    components = tuple(fit_clusters(half).components[0] for half in halves)
    mixture = FittedMixture(np.array([0.8, 0.2]), components, df=6)
    return partial(StudentMixtureProposal, transform, mixture)


@case(Skewed, has_correction=True)
def normal_or_walk(target, stage, rng):
    return steps(target, NormalOrWalkProposal).apply(stage, rng)


@case(Skewed, has_correction=True)
def portfolio(target, stage, rng):
    return steps(target, partial(PortfolioProposal, width=4 * target.sd)).apply(stage, rng)


@case(Skewed, has_correction=True)
def normal_mixture(target, stage, rng):
    return _RecordingAcceptance(steps(target, NormalMixtureProposal, 8)).apply(stage, rng)


@case(Skewed, has_correction=True)
def independence(target, stage, rng):
    proposal = IndependenceProposal(fit_mixture(target.draw(rng, 200), df=5))
    return steps(target, lambda stage: proposal, 10).apply(stage, rng)


@case(Skewed, has_correction=True)
def independence_from_a_normal(target, stage, rng):
    proposal = IndependenceProposal(NormalFit.of(target.draw(rng, 200)))
    return steps(target, lambda stage: proposal, 10).apply(stage, rng)


@case(Skewed)
def axis_walk(target, stage, rng):
    return steps(target, AxisWalk, 60).apply(stage, rng)


@case(Hierarchical, has_correction=True)
def student_mixture(target, stage, rng):
    return steps(target, poor_mixture(target, rng), 15).apply(stage, rng)


@case(Hierarchical)
def student_mixture_beside_another_move(target, stage, rng):
    """The proposal keeps what it knows of the points, which the other move makes stale."""
    stage = stage.tuned()
    proposals = [poor_mixture(target, rng)(stage) for _ in range(2)]
    for proposal in proposals * 6:
        stage, _ = metropolis_step(stage, target, proposal, rng)
    return stage


@case(Hierarchical, has_correction=True)
def until_mixed(target, stage, rng):
    return UntilMixed(target, partial(CrossFittedProposal, target.prior), 0.2, 20).apply(stage, rng)


@case(Skewed)
def chains(target, stage, rng):
    move = Chains(target, warmup=0, draws=40)
    stage = move.start(stage, np.linalg.cholesky(np.cov(target.draw(rng, 200).T)))
    return move.apply(move.apply(stage, rng), rng)


@case(Skewed)
def chains_in_turn(target, stage, rng):
    move = Chains(target, warmup=0, draws=12, update="in_turn")
    return move.apply(move.start(stage, np.diag(target.sd)), rng)


@case(Skewed)
def annealing(target, stage, rng):
    """Not adapting, since a step size that follows one chain's own past keeps no target."""
    move = _Cooling(target, np.ones(1), blocks_of("in_turn", 6), adapts=False)
    stage = stage.tuned(sd=target.sd, scales=np.ones((6, len(stage.cloud))), best=stage.cloud)
    for _ in range(10):
        stage = move.apply(stage, rng)
    return stage


def _mutated(target, stage, rng):
    rule = MixingRule(efficiency=math.inf, sweeps=20)
    move = Mutation(target, 2, rule, rule, lambda stage: False, keeps_design=True)
    return move.apply(stage, rng)


@case(Skewed)
def sabl(target, stage, rng):
    return _mutated(target, stage.tuned(shares=np.zeros(4)), rng)


@case(Skewed)
def sabl_replayed(target, stage, rng):
    stage = stage.tuned(shares=np.zeros(4))
    first = _mutated(target, replace(stage, cloud=target(target.draw(rng, 200))), rng)
    return ReplayedMutation(target, first.tuning["walks"]).apply(stage, rng)


@case(Conjugate, particles=2000)
def hamiltonian_within_sabl(target, stage, rng):
    move = Hamiltonian(Dynamics(target.prior, target.likelihood), lambda count: None)
    rule = MixingRule(efficiency=math.inf, sweeps=3)
    repeated = RepeatedMutation(move, rule, rule, lambda stage: False)
    return repeated.apply(stage.tuned(shares=np.zeros(4)), rng)


def _sampler(target, stage, rng, repeats=1, **options):
    """With no selection, whose copies would widen the standard errors."""
    move = assembled(None, target, MethodOptions(selection="none", **options)).move
    for _ in range(repeats):
        stage = move.apply(stage, rng)
    return stage


@case(Skewed, has_correction=True)
def sampler_metropolis(target, stage, rng):
    return _sampler(target, stage, rng, acceptance=5)


@case(Skewed)
def sampler_in_turn(target, stage, rng):
    return _sampler(target, stage, rng, 10, update="in_turn")


@case(Skewed, particles=40_000)
def sampler_same_backward_kernel(target, stage, rng):
    return _sampler(target, stage, rng, 2, forward="walk", backward="same")


@case(Skewed, particles=1500)
def sampler_optimal_backward_kernel(target, stage, rng):
    return _sampler(target, stage, rng, forward="walk", backward="optimal")


@case(Subsets, particles=6000)
def gibbs(target, stage, rng):
    return Gibbs(target.evaluator, target.evaluator.terms.whole, 3).apply(stage, rng)


@case(Subsets, particles=6000, has_correction=True)
def subset_frequencies(target, stage, rng):
    return steps(target, partial(FrequencyProposal, target.start), 12).apply(stage, rng)
