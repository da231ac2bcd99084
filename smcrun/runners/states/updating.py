"""Taking new steps into a stored run of a state-space model."""

from dataclasses import replace

from smcrun.engine.cloud import Cloud
from smcrun.engine.job import Job
from smcrun.errors import Notice
from smcrun.problems.states.base import StateSpace
from smcrun.runners.expanding.carrying import Parent
from smcrun.runners.options import Limits
from smcrun.runners.outcome import Outcome
from smcrun.runners.states import auto, expanding
from smcrun.runners.states.climbing import Summit
from smcrun.runners.states.likelihood import Likelihood
from smcrun.runners.states.optimum import from_cloud, maximum


def update(problem: StateSpace, options: Limits, job: Job, parent: Parent) -> Outcome | None:
    state = parent.state
    if state["names"] != problem.space.names:
        return None
    likelihood = Likelihood.of(problem, job)
    if "groups" not in state:
        summit = Summit(state["point"], state["root"], state["root"])
        return maximum(
            likelihood,
            options,
            lambda part: replace(from_cloud(part, state["cloud"]), summit=summit),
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
    size = int(auto.MARGIN * from_cloud(likelihood, groups[0]).unit)
    outcome = auto.sample_near(likelihood, cloud, size, auto.MethodOptions())
    cause = (
        "The new rows change the earlier steps or the model's settings"
        if has_filters
        else "The earlier run kept no filters"
    )
    message = f"{cause}, so the whole series was filtered again, starting from its posterior."
    outcome.notices.append(Notice("refitted", message))
    return outcome
