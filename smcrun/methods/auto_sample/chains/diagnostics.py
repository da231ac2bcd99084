"""What a run by Hamiltonian chains says of itself, and the faults that it can see."""

from typing import Any

import numpy as np

from smcrun.analysis.bridge_sampling import LEAST_OVERLAP
from smcrun.execution.job import Job
from smcrun.methods.auto_sample.chains.draws import is_divergent
from smcrun.methods.auto_sample.chains.measurement import ChainRun
from smcrun.methods.common.outcome import Outcome, chosen_particles, history_table
from smcrun.methods.common.posterior import PriorMass, posterior_outcome
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Findings, Objective
from smcrun.smc.resampling import systematic
from smcrun.support.arrays import Array
from smcrun.support.errors import Notice, first_few

# A chain with fewer effective draws than this has not shown that it can cross the posterior.
_FEWEST_EFFECTIVE = 4.0
_LEAST_SHARE = 1e-3


def chains_outcome(
    problem: Objective, prior: Prior, mass: PriorMass, found: ChainRun, job: Job
) -> Outcome:
    outcome = posterior_outcome(prior, job, found.groups, mass, bool(found.draws), found.labels)
    for name, value_of in {"history": None, "scouts": problem.value_of}.items():
        table = history_table([found.explored], value_of)
        # The columns are those of a run in groups, whose moves measure `correlation`.
        blank = [None] * len(found.explored.history)
        outcome.tables[name] = table and {"group": blank} | table | {"correlation": blank}
    if found.modes[1:] and found.draws:
        outcome.arrays["particles"] = _equally_weighted(outcome.arrays["particles"], job)
    findings = _findings(problem.space, found)
    if not outcome.summary.keys() & {"log_evidence", "modes"}:
        findings.notices = [one for one in findings.notices if one.code != "evidence_unreliable"]
    outcome.add(findings)
    return outcome


def _equally_weighted(particles: dict[str, Array], job: Job) -> dict[str, Array]:
    """Every mode has as many draws, so the lighter ones are thinned. Whoever reads the stored draws
    without their weights then still sees the modes in their right shares."""
    rng, groups = job.seed.child("thinning").rng(), int(particles["groups"].max())
    weights = particles["weights"].reshape(groups, -1) * groups
    each = int(1 / weights.mean(axis=0).max())
    kept = np.concatenate(
        [at * len(own) + systematic(own, each, rng) for at, own in enumerate(weights)]
    )
    return chosen_particles(particles, kept)


def _findings(space: Space, found: ChainRun) -> Findings:
    if not found.draws:
        return Findings()
    logs = np.array([one.log_constant for one in found.bridges])
    counting = np.flatnonzero(logs > logs.max() + np.log(_LEAST_SHARE)).tolist()
    main, draws = found.modes[int(logs.argmax())], found.draws[int(logs.argmax())]
    summary: dict[str, Any] = {
        "chains": draws["values"].shape[1],
        "trajectories": sum(one["trajectories"] for one in found.draws),
        "leapfrog_steps": main.stepping.steps,
        "acceptance": draws["acceptance"],
        "divergences": sum(found.draws[at]["divergences"] for at in counting),
    }
    findings = Findings({"hamiltonian": summary})
    for at in counting:
        findings.notices += _divergences(space, found, at) + _slowness(space, found, at)
    findings.notices = list({one.code: one for one in findings.notices}.values())
    if found.has_more_peaks:
        message = (
            f"The posterior has more separate peaks than the {len(found.modes)} that were weighed, "
            "so some mass is missing. If they are relabellings of one fit, order the components "
            "with a constraint such as m1 < m2."
        )
        findings.notices.append(Notice("missed_mass", message))
    overlap = min(found.bridges[at].overlap for at in counting)
    if findings.notices or overlap < LEAST_OVERLAP:
        cause = (
            "the chains may have missed a part of it"
            if findings.notices
            else "it is too far from a normal in so many dimensions"
        )
        what = "the log evidence" + " and the modes' probabilities" * (len(counting) > 1)
        message = (
            f"The posterior's mass is in doubt, since {cause}. The error of {what} cannot be "
            "trusted."
        )
        findings.notices.append(Notice("evidence_unreliable", message))
    return findings


def _divergences(space: Space, found: ChainRun, index: int) -> list[Notice]:
    draws = found.draws[index]
    count = draws["divergences"]
    if not is_divergent(draws, found.has_short_steps):
        return []
    offsets = draws["diverged_at"] / count
    column = int(np.abs(offsets).argmax())
    side = "high" if offsets[column] > 0 else "low"
    message = (
        f"{count:,} of {draws['trajectories']:,} trajectories diverged, mostly where "
        f"{space.names[column]} is {side}. The posterior narrows sharply there, so that part may "
        "be missing from the draws. If other parameters' spread depends on it, state that as their "
        "prior, as in `u[group] ~ normal(mu, tau)`; otherwise try a tighter prior or a log scale."
    )
    return [Notice("divergences", message)]


def _slowness(space: Space, found: ChainRun, index: int) -> list[Notice]:
    """Chains whose means differ by much of the whole spread, as a high R-hat shows."""
    points = found.draws[index]["points"]
    points = points[:: max(1, len(points) // 32)]
    # Whether a draw is above the median has a variance, however heavy the tails.
    is_high = points > np.median(
        points[:: max(1, len(points) // 4)].reshape(-1, points.shape[2]), axis=0
    )
    between = is_high.mean(axis=0).var(axis=0) / 0.25 - 1 / len(points)
    slow = np.flatnonzero(between > 1 / _FEWEST_EFFECTIVE)
    if not len(slow) and found.modes[index].is_settled:
        return []
    names = [
        space.names[at]
        for at in (slow[np.argsort(-between[slow])] if len(slow) else [between.argmax()])
    ]
    message = (
        f"The chains move slowly in {first_few(names, 6)}, so they may not have reached all of the "
        "posterior and the errors may be too small. Set method.precision to run for longer, or "
        "write the model in parameters that depend less on each other."
    )
    return [Notice("slow_mixing", message)]
