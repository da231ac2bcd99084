"""Searches among the subsets that zero-norm limits or integer switches allow."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.methods.combinatorial.patterns import PatternSolver, Solutions, Table
from smcrun.methods.combinatorial.searches import Cooling, DiscreteSearch, DiscreteSearcher, Ties
from smcrun.methods.combinatorial.subset_moves import (
    SubsetCooling,
    SubsetMove,
    SubsetTuning,
    other_changes,
    ranks,
)
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.parameters.space import Space
from smcrun.parameters.sparsity import Sparsity
from smcrun.problems.common.base import Findings, Objective
from smcrun.smc.cloud import Stage
from smcrun.smc.loop import Algorithm
from smcrun.smc.resampling import Resampling
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import Notice, RunError

_FIRST_PARTICLES, _GROWTH = 8, 1.3
# The polish tries at most so many changes of one subset, the most promising first.
_MOST_NEIGHBOURS = 400
_LISTED, _IN_SUMMARY = 100, 5
_POST_SELECTION = Notice(
    "post_selection",
    "This subset was chosen for fitting these rows best. The standard errors and p-values take it "
    "as given, and so overstate the evidence for its elements.",
)


@dataclass(frozen=True)
class SubsetSearcher(DiscreteSearcher):
    problem: Objective
    sparsity: Sparsity
    region: InitialRegion
    particles: int | None

    fewest, most, style = 4, 8, "subsets"

    def search(self, earlier: list[DiscreteSearch], job: Job) -> DiscreteSearch:
        particles = round((self.particles or _FIRST_PARTICLES) * _GROWTH ** len(earlier))
        rng = job.seed.child("patterns").rng()
        starts = self.region.sampler.draw(rng, particles)
        starts = np.where(np.isfinite(starts), starts, self.region.centre)
        patterns = self.sparsity.filled(starts, rng)
        if not earlier and (start := self.region.sampler.start()) is not None:
            starts[0], patterns[0] = start[0], self.sparsity.patterns(start)[0]
        size = (patterns[:, self.sparsity.binary] != self.sparsity.closed).sum(axis=1).mean()
        move = SubsetMove(self._solver(earlier, job), 2 + min(int(size / 2), 10))
        algorithm = Algorithm(SubsetCooling(Cooling(0.6, 2)), Resampling(), move)
        stage = job.run("tempering", algorithm, partial(move.first_stage, patterns, starts))
        if not stage.powers["feasible"]:
            if len(earlier) >= self.fewest - 1 and all(x["height"] == -np.inf for x in earlier):
                self._give_up(stage)
            tuning = stage.tuning_as(SubsetTuning)
            return self._report(job, stage, tuning["solved"], tuning["is_rugged"])
        solved, is_rugged = job.once("polish", partial(self._polish, earlier, stage))
        return self._report(job, stage, solved, is_rugged)

    def _solver(self, earlier: list[DiscreteSearch], job: Job) -> PatternSolver:
        solver = PatternSolver(self.problem, self.sparsity, self.region, job)
        solver.solutions.inherited = Solutions.read(*(one["solved"] for one in earlier))
        solver.is_rugged = any(one["is_rugged"] for one in earlier)
        return solver

    def _report(self, job: Job, stage: Stage, solved: Table, is_rugged: bool) -> DiscreteSearch:
        first, best = stage.tuning_as(SubsetTuning)["first"], job.tally.best_point
        return DiscreteSearch(
            particles=len(stage.cloud),
            height=job.tally.best_height,
            point=stage.cloud.points[0] if best is None else best,
            evaluations=job.tally.evaluations,
            typical=float(np.median(first)) if len(first) else np.nan,
            stage=replace(stage, tuning={}),
            is_rugged=is_rugged,
            solved=solved,
        )

    def _polish(self, earlier: list[DiscreteSearch], stage: Stage, job: Job) -> tuple[Table, bool]:
        """From the best subset that this search met, takes any single change that helps."""
        solver, rng = self._solver(earlier, job), job.seed.rng()
        SubsetMove(solver, 0).recall(stage)
        cloud, met = stage.cloud, stage.tuning_as(SubsetTuning)["solved"]
        patterns, points, heights = (
            np.concatenate([ours, met[key].reshape(-1, *ours.shape[1:])])
            for key, ours in (
                ("patterns", cloud.extras["pattern"]),
                ("points", cloud.points),
                ("heights", cloud.terms["value"]),
            )
        )
        pattern, point = patterns[heights.argmax()], points[heights.argmax()]
        while True:
            point, height = solver.solve(pattern, point, is_thorough=True)
            for rival in self._neighbours(pattern, solver.promise(pattern, point), rng):
                found, reached = solver.value(rival, point, pattern, rng)
                if reached > height + 1e-10 * abs(height):
                    pattern, point = rival, found
                    break
            else:
                # Its value may be another search's, and must count for this one too.
                self.problem.evaluator(job)(point[None, :], rng)
                return solver.solutions.table(), solver.is_rugged

    def _neighbours(self, pattern: Floats, promise: Floats, rng: Generator) -> Floats:
        """Those that the counts allow, the most promising first."""
        sparsity = self.sparsity
        is_closed = pattern[sparsity.binary] == sparsity.closed
        # A last place, which is then cut off, stands for no element.
        sides = [
            np.append(len(pattern), sparsity.binary[among][ranks(promise[among], rng).argsort()])
            for among in (is_closed, ~is_closed)
        ]
        entering, leaving = np.indices([len(one) for one in sides]).reshape(2, -1)[:, 1:]
        order = np.argsort((entering + 1) * (leaving + 2), kind="stable")[: 20 * _MOST_NEIGHBOURS]
        rivals = np.tile(np.append(pattern, 0), (len(order), 1))
        for places in (sides[0][entering[order]], sides[1][leaving[order]]):
            rivals[np.arange(len(order)), places] = 1 - rivals[np.arange(len(order)), places]
        others = other_changes(sparsity, pattern, min(20 * len(sparsity.other_axes), 200), rng)
        rivals = np.vstack([np.unique(others, axis=0), rivals[:, :-1]])
        return rivals[sparsity.allows(rivals)][:_MOST_NEIGHBOURS]

    def _give_up(self, stage: Stage) -> NoReturn:
        cloud, space = stage.cloud, self.problem.space
        best = int(cloud.terms["closeness"].argmax())
        pattern = cloud.extras["pattern"][best]
        low, high = self.sparsity.box(pattern)
        numbers = np.clip(space.numbers(cloud.points[[best]]), low, high)
        failing = self.sparsity.failing(space.points(numbers), pattern)
        if not failing:
            raise RunError(
                f"The {self.problem.label} was NaN or infinitely bad for every subset tried. Check "
                "that it is defined where some elements are zero."
            )
        raise RunError(
            "No subset was found that meets every constraint. For the closest, these fail: "
            f"{'; '.join(map(repr, failing))}. Check them, or allow more elements."
        )

    def subspace(self, point: Floats) -> Space:
        return self.sparsity.subspace(point)

    def findings(self, searches: list[DiscreteSearch], point: Floats, ties: Ties) -> Findings:
        labels = np.array(self.problem.space.labels)
        chosen = self.sparsity.chosen(point[None, :])[0]
        subsets, heights = self._rivals(searches, chosen)
        rows = [
            {
                "value": self.problem.value_of(height),
                "added": labels[one & ~chosen].tolist(),
                "removed": labels[chosen & ~one].tolist(),
            }
            for one, height in zip(subsets, heights.tolist(), strict=True)
        ]
        subset: dict[str, Any] = {
            "selected": labels[chosen].tolist(),
            "candidates": self.sparsity.candidates,
            "solved": len(Solutions.read(*(one["solved"] for one in searches))),
            "runners_up": rows[:_IN_SUMMARY],
        }
        reason = "Only the independent searches speak of subsets that were not solved."
        findings = Findings(
            {"subset": subset}, documents={"evt": {"applies": False, "reason": reason}}
        )
        findings.tables["other_subsets"] = {
            "value": [one["value"] for one in rows],
            **{key: [" + ".join(one[key]) for one in rows] for key in ("added", "removed")},
        }
        if self.problem.has_standard_errors:
            findings.notices.append(_POST_SELECTION)
        best = max(one["height"] for one in searches)
        # A subset with an element more, at a value that is all but zero, is the same optimum.
        if tied := int((ties(best, heights) & (chosen & ~subsets).any(axis=1)).sum()):
            message = (
                f"The optimum is not unique: {tied} subset(s) in other_subsets.csv are as good."
            )
            findings.notices.append(Notice("tied_optima", message))
        return findings

    def _rivals(self, searches: list[DiscreteSearch], chosen: Array) -> tuple[Array, Floats]:
        """The best other subsets that were solved, as masks of the labels, and their heights."""
        tables = [one["solved"] for one in searches if len(one["solved"]["heights"])]
        points, heights = (
            np.concatenate([x[key] for x in tables]) for key in ("points", "heights")
        )
        order = np.argsort(-heights, kind="stable")[: np.isfinite(heights).sum()]
        subsets = self.sparsity.chosen(points[order])
        first = np.sort(np.unique(subsets, axis=0, return_index=True)[1])
        first = first[(subsets[first] != chosen).any(axis=1)][:_LISTED]
        return subsets[first], heights[order][first]
