"""The default sampler."""

from pydantic import Field

from smcrun.execution.job import Job
from smcrun.methods.auto_sample.chains.diagnostics import chains_outcome
from smcrun.methods.auto_sample.chains.measurement import (
    EXPLORATION,
    FEW_DIMENSIONS,
    ChainRun,
    measure_by_chains,
)
from smcrun.methods.auto_sample.prior_mass import prior_mass
from smcrun.methods.auto_sample.rounds import (
    DEFAULT_PRECISION,
    Measurement,
    SamplingPlan,
    evidence_of,
    measure,
)
from smcrun.methods.common.gradients import MoveKind, dynamics_for
from smcrun.methods.common.options import Duplicating
from smcrun.methods.common.outcome import Outcome, history_table
from smcrun.methods.common.posterior import posterior_outcome
from smcrun.methods.common.posterior_checks import GROUPS, checked_prior
from smcrun.methods.common.posterior_density import PosteriorDensity
from smcrun.problems.common.base import Objective
from smcrun.support.errors import Notice
from smcrun.support.options import Count, Number

# Particles this correlated with where they were before a move have hardly moved.
_SLOWEST_MIXING = 0.8
# With fewer evaluations than this, tuning chains would leave too few for their draws.
_LEAST_FOR_CHAINS = 200_000


class MethodOptions(Duplicating):
    """Independent groups that start from a fit to exploratory runs. It needs no tuning."""

    precision: Number | None = Field(
        default=None,
        gt=0,
        le=1,
        description="Go on until the Monte Carlo error of every mean is at most this many "
        "posterior sds, and that of the log evidence at most this. Default: aim for "
        f"{DEFAULT_PRECISION} with limited effort.",
    )
    particles: Count = Field(
        default=SamplingPlan.particles,
        ge=50,
        description="In each group at first; exploratory runs grow with it. More find small modes.",
    )
    groups: Count = Field(default=SamplingPlan.groups, ge=2, le=10_000, description=GROUPS)
    move: MoveKind = Field(
        default="auto",
        description="`hamiltonian` needs a gradient and `metropolis` needs none. `auto` takes the "
        "first where there is one, unless its trajectories cost more than the second would.",
    )


def sample(problem: Objective, options: MethodOptions, job: Job) -> Outcome:
    prior = checked_prior(problem, options.particles * options.groups, options.duplicate)
    mass = prior_mass(prior, job, options.precision)
    # The prior's own error takes a part of what the evidence may have.
    precision = options.precision and options.precision * (0.85 if mass.error else 1.0)
    plan = SamplingPlan(options.groups, options.particles, precision, options.duplicate)
    density = PosteriorDensity(prior, problem.evaluator)
    found = _by_chains(problem, density, plan, options.move, job) or measure(density, plan, job)
    if isinstance(found, ChainRun):
        outcome, is_rough = chains_outcome(problem, prior, mass, found, job), not found.draws
    else:
        outcome = posterior_outcome(prior, job, found.groups, mass)
        outcome.tables["scouts"] = history_table(found.explorations, problem.value_of)
        outcome.notices += _doubts(found)
        is_rough = found.groups is found.explorations
    if found.stopped or found.error > (options.precision or float("inf")):
        why = f"method.{found.stopped}" if found.stopped else "the limit on memory or rounds"
        message = f"The run reached {why} before the wanted precision."
        if is_rough:
            message += " These figures come from its exploratory runs alone, and are rough."
        outcome.status, outcome.notices = "limit", [Notice("limit", message), *outcome.notices]
    elif not options.precision and found.error > 2.5 * DEFAULT_PRECISION:
        message = (
            f"This posterior is hard: a Monte Carlo error is as large as {found.error:.2g}, "
            "in posterior sds or in the log evidence. Set method.precision to work for longer."
        )
        outcome.notices.append(Notice("imprecise", message))
    return outcome


def _by_chains(
    problem: Objective, density: PosteriorDensity, plan: SamplingPlan, move: MoveKind, job: Job
) -> ChainRun | None:
    may_decline = move == "auto" and problem.space.dimension <= FEW_DIMENSIONS
    # A run that began without trajectories goes on without them.
    has_begun = EXPLORATION not in job.journal and "scout 1" in job.journal
    is_short = EXPLORATION not in job.journal and job.remaining < _LEAST_FOR_CHAINS
    if has_begun or (may_decline and (is_short or problem.space.is_discrete.any())):
        return None
    dynamics = dynamics_for(problem, density.prior, move, job)
    return measure_by_chains(density, dynamics, plan, job, may_decline) if dynamics else None


def _doubts(found: Measurement) -> list[Notice]:
    """Faults that the groups share, and that their scatter therefore cannot show."""
    notices = []
    explored, measured = evidence_of(found.explorations), evidence_of(found.groups)
    if (gap := explored.value - measured.value) > 1 + 4 * (explored.error + measured.error):
        message = (
            f"The exploratory runs met more posterior mass than the groups (by {gap:.2g} in "
            "logs), so the groups may all have missed a part of it. Raise method.particles."
        )
        notices.append(Notice("missed_mass", message))
    first = evidence_of(found.first or found.groups)
    if (gap := measured.value - first.value) > 0.25 + 3 * (first.error + measured.error):
        message = (
            f"Each refit found more posterior mass ({gap:.2g} more in logs), as in the neck of a "
            "funnel, so some may still be missing and the errors may be too small. If the model is "
            "hierarchical, state each level as a `prior`, or write it in non-centred form."
        )
        notices.append(Notice("missed_mass", message))
    correlations = sorted(one.history[-1]["correlation"] for one in found.groups)
    if correlations[len(correlations) // 2] > _SLOWEST_MIXING and found.error > DEFAULT_PRECISION:
        message = (
            "Particles moved little at the last stage, so the tails may be too light and the "
            "errors too small. Try the model in parameters that depend less on each other."
        )
        notices.append(Notice("slow_mixing", message))
    return notices
