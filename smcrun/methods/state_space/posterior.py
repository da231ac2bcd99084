"""The summary of a state-space model's posterior: the parameters, the states, and the filters."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Stopped
from smcrun.methods.auto_sample.prior_mass import prior_mass
from smcrun.methods.common.optimum import tally_notices
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.posterior import posterior_outcome
from smcrun.methods.state_space.likelihood import FilterLikelihood, filter_size, noise_notices
from smcrun.smc.cloud import Stage
from smcrun.smc.resampling import systematic
from smcrun.support.arrays import Floats
from smcrun.support.clock import under_limits

# Pairs of filters that give the sd of the noise to about an eighth.
_NOISE_PAIRS = 32
# Parameter values over which the states are averaged.
_STATE_DRAWS = 2000


def thinned(stage: Stage, count: int, rng: Generator) -> Stage:
    """At most `count` particles for the same target. Copies become weights, so the ESS is true."""
    kept, copies = np.unique(systematic(stage.cloud.weights, count, rng), return_counts=True)
    return replace(stage, cloud=replace(stage.cloud[kept], log_weights=np.log(copies)))


def without_filters(stage: Stage) -> Stage:
    return replace(stage, cloud=replace(stage.cloud, extras={}))


def add_states(
    outcome: Outcome, likelihood: FilterLikelihood, points: Floats, particles: int
) -> None:
    """The noise of filters of this size, and the states, at equally weighted parameter values."""
    problem, job = likelihood.problem, likelihood.job
    about: dict[str, Any] = {"state_particles": particles, "compiled": not problem.filter.obstacle}
    outcome.summary["filter"] = about
    job.allow_overtime()
    # A limit that is reached now must not cost the answer.
    with suppress(Stopped):
        about["noise"] = likelihood.once(
            "noise", lambda part: part.noise(points, particles, part.job.seed.rng(), _NOISE_PAIRS)
        )
        outcome.notices += noise_notices(about["noise"], particles)
    rng = job.seed.child("states").rng()
    try:
        with under_limits(job):
            outcome.add(problem.state_findings(points, particles, rng, likelihood.threads))
    except Stopped as limit:
        outcome.stop_short(str(limit), "it had estimated the states, so there is no states.csv")
    outcome.notices += tally_notices(problem, job.tally)


def states_posterior(
    likelihood: FilterLikelihood,
    groups: Sequence[Stage],
    stored: Sequence[Stage] | None = None,
    has_evidence: bool = True,
) -> Outcome:
    """From the groups' last stages. `stored` are those for `update`, if they are others."""
    problem, job = likelihood.problem, likelihood.job
    prior = problem.prior()
    outcome = posterior_outcome(prior, job, groups, prior_mass(prior, job), has_evidence)
    rng = job.seed.child("draws").rng()
    share = min(-(-_STATE_DRAWS // len(groups)), len(groups[0].cloud))
    points = [one.cloud.points[systematic(one.cloud.weights, share, rng)] for one in groups]
    particles = min(filter_size(one) for one in groups)
    add_states(outcome, likelihood, np.concatenate(points), particles)
    outcome.state = {
        "groups": list(stored or groups),
        "names": problem.space.names,
        "steps": likelihood.steps,
        "fingerprint": problem.fingerprint(likelihood.steps),
    }
    return outcome
