"""Spending a budget of evaluations on searches, until it is gone or the best is beyond doubt."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.agreement import Agreement
from smcrun.methods.auto_optimize.restarts import Restarts, SearchRound
from smcrun.methods.auto_optimize.search import Search, SearchPlan, Style

_SHARES: dict[Style, float] = {"scout": 0.2, "refit": 0.45, "walk": 0.35}
# Evaluations for each dimension, until a search of the style has shown what it costs.
_FIRST_COSTS: dict[Style, int] = {"scout": 60, "refit": 400, "walk": 800}
# A search in a round may cost this many times what is expected before it is cut off.
_ROOM = 2.5
_MOST_IN_A_ROUND = 8
# Each new best point is examined, unless that takes more than this share or the budget is smaller.
_SHARE_FOR_ASKING, _LEAST_FOR_ASKING = 0.03, 2000


def spend(restarts: Restarts, job: Job, kept: int, also_kept: Callable[[], float]) -> int:
    """All but `kept` of what the job may evaluate, and what `also_kept` asks for at a new best,
    which is the result.

    One search after another makes the most of each evaluation, since each knows the record so far.
    A user's own code may be slow, so its searches go in rounds that workers can share.
    """
    # A run that began in turn is resumed in turn.
    is_shared = restarts.searcher.problem.is_users_code and "search 1" not in job.journal
    rounds = (_in_rounds if is_shared else _in_turn)(restarts, job, kept)
    examined, due, reserve = -math.inf, 0.0, 0
    while True:
        with job.keeping_back(reserve):
            if next(rounds, True):
                return reserve
        before, is_new = job.tally.evaluations, job.tally.best_height > examined
        if job.allowance >= _LEAST_FOR_ASKING and is_new and before >= due:
            examined, reserve = job.tally.best_height, int(also_kept())
            due = before + (job.tally.evaluations - before) / _SHARE_FOR_ASKING


def _in_turn(restarts: Restarts, job: Job, kept: int) -> Iterator[None]:
    for number in itertools.count(1):
        if not (search_round := _next_round(restarts, job, job.remaining - kept, 1)):
            return
        ((plan, share),) = search_round
        try:
            restarts.add(
                [job.once(f"search {number}", SearchRound(restarts.searcher, [plan]), share)]
            )
        except Stopped:
            job.check_time()
            return
        if number % max(10, number // 100 * 10) == 0 and _is_beyond_doubt(restarts):
            return
        yield


def _in_rounds(restarts: Restarts, job: Job, kept: int) -> Iterator[None]:
    """A higher limit makes other rounds, so a search is named by its style and not by its place."""
    begun: Counter[Style] = Counter()
    due = 10
    while search_round := _next_round(restarts, job, job.remaining - kept, _MOST_IN_A_ROUND):
        shares = {}
        for plan, share in search_round:
            begun[plan.style] += 1
            shares[f"{plan.style} {begun[plan.style]}"] = share
        try:
            restarts.add(
                job.together(
                    shares, SearchRound(restarts.searcher, [one for one, _ in search_round])
                )
            )
        except Stopped:
            restarts.add(finished := list(job.results(shares).values()))
            job.check_time()
            if not finished:
                return
        if len(restarts.done) >= due:
            if _is_beyond_doubt(restarts):
                return
            due = int(1.1 * len(restarts.done))
        yield


def _next_round(
    restarts: Restarts, job: Job, left: float, most: int
) -> list[tuple[SearchPlan, float]]:
    """Searches with what each may spend. The last may need more room, and then gets the rest."""
    plans: list[SearchPlan] = []
    rooms: list[float] = []
    while len(plans) < most and (rest := left - sum(rooms)) >= 1:
        plan = _next(restarts, plans, rest)
        if (restarts.done or plans) and rest < 2 * plan.particles:
            break
        room = min(_ROOM * _cost(restarts, plan), _cap(restarts, job, plan))
        if room > rest and 3 * rest < 2 * left:
            break
        plans.append(plan)
        rooms.append(min(room, rest))
    return [
        (plan, min(int(left * (room / sum(rooms))), _cap(restarts, job, plan)))
        for plan, room in zip(plans, rooms, strict=True)
    ]


def _next(restarts: Restarts, planned: list[SearchPlan], left: float) -> SearchPlan:
    """The style furthest behind its share of the budget, with a cloud that can finish."""
    done = restarts.done
    leader = max(done, key=lambda one: one["height"])["style"] if done else None

    def used(style: Style) -> float:
        spent = sum(one["evaluations"] for one in _of_style(restarts, style))
        promised = sum(_cost(restarts, one) for one in planned if one.style == style)
        return (spent + promised) / _SHARES[style] / (2 if style == leader else 1)

    style = min(_SHARES, key=used)
    plan = restarts.plan(style, sum(one.style == style for one in planned))
    if not (earlier := _of_style(restarts, style)):
        return replace(plan, has_start=not (done or planned))
    affordable = int(left * earlier[-1]["particles"] / earlier[-1]["evaluations"])
    return replace(plan, particles=max(min(plan.particles, affordable), earlier[0]["particles"]))


def _of_style(restarts: Restarts, style: Style) -> list[Search]:
    return [one for one in restarts.done if one["style"] == style]


def _cost(restarts: Restarts, plan: SearchPlan) -> float:
    """The evaluations to expect, by the costliest of the latest searches of its style."""
    if not (latest := _of_style(restarts, plan.style)[-3:]):
        return _FIRST_COSTS[plan.style] * restarts.searcher.region.space.dimension
    return plan.particles * max(one["evaluations"] / one["particles"] for one in latest)


def _cap(restarts: Restarts, job: Job, plan: SearchPlan) -> float:
    """On a rough objective a tempered cloud can creep on at great cost and little gain."""
    is_capped = plan.style == "walk" and not restarts.searcher.region.space.is_constrained
    return job.allowance // 3 if is_capped else job.allowance


def _is_beyond_doubt(restarts: Restarts) -> bool:
    """Many searches, large clouds among them, and nearly all end at the same value."""
    finders = Agreement(restarts.done, restarts.searcher.region).finders
    thorough = sum(one["style"] != "scout" for one in restarts.done)
    agreeing = sum(one["style"] != "scout" for one in finders)
    return (len(finders) >= 0.9 * len(restarts.done) and agreeing >= 6) or (
        len(finders) >= 100 and agreeing >= max(10, 0.75 * thorough)
    )
