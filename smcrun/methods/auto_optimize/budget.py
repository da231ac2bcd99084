"""Spending a budget of evaluations on searches, until it is gone or the best is beyond doubt."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.restarts import Restarts, first_size, shrinking_pace
from smcrun.methods.auto_optimize.styles import SCOUTING, SearchPlan, Style, is_line, is_plain

_ON_A_LINE: dict[Style, float] = {"scout": 0.8, "refit": 0.2}
_OF_FEW: dict[Style, float] = {"refit": 0.7, "scout": 0.3}
_OF_MANY: dict[Style, float] = {
    "scout": 0.1,
    "refit": 0.4,
    "shrink": 0.3,
    "refine": 0.2,
    "walk": 0.04,
}
_OF_A_FIT: dict[Style, float] = {"scout": 0.7, "refit": 0.15, "walk": 0.15}
# Under constraints, and among integers and choices.
_OF_OTHERS: dict[Style, float] = {"scout": 0.2, "refit": 0.45, "walk": 0.35}
# Evaluations for each dimension, until a search of the style has shown what it costs.
_FIRST_COSTS: dict[Style, int] = {"scout": 40, "refit": 400, "refine": 400, "walk": 800}
# The share of the budget that the other styles have before the first of these.
_BEFORE: dict[Style, float] = {"shrink": 0.2, "refine": 0.5}
# These go on only if their first search matched the best.
_ON_TRIAL: tuple[Style, ...] = ("shrink", "walk")
# A value that so many large clouds have reached is not worth refining.
_ENOUGH_CLOUDS = 3
# A search in a round may cost this many times what is expected before it is cut off.
_ROOM = 2.5
_MOST_IN_A_ROUND = 8


def rounds_within(restarts: Restarts, job: Job, left: Callable[[], float]) -> Iterator[None]:
    """Each step is a round of searches. `left` gives the evaluations that they may still make.

    One search after another makes the most of each evaluation, since each knows the record so far.
    A user's own code may be slow, so its searches go in rounds that workers can share.
    """
    most, due = _MOST_IN_A_ROUND if restarts.searcher.problem.is_users_code else 1, 6
    while search_round := _next_round(restarts, left(), most):
        before = restarts.spent
        try:
            restarts.run(job, *map(list, zip(*search_round, strict=True)))
        except Stopped:
            job.check_time()
            if restarts.spent == before:
                return
        if len(restarts.done) >= due:
            if is_beyond_doubt(restarts):
                return
            due = int(1.1 * len(restarts.done))
        yield


def _shares(restarts: Restarts) -> dict[Style, float]:
    region = restarts.searcher.region
    if not is_plain(region):
        return _OF_OTHERS
    if is_line(region):
        return _ON_A_LINE
    if restarts.searcher.structure:
        return _OF_A_FIT
    if restarts.is_dear:
        return _OF_FEW
    # A walk moves every coordinate.
    return {style: one for style, one in _OF_MANY.items() if not (region.held and style == "walk")}


def _earned_shares(restarts: Restarts) -> dict[Style, float]:
    """The style that first reached the best value has twice its share."""
    shares = dict(_shares(restarts))
    if not restarts.done:
        return shares
    styles = [one["style"] for one in restarts.agreement.finders]
    if (leader := "scout" if styles[0] in SCOUTING else styles[0]) in shares:
        shares[leader] *= 2
    if "refine" in shares:
        dropped = [one for one in _ON_TRIAL if restarts.of_style(one) and one not in styles]
        if sum(one not in SCOUTING for one in styles) >= _ENOUGH_CLOUDS:
            dropped.append("refine")
        return {style: share for style, share in shares.items() if style not in dropped}
    return shares


def _next_round(restarts: Restarts, left: float, most: int) -> list[tuple[SearchPlan, float]]:
    """Searches with what each may spend. The last may need more room, and then gets the rest."""
    plans: list[SearchPlan] = []
    rooms: list[float] = []
    while len(plans) < most and (rest := left - sum(rooms)) >= 1:
        plan = _next(restarts, plans, rest)
        if (restarts.done or plans) and rest < 2 * plan.particles:
            break
        # A cloud's size follows from how the last of its style fared.
        if plan.style != "scout" and any(one.style == plan.style for one in plans):
            break
        ease = 1.1 if plan.style == "shrink" else _ROOM
        room = min(ease * _cost(restarts, plan), _cap(restarts, plan))
        if room > rest and 3 * rest < 2 * left:
            break
        plans.append(plan)
        rooms.append(min(room, rest))
    return [
        (plan, int(min(left * (room / sum(rooms)), _cap(restarts, plan))))
        for plan, room in zip(plans, rooms, strict=True)
    ]


def _next(restarts: Restarts, planned: list[SearchPlan], left: float) -> SearchPlan:
    """The style furthest behind its share of the budget, with a cloud that can finish."""
    shares, dimension = _earned_shares(restarts), len(restarts.searcher.region.axes)

    def used(style: Style) -> float:
        alike = SCOUTING if style == "scout" else (style,)
        spent = sum(one["evaluations"] for each in alike for one in restarts.of_style(each))
        promised = sum(_cost(restarts, one) for one in planned if one.style == style)
        if restarts.spent < _BEFORE.get(style, 0) * restarts.budget:
            return math.inf
        return (spent + promised) / shares[style]

    style = min(shares, key=used)
    plan = restarts.plan(style, sum(one.style == style for one in planned))
    if style == "shrink":
        evaluations = int(min(shares[style] / sum(shares.values()) * restarts.budget, 0.97 * left))
        particles = max(evaluations // shrinking_pace(dimension), first_size(style, dimension))
        return replace(plan, particles=particles, evaluations=evaluations)
    if style == "refine" or not (earlier := restarts.of_style(style)):
        return plan
    affordable = int(left * plan.particles / _cost(restarts, plan))
    least = min(earlier[0]["particles"], plan.particles)
    return replace(plan, particles=max(min(plan.particles, affordable), least))


def _cost(restarts: Restarts, plan: SearchPlan) -> float:
    """The evaluations to expect, by the costliest of the latest searches of its style."""
    if plan.style == "shrink":
        return plan.evaluations
    if not (latest := restarts.of_style(plan.style)[-3:]):
        return _FIRST_COSTS[plan.style] * len(restarts.searcher.region.axes) + plan.particles
    return plan.particles * max(one["evaluations"] / one["particles"] for one in latest)


def _cap(restarts: Restarts, plan: SearchPlan) -> float:
    """On a rough objective a tempered cloud can creep on at great cost and little gain."""
    if plan.style != "walk" or restarts.searcher.region.space.is_constrained:
        return restarts.budget
    return max(_shares(restarts)["walk"] * restarts.budget, 20 * plan.particles)


def is_beyond_doubt(restarts: Restarts) -> bool:
    """Many searches, large clouds among them, and nearly all end at the same value."""
    finders, done = restarts.agreement.finders, restarts.done
    if is_line(restarts.searcher.region) or restarts.searcher.structure:
        # Their scouts are thorough, and the clouds add little.
        scouts = sum(one["style"] == "scout" for one in finders)
        if scouts >= max(12, 0.75 * len(restarts.of_style("scout"))):
            return True
    clouds = sum(one["style"] not in SCOUTING for one in done)
    agreeing = sum(one["style"] not in SCOUTING for one in finders)
    return (len(finders) >= 0.9 * len(done) and len(done) >= 10 and agreeing >= 4) or (
        len(finders) >= 100 and agreeing >= max(10, 0.75 * clouds)
    )
