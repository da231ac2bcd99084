"""What a run by Hamiltonian chains says of itself, and the faults that it can see."""

from typing import Any

import numpy as np

from smcrun.analysis.bridge_sampling import LEAST_OVERLAP
from smcrun.execution.job import Job
from smcrun.methods.auto_sample.chains.measurement import ChainRun
from smcrun.methods.common.outcome import Outcome, history_table
from smcrun.methods.common.posterior import PriorMass, posterior_outcome
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Findings, Objective
from smcrun.support.errors import Notice, first_few

# A lone divergence is a long step into a steep tail, which hides no mass. A chain at the mouth of
# a funnel diverges again and again. So a warning needs this share of repeats, or of all
# trajectories.
_REPEATED_SHARE, _FEWEST_REPEATED, _COMMON_DIVERGENCE = 0.1, 5, 0.01
# A chain with fewer effective draws than this has not shown that it can cross the posterior.
_FEWEST_EFFECTIVE = 4.0
_LEAST_SHARE = 1e-3


def chains_outcome(
    problem: Objective, prior: Prior, mass: PriorMass, found: ChainRun, job: Job
) -> Outcome:
    outcome = posterior_outcome(prior, job, found.groups, mass, bool(found.draws), found.labels)
    outcome.tables["history"] = history_table([found.explored])
    outcome.tables["scouts"] = history_table([found.explored], problem.value_of)
    findings = _findings(problem.space, found)
    if not outcome.summary.keys() & {"log_evidence", "modes"}:
        findings.notices = [one for one in findings.notices if one.code != "evidence_unreliable"]
    outcome.add(findings)
    return outcome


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
    is_stuck = draws["repeated"] >= max(_FEWEST_REPEATED, _REPEATED_SHARE * count)
    if not is_stuck and count <= _COMMON_DIVERGENCE * draws["trajectories"]:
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
