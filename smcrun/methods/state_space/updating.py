"""Taking new steps into a stored run of a state-space model."""

from dataclasses import replace

from smcrun.execution.job import Job
from smcrun.methods.common.options import Limits
from smcrun.methods.common.outcome import Outcome
from smcrun.methods.common.updating import Parent
from smcrun.methods.state_space import auto, expanding
from smcrun.methods.state_space.likelihood import FEWEST_PARTICLES, FilterLikelihood
from smcrun.methods.state_space.optimum import from_cloud, maximum
from smcrun.methods.state_space.trust_region import SurfaceFit
from smcrun.problems.state_space.base import StateSpace
from smcrun.smc.cloud import Cloud
from smcrun.support.errors import Notice


def update(problem: StateSpace, options: Limits, job: Job, parent: Parent) -> Outcome | None:
    state = parent.state
    if state["names"] != problem.space.names:
        return None
    likelihood = FilterLikelihood.of(problem, job)
    if "groups" not in state:
        surface_fit = SurfaceFit(state["point"], state["root"], state["root"])
        return maximum(
            likelihood,
            options,
            lambda part: replace(from_cloud(part, state["cloud"]), surface_fit=surface_fit),
        )

    groups, seen = state["groups"], state["steps"]
    has_filters = bool(groups[0].cloud.extras)
    if has_filters and problem.fingerprint(seen) == state["fingerprint"]:
        settings = expanding.MethodOptions.shared_with(options)
        carried = likelihood.each(
            "group",
            lambda part, index: expanding.carried_on(part, settings, groups[index], seen),
            len(groups),
        )
        return expanding.outcome_of(likelihood, carried)

    cloud = Cloud.joined([Cloud(one.cloud.points, {}, one.cloud.log_weights) for one in groups])
    size = int(auto.MARGIN * max(from_cloud(likelihood, groups[0]).unit, FEWEST_PARTICLES))
    outcome = auto.sample_near(likelihood, cloud, size, auto.MethodOptions())
    cause = (
        "The stored filters are of other steps, other settings or an earlier version"
        if has_filters
        else "The earlier run kept no filters"
    )
    message = f"{cause}, so the whole series was filtered again, starting from its posterior."
    outcome.notices.append(Notice("refitted", message))
    return outcome
