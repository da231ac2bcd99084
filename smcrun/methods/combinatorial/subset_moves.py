"""Tempering a cloud of subsets, each with its real parameters solved for."""

from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.methods.combinatorial import permutations
from smcrun.methods.combinatorial.patterns import PatternSolver, Solutions, Table
from smcrun.methods.combinatorial.searches import Cooling, is_accepted, with_whole_steps
from smcrun.parameters.sparsity import Sparsity
from smcrun.smc.cloud import Cloud, Stage
from smcrun.support.arrays import Array, Floats

# Changes that are drawn for each proposal, of which the first that the counts allow is made.
_DRAWS = 12
# A stage in which a smaller share of the moves changes a value is idle.
_IDLE = 0.05
# The chances of a swap, an addition, a removal, and a change of another discrete parameter.
_KINDS = np.array([0.65, 0.25, 0.1, 0.4])
# The share of the moves that solve a particle's own subset from elsewhere, unless that has paid.
_RESTARTS, _RUGGED_RESTARTS = 0.04, 0.3
# Two optima of one subset differ by more than this share of the first heights' spread.
_DISTINCT = 1e-5
# With this share of feasible particles, the others are dropped.
_ENOUGH_FEASIBLE = 0.25
# The closeness of a feasible subset, which is above that of any other.
_FEASIBLE = 100.0


class SubsetTuning(TypedDict):
    """The fields of `PatternSolver` that must outlast a checkpoint, and the first heights."""

    solved: Table
    is_rugged: bool
    first: Floats
    idle: int


def _is_seeking(stage: Stage) -> bool:
    """Whether the cloud is still being tempered toward the constraints."""
    return not stage.powers["feasible"]


@dataclass(frozen=True)
class SubsetCooling:
    """Tempers in the closeness to the constraints until enough subsets meet them, then in value."""

    cooling: Cooling

    def finished(self, stage: Stage) -> bool:
        return self.cooling.finished(stage)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        heights = stage.cloud.terms["value"]
        if not _is_seeking(stage):
            return self.cooling.step(stage, rng)
        is_feasible = np.isfinite(heights)
        if is_feasible.mean() < _ENOUGH_FEASIBLE and not (is_feasible.any() and stage.index > 5):
            return self.cooling.step(stage, rng, "closeness")
        stage = stage.reweighted(np.where(is_feasible, 0, -np.inf))
        stage = replace(stage, powers={"feasible": 1.0, "closeness": 0.0, "value": 0.0})
        return stage.tuned(first=heights[is_feasible], idle=0)


def ranks(promise: Floats, rng: Generator) -> Array:
    """From 0 for the highest, with ties in random order."""
    return np.lexsort((rng.random(len(promise)), -promise)).argsort()


def other_changes(sparsity: Sparsity, pattern: Floats, count: int, rng: Generator) -> Floats:
    """Patterns that differ in an integer, a choice or an ordering; copies if there is none."""
    space, discrete = sparsity.space, sparsity.discrete
    patterns = np.tile(pattern, (count, 1))
    if not len(axes := sparsity.other_axes):
        return patterns
    numbers = np.tile(np.clip(1.0, *sparsity.extreme(True)), (count, 1))
    numbers[:, discrete] = pattern[: len(discrete)]
    points, chosen = space.points(numbers), rng.choice(axes, count)
    moved = with_whole_steps(space, points, chosen, rng)
    for span in space.permutations:
        orders, kinds = points[:, span], rng.integers(3, size=count)
        edits = permutations.drawn_edits(orders, kinds, kinds < 0, orders, rng)
        is_chosen = (chosen >= span.start) & (chosen < span.stop)
        moved[is_chosen, span] = permutations.edited(orders, edits)[is_chosen]
    patterns[:, : len(discrete)] = space.numbers(moved)[:, discrete]
    return patterns


