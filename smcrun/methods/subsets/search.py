"""One independent search for the best subset of a size.

Terms that help only together seldom enter a subset one at a time, since each must push out a term
that is useful alone. So small clouds of oversized subsets, which have room to spare, first screen
all the candidates. A larger cloud of the true size is then tempered among the two hundred that
passed, where a step is cheap and fewer terms distract. Each such round ends with steps over all the
candidates again, which add to the screened terms.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.methods.common.options import DuplicateOptions, check_size
from smcrun.methods.common.published import duplicated_by
from smcrun.methods.subsets.gibbs import Gibbs, SubsetTempering, best_seen
from smcrun.methods.subsets.stepwise import SubsetEvaluator, polished
from smcrun.problems.subsets.pool import TermPool
from smcrun.problems.subsets.swaps import Neighbours, highest
from smcrun.problems.subsets.terms import Terms
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import Algorithm
from smcrun.smc.resampling import Resampling
from smcrun.support.arrays import Array

# Few, since each of their steps looks at all the candidates.
_SCREENING_PARTICLES = 8
# Terms that pass the screening: few enough for cheap steps, and many times a subset's size.
_SHORTLIST = 200
# Subsets whose best swaps choose the terms of a pool that cannot hold them all.
_PROBES = 6
# A cloud is warm while this share of its steps still changes a subset.
_WARM = 0.3

Found = dict[str, Any]
"""`best` (a subset), `met` (good subsets), and the best round's last `stage` and `warm` one."""


@dataclass(frozen=True)
class Effort:
    particles: int = 64
    screenings: int = 4
    rounds: int = 3


