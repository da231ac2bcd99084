"""With no budget: rounds of searches that can run side by side, until the best value stands."""

import math

from smcrun.execution.job import Job
from smcrun.methods.auto_optimize.restarts import Restarts
from smcrun.methods.auto_optimize.search import Search
from smcrun.methods.auto_optimize.styles import Style, is_plain

_MOST_ROUNDS = 8
_SCOUTS, _MOST_EXTRA_SCOUTS = 4, 16
# Up to this dimension a cloud costs so little that it is run even if all the scouts agree.
_CHEAP_CLOUDS = 10


def until_it_stands(restarts: Restarts, job: Job) -> None:
    unbeaten = 0
    for number in range(_MOST_ROUNDS):
        before = list(restarts.done)
        styles = _styles(restarts, number)
        restarts.run(job, [restarts.plan(style) for style in styles], [math.inf] * len(styles))
        agreement = restarts.agreement
        stood = any(agreement.agree(agreement.best, one) for one in before)
        unbeaten = unbeaten + 1 if stood else 0
        # A misplaced term can draw every scout of one round.
        if not number and restarts.searcher.is_sum_of_terms:
            continue
        if unbeaten >= _rounds_to_stand(restarts, restarts.done[len(before) :]):
            return


def _styles(restarts: Restarts, number: int) -> list[Style]:
    scouts: list[Style] = ["scout"] * _SCOUTS
    searcher, is_unanimous = restarts.searcher, len(restarts.done) > 2 and restarts.is_unanimous
    if searcher.structure and is_plain(searcher.region):
        # Gauss-Newton steps do far more for a smooth fit than any cloud of values can.
        is_smooth = 2 * sum(one["is_converged"] for one in restarts.done) > len(restarts.done)
        if is_smooth and (number < 3 or len(restarts.agreement.finders) > 2):
            return scouts * (1 if number < 2 else 2)
    elif is_unanimous and is_plain(searcher.region) and searcher.dimension > _CHEAP_CLOUDS:
        return scouts
    clouds: list[Style] = ["refit"] if searcher.region.held else ["walk", "refit"]
    if is_unanimous or not number:
        return clouds + scouts
    # Where searches disagree, enough scouts to cost about as much as the last cloud did.
    costs = [one["evaluations"] for one in restarts.of_style("scout")]
    latest = max((one["evaluations"] for one in restarts.of_style(clouds[0])[-1:]), default=0)
    extra = min(latest * len(costs) // sum(costs), _MOST_EXTRA_SCOUTS)
    shrink: list[Style] = ["shrink"] if number % 2 else []
    return shrink + clouds + scouts + scouts[:1] * extra


def _rounds_to_stand(restarts: Restarts, latest: list[Search]) -> int:
    """The more optima the searches have met, and the fewer agree, the longer they go on."""
    agreement = restarts.agreement
    finders = len(agreement.finders)
    lately = sum(agreement.agree(agreement.best, one) for one in latest)
    if finders >= 5 and lately >= 0.75 * len(latest) and agreement.rivals() <= 1:
        return 1
    if finders >= 8 and lately >= 0.75 * len(latest):
        return 1
    if finders >= 5 and (agreement.rivals() <= 2 or 3 * lately >= len(latest)):
        return 2
    return 3 if finders > 1 else 4