@dataclass(frozen=True)
class SubsetMove:
    """Metropolis steps among patterns, with no Hastings correction for their guidance.

    An element enters by its promise or by how often the cloud holds it, as in Duan, Li and Xu
    (2022, section 2.6), and leaves by how little it seems to matter.
    """

    solver: PatternSolver
    steps: int

    def first_stage(self, patterns: Floats, starts: Floats, rng: Generator) -> Stage:
        allowed = self.solver.sparsity.allows(patterns).tolist()
        found = [
            self._valued(pattern, is_allowed, start, None, True, rng)
            for pattern, is_allowed, start in zip(patterns, allowed, starts, strict=True)
        ]
        points, heights, closeness = map(np.array, zip(*found, strict=True))
        cloud = Cloud.of(points, {"value": heights, "closeness": closeness}, {"pattern": patterns})
        stage = Stage(cloud, {"feasible": 0.0, "closeness": 0.0, "value": 0.0})
        return self._noted(stage).tuned(first=heights[:0], idle=0)

    def recall(self, stage: Stage) -> None:
        """Gives the solver the memory that it had at this stage, which a resumed run has lost."""
        tuning = stage.tuning_as(SubsetTuning)
        self.solver.solutions.own = Solutions.read(tuning["solved"])
        self.solver.is_rugged = tuning["is_rugged"]

    def _noted(self, stage: Stage) -> Stage:
        return stage.tuned(solved=self.solver.solutions.table(), is_rugged=self.solver.is_rugged)

    def _valued(
        self,
        pattern: Floats,
        is_allowed: bool,
        start: Floats,
        parent: Floats | None,
        is_seeking: bool,
        rng: Generator,
    ) -> tuple[Floats, float, float]:
        """The point, its height, and its closeness, which is highest where it is feasible."""
        point, height = start, -np.inf
        if is_allowed:
            point, height = self.solver.value(pattern, start, parent, rng)
        if height > -np.inf or not is_seeking:
            return point, height, _FEASIBLE
        point, closeness = self.solver.closest(pattern, start)
        return point, height, closeness

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        self.recall(stage)
        cloud, solver, tuning = stage.cloud, self.solver, stage.tuning_as(SubsetTuning)
        points, patterns = np.array(cloud.points), cloud.extras["pattern"].copy()
        terms = np.column_stack([cloud.terms["value"], cloud.terms["closeness"]])
        is_seeking, promises, changes = _is_seeking(stage), {}, 0
        column, power = int(is_seeking), stage.powers["closeness" if is_seeking else "value"]
        is_open = patterns[:, solver.sparsity.binary] != solver.sparsity.closed
        for row in np.tile(np.arange(len(cloud)), self.steps).tolist():
            pattern, point = patterns[row], points[row]
            if not is_seeking and rng.random() < (_RESTARTS, _RUGGED_RESTARTS)[solver.is_rugged]:
                point, height = solver.restart(pattern, point, _precision(tuning["first"]), rng)
                changes += height > terms[row, 0] + _precision(tuning["first"])
                points[row], terms[row, 0] = point, height
                continue
            if (key := pattern.tobytes()) not in promises:
                blind = np.zeros(is_open.shape[1])
                promises[key] = blind if is_seeking else solver.promise(pattern, point)
            offered, is_allowed = self._proposed(pattern, promises[key], is_open.mean(axis=0), rng)
            if (offered == pattern).all():
                continue
            point, *found = self._valued(offered, is_allowed, point, pattern, is_seeking, rng)
            gain = np.array([found[column] - terms[row, column]])
            if is_accepted(gain, power, rng)[0]:
                changes += abs(gain[0]) > 1e-8 * abs(found[column])
                points[row], patterns[row], terms[row] = point, offered, found
        named = {"value": terms[:, 0], "closeness": terms[:, 1]}
        stage = self._noted(replace(stage, cloud=Cloud.of(points, named, {"pattern": patterns})))
        acceptance = float(changes / (self.steps * len(cloud)))
        before, after = cloud.terms["closeness" if is_seeking else "value"], terms[:, column]
        is_idle = acceptance < _IDLE and after.max() <= before.max() + 1e-8 * abs(before.max())
        is_idle &= not (is_seeking and np.isfinite(terms[:, 0]).any())
        return stage.tuned(idle=(tuning["idle"] + 1) * int(is_idle)).reporting(
            acceptance=acceptance
        )

    def _proposed(
        self, pattern: Floats, promise: Floats, frequencies: Floats, rng: Generator
    ) -> tuple[Floats, bool]:
        """A changed pattern, and whether the counts allow it."""
        sparsity = self.solver.sparsity
        is_closed = pattern[sparsity.binary] == sparsity.closed
        chances = _KINDS * [1, 1, 1, len(sparsity.other_axes) > 0]
        kinds = rng.choice(len(chances), _DRAWS, p=chances / chances.sum())
        offered = other_changes(sparsity, pattern, _DRAWS, rng)
        offered[kinds < 3] = pattern
        for among, makes_it in ((is_closed, kinds < 2), (~is_closed, kinds % 2 == 0)):
            if len(slots := np.flatnonzero(among)):
                # A heavy tail leaves every element a chance, however poor the guidance.
                weights = (ranks(promise[slots], rng) + 2.0) ** -1.2
                weights /= weights.sum()
                if among is is_closed:
                    weights += 0.4 * frequencies[slots] / max(frequencies[slots].sum(), 0.5)
                chosen = rng.choice(sparsity.binary[slots], _DRAWS, p=weights / weights.sum())
                offered[makes_it, chosen[makes_it]] = 1 - pattern[chosen[makes_it]]
        is_allowed = sparsity.allows(offered)
        first = int((is_allowed & (offered != pattern).any(axis=1)).argmax())
        return offered[first], bool(is_allowed[first])


def _precision(first: Floats) -> float:
    return float(_DISTINCT * (first.max() - np.median(first)) + 1e-7 * abs(first.max()))