def oversize(terms: Terms, size: int) -> int:
    """The size at which terms are screened; with few rows, larger subsets fit only noise."""
    if not needs_shortlist(terms, size):
        return size
    return max(size, min(size + min(size // 2 + 1, 12), len(terms.design.response) // 3))


def needs_shortlist(terms: Terms, size: int) -> bool:
    return len(terms) > _shortlist_length(size)


def _shortlist_length(size: int) -> int:
    return max(_SHORTLIST, 6 * size)


def search(evaluator: SubsetEvaluator, path: Array, size: int, effort: Effort) -> Found:
    """`path` is the forward selection, which should reach the oversize where it can."""
    terms, spare = evaluator.terms, path[:size]
    evaluator.job.check_time()
    if needs_shortlist(terms, size):
        screened = _screenings(evaluator, path[: oversize(terms, size)], effort.screenings)
        return among_screened(evaluator, screened, spare, effort)
    pool = terms.whole or terms.pool(np.arange(len(terms)))
    warm, final = _round(
        evaluator.job, "round 1", Gibbs(evaluator, pool, 2), effort.particles, spare
    )
    met = np.vstack([warm.cloud.points, final.cloud.points])
    return {"best": polished(evaluator, best_seen(final)), "met": met, "stage": final, "warm": warm}


def among_screened(
    evaluator: SubsetEvaluator, screened: list[Array], spare: Array, effort: Effort
) -> Found:
    """Rounds among the terms that these groups of subsets hold most often."""
    terms, job = evaluator.terms, evaluator.job
    votes = np.sum([_votes(subsets, terms) for subsets in screened], axis=0)
    met, answers, stages = [], [], []
    for number in range(1, effort.rounds + 1):
        pool = terms.pool(np.append(highest(votes, _shortlist_length(len(spare))), spare))
        warm, final = _round(
            job, f"round {number}", Gibbs(evaluator, pool, 2), effort.particles, spare
        )
        wide = _widened(evaluator, warm, job.seed.child("widening", number).rng())
        leaders = [polished(evaluator, best_seen(stage)) for stage in (final, wide)]
        answers += leaders
        stages += [{"stage": final, "warm": warm}] * len(leaders)
        met.append(np.vstack([warm.cloud.points, wide.cloud.points, *leaders]))
        votes += _votes(met[-1], terms)
    best = terms.values(np.array(answers)).argmax()
    return {"best": answers[best], "met": np.vstack(met), **stages[best]}


def duplicated(evaluator: SubsetEvaluator, found: Found, duplicate: DuplicateOptions) -> Found:
    """After k-fold duplication of its warm cloud; a settled one would only repeat itself."""
    job, warm = evaluator.job, found["warm"]
    check_size(len(warm.cloud), warm.cloud.points.shape[1], duplicate)
    rng = job.seed.child("duplication pool").rng()
    move = Gibbs(evaluator, _wide_pool(evaluator, warm.cloud.points, warm.powers["value"], rng), 2)
    start = Stage(Cloud.of(warm.cloud.points, {"value": warm.cloud.terms["value"]}), warm.powers)
    stage = duplicated_by(
        partial(Algorithm, resampling=Resampling(), move=move), start, duplicate, job
    )
    best = max(found["best"], polished(evaluator, best_seen(stage)), key=evaluator.value)
    met = np.vstack([found["met"], stage.cloud.points])
    return {"best": best, "met": met, "stage": stage, "warm": stage}


def _screenings(evaluator: SubsetEvaluator, spare: Array, count: int) -> list[Array]:
    job, screened = evaluator.job, []
    probes, power = spare[None, :], 0.0
    for number in range(1, count + 1):
        name = f"gathering {number}"
        move = Gibbs(evaluator, _wide_pool(evaluator, probes, power, job.seed.child(name).rng()), 1)
        stage = job.run(
            name,
            Algorithm(SubsetTempering(0.6, _WARM, takes_long_steps=True), Resampling(), move),
            lambda rng, move=move: move.first_stage(_SCREENING_PARTICLES, spare, rng),  # type: ignore[misc]
        )
        screened.append(np.vstack([stage.cloud.points, best_seen(stage)]))
        probes, power = np.vstack([stage.cloud.points[:_PROBES], spare]), stage.powers["value"]
    return screened


def _round(job: Job, name: str, move: Gibbs, particles: int, spare: Array) -> tuple[Stage, Stage]:
    """The cloud while it is still warm, and once it has settled."""
    warm = job.run(
        name,
        Algorithm(SubsetTempering(0.7, 0.8 * _WARM, takes_long_steps=True), Resampling(), move),
        lambda rng: move.first_stage(particles, spare, rng),
    )
    settling = Algorithm(SubsetTempering(0.3), Resampling(), replace(move, sweeps=1))
    return warm, job.run(f"{name}, settling", settling, warm)


def _widened(evaluator: SubsetEvaluator, warm: Stage, rng: Generator) -> Stage:
    cloud = warm.cloud[::2]
    pool = _wide_pool(evaluator, cloud.points, warm.powers["value"], rng)
    return Gibbs(evaluator, pool, 2).apply(Stage(cloud, warm.powers), rng)


def _votes(subsets: Array, terms: Terms) -> Array:
    """A root of the counts, so that a term which one cloud favours is not crowded out."""
    return np.bincount(subsets.ravel(), minlength=len(terms)) ** 0.3


def _wide_pool(
    evaluator: SubsetEvaluator, subsets: Array, power: float, rng: Generator
) -> TermPool:
    """All the terms; if they are too many, those of the subsets and their likeliest successors."""
    terms = evaluator.terms
    if terms.whole and len(terms) <= terms.wide_pool:
        return terms.whole
    probes = subsets[np.unique(np.linspace(0, len(subsets) - 1, _PROBES).astype(int))]
    evaluator.charge(probes.size * (len(terms) - probes.shape[1]))
    terms.rows(np.unique(probes))  # One pass over the data serves them all.
    chances = np.zeros(len(terms))
    for probe in probes:
        swaps = Neighbours(terms, probe).swaps()
        gaps = swaps.max(axis=1, keepdims=True, initial=0.0) - swaps
        # Before any cloud has set a power, each slot's own spread of values does.
        rate = power or 1 / np.maximum(np.partition(gaps, 100, axis=1)[:, 100:101], 1e-12)
        # A heavy tail, where the Gibbs step has an exponential one, keeps the pool varied.
        weights = np.nan_to_num((1 + rate * gaps / 4) ** -4)
        chances += (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    drawn = highest(np.log(chances + 1e-300) + rng.gumbel(size=len(terms)), terms.wide_pool)
    return terms.pool(np.append(drawn, subsets))
