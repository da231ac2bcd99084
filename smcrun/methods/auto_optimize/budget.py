"""Spending a budget of evaluations on searches, until it is gone or the best is beyond doubt."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.agreement import Agreement
from smcrun.methods.auto_optimize.restarts import Campaign, Wave
from smcrun.methods.auto_optimize.search import Plan, Search, Style

_SHARES: dict[Style, float] = {"scout": 0.2, "refit": 0.45, "walk": 0.35}
# Evaluations for each dimension, until a search of the style has shown what it costs.
_FIRST_COSTS: dict[Style, int] = {"scout": 60, "refit": 400, "walk": 800}
# A search in a wave may cost this many times what is expected before it is cut off.
_ROOM = 2.5
_MOST_IN_A_WAVE = 8
# Half of a smaller budget is too little to share.
_LEAST_FOR_ASKING = 2000


def spend(campaign: Campaign, job: Job, kept: int, also_kept: Callable[[], float]) -> None:
    """All but `kept` of what the job may evaluate, and what `also_kept` asks for halfway.

    One search after another makes the most of each evaluation, since each knows the record so far.
    A user's own code may be slow, so its searches go in waves that workers can share.
    """
    # A run that began in turn is resumed in turn.
    is_shared = campaign.searcher.problem.is_users_code and "search 1" not in job.journal
    rounds = (_in_waves if is_shared else _in_turn)(campaign, job, kept)
    for _ in rounds:
        if job.allowance >= _LEAST_FOR_ASKING and job.remaining < job.allowance / 2:
            with job.keeping_back(int(also_kept())):
                for _ in rounds:
                    pass


def _in_turn(campaign: Campaign, job: Job, kept: int) -> Iterator[None]:
    for number in itertools.count(1):
        if not (wave := _next_wave(campaign, job, job.remaining - kept, 1)):
            return
        ((plan, share),) = wave
        try:
            campaign.add([job.once(f"search {number}", Wave(campaign.searcher, [plan]), share)])
        except Stopped:
            job.check_time()
            return
        if number % max(10, number // 100 * 10) == 0 and _is_beyond_doubt(campaign):
            return
        yield


def _in_waves(campaign: Campaign, job: Job, kept: int) -> Iterator[None]:
    """A higher limit makes other waves, so a search is named by its style and not by its place."""
    begun: Counter[Style] = Counter()
    due = 10
    while wave := _next_wave(campaign, job, job.remaining - kept, _MOST_IN_A_WAVE):
        shares = {}
        for plan, share in wave:
            begun[plan.style] += 1
            shares[f"{plan.style} {begun[plan.style]}"] = share
        try:
            campaign.add(job.together(shares, Wave(campaign.searcher, [one for one, _ in wave])))
        except Stopped:
            campaign.add(finished := list(job.results(shares).values()))
            job.check_time()
            if not finished:
                return
        if len(campaign.done) >= due:
            if _is_beyond_doubt(campaign):
                return
            due = int(1.1 * len(campaign.done))
        yield


def _next_wave(campaign: Campaign, job: Job, left: float, most: int) -> list[tuple[Plan, float]]:
    """Searches with what each may spend. The last may need more room, and then gets the rest."""
    plans: list[Plan] = []
    rooms: list[float] = []
    while len(plans) < most and (rest := left - sum(rooms)) >= 1:
        plan = _next(campaign, plans, rest)
        if (campaign.done or plans) and rest < 2 * plan.particles:
            break
        room = min(_ROOM * _cost(campaign, plan), _cap(campaign, job, plan))
        if room > rest and 3 * rest < 2 * left:
            break
        plans.append(plan)
        rooms.append(min(room, rest))
    return [
        (plan, min(int(left * (room / sum(rooms))), _cap(campaign, job, plan)))
        for plan, room in zip(plans, rooms, strict=True)
    ]


def _next(campaign: Campaign, planned: list[Plan], left: float) -> Plan:
    """The style furthest behind its share of the budget, with a cloud that can finish."""
    done = campaign.done
    leader = max(done, key=lambda one: one["height"])["style"] if done else None

    def used(style: Style) -> float:
        spent = sum(one["evaluations"] for one in _of_style(campaign, style))
        promised = sum(_cost(campaign, one) for one in planned if one.style == style)
        return (spent + promised) / _SHARES[style] / (2 if style == leader else 1)

    style = min(_SHARES, key=used)
    plan = campaign.plan(style, sum(one.style == style for one in planned))
    if not (earlier := _of_style(campaign, style)):
        return plan
    affordable = int(left * earlier[-1]["particles"] / earlier[-1]["evaluations"])
    return replace(plan, particles=max(min(plan.particles, affordable), earlier[0]["particles"]))


def _of_style(campaign: Campaign, style: Style) -> list[Search]:
    return [one for one in campaign.done if one["style"] == style]


def _cost(campaign: Campaign, plan: Plan) -> float:
    """The evaluations to expect, by the dearest of the latest searches of its style."""
    if not (latest := _of_style(campaign, plan.style)[-3:]):
        return _FIRST_COSTS[plan.style] * campaign.searcher.frame.space.dimension
    return plan.particles * max(one["evaluations"] / one["particles"] for one in latest)


def _cap(campaign: Campaign, job: Job, plan: Plan) -> float:
    """On a rough objective a tempered cloud can creep on at great cost and little gain."""
    is_capped = plan.style == "walk" and not campaign.searcher.frame.space.is_constrained
    return job.allowance // 3 if is_capped else job.allowance


def _is_beyond_doubt(campaign: Campaign) -> bool:
    """Many searches, large clouds among them, and nearly all end at the same value."""
    finders = Agreement(campaign.done, campaign.searcher.frame).finders
    thorough = sum(one["style"] != "scout" for one in campaign.done)
    agreeing = sum(one["style"] != "scout" for one in finders)
    return (len(finders) >= 0.9 * len(campaign.done) and agreeing >= 6) or (
        len(finders) >= 100 and agreeing >= max(10, 0.75 * thorough)
    )
