"""The cloud of a search for a least-squares fit, whose best particles take Gauss-Newton steps.

A sum of peaks or cycles has a local optimum for each way of misplacing a term. So later stages
redraw one term at a time, given the others, as a Gibbs move would, and split a term in two (Ueda,
Nakano, Ghahramani and Hinton 2000). Groups are redrawn all at once, since each one's residuals show
which of many draws suits it best.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.methods.auto_optimize.stopping import SearchTuning
from smcrun.methods.auto_optimize.target import with_better
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.gauss_newton import descended
from smcrun.methods.common.local_search.variable_projection import Projection
from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Array, Floats

_STEPS, _TOLERANCE = 60, 1e-5
# One particle in this many takes steps.
_DESCENDING = 8
# A smaller gain, as a share of the sum of squares, is within the same basin.
_NEW_BASIN = 1e-4
_MOST_STAGES = 40
# Of many terms, a stage redraws so many.
_MOST_TERMS = 12
# The halves of a split term lie apart by between these powers of ten of its size.
_SPLIT_DECADES = (-2.5, -1.0)
# A draw within this share of the first cloud's width from a term would only lead back to it.
_SAME_PLACE = 0.02


@dataclass(frozen=True)
class Fitting:
    """Ends once `patience` stages of redrawing have found no better basin."""

    fit: Projection
    region: InitialRegion
    draw: Callable[[Generator, int], Floats]
    heights: Callable[[Floats], Floats]
    patience: int

    def finished(self, stage: Stage) -> bool:
        idle = stage.index - stage.tuning_as(SearchTuning).get("lifted", 0)
        return idle > self.patience or stage.index > _MOST_STAGES

    def step(self, stage: Stage, rng: Generator) -> Stage:
        cloud, heights = stage.cloud, stage.cloud.terms["value"]
        order = np.argsort(-heights)
        top, axes = heights[order[0]], np.flatnonzero(~self.region.space.is_discrete)
        if stage.index:
            starts, rival = self._redrawn(cloud.points[order[0]], len(cloud), rng), -top
        else:
            starts, rival = cloud.points[order[: 1 + len(cloud) // _DESCENDING]], np.inf
        ends = descended(self.fit, starts, axes, _STEPS, _TOLERANCE, rival)
        found = self.heights(ends)
        stage = replace(stage, cloud=with_better(cloud, self.region, ends, found, 1))
        return stage.tuned(lifted=stage.index) if found.max() > top * (1 - _NEW_BASIN) else stage

    def _redrawn(self, best: Floats, count: int, rng: Generator) -> Floats:
        structure = self.fit.structure
        chosen = rng.permutation(len(structure.terms))[:_MOST_TERMS].tolist()
        redrawn = {term: self._for_term(best, term, count, rng) for term in chosen}
        starts = [point for point, _ in redrawn.values()]
        # The term that fits best elsewhere is the least needed where it is.
        spare = [structure.terms[term] for term in sorted(chosen, key=lambda one: redrawn[one][1])]
        for host in spare:
            guest = next((one for one in spare if one is not host and len(one) == len(host)), None)
            starts += [] if guest is None else [self._split(best, host, guest, rng)]
        if len(axes := np.setdiff1d(structure.members, structure.linear)):
            starts.append(self._for_groups(best, axes, count, rng))
        return self.fit.solved(np.array(starts or [best]))

    def _proposals(self, best: Floats, axes: Array, count: int, rng: Generator) -> Floats:
        points = np.tile(best, (count, 1))
        points[:, axes] = self.draw(rng, count)[:, axes]
        return points

    def _for_term(
        self, best: Floats, term: int, count: int, rng: Generator
    ) -> tuple[Floats, float]:
        """The best of some other places for it, and the sum of squares there."""
        axes, factors = self.fit.structure.terms[term], self.fit.structure.factors[term]
        fit = self._given_others(best, factors)
        points = fit.solved(self._proposals(best, axes, count, rng))
        scale = np.minimum(self.region.width, 10 * np.abs(best))
        is_same = (np.abs(points - best) < _SAME_PLACE * scale)[:, axes].all(axis=1)
        costs = np.where(is_same, np.inf, fit.sums_of_squares(points))
        return points[costs.argmin()], float(costs.min())

    def _split(self, best: Floats, host: Array, guest: Array, rng: Generator) -> Floats:
        """Two terms side by side, where one may have been doing the work of both."""
        scale = np.minimum(self.region.width, np.abs(best))[host]
        shift = scale * rng.standard_normal(len(host)) * 10 ** rng.uniform(*_SPLIT_DECADES)
        point = best.copy()
        point[host], point[guest] = best[host] + shift, best[host] - shift
        return np.clip(point, self.region.space.low, self.region.space.high)

    def _given_others(self, best: Floats, factors: Array) -> Projection:
        """The other terms keep their shapes, so what their factors can fit is found just once."""
        structure, space = self.fit.structure, self.region.space
        others = np.setdiff1d(structure.linear, factors)
        if structure.members.size or not len(others):
            return self.fit
        moved, high = np.tile(best, (len(others), 1)), space.high[others]
        steps = np.minimum(np.abs(best) + self.region.width, (space.high - space.low) / 2)[others]
        moved[np.arange(len(others)), others] += np.where(
            best[others] + steps <= high, steps, -steps
        )
        shapes = np.nan_to_num(self.fit.residuals(moved) - self.fit.residuals(best[None]))
        ignored = np.linalg.qr(shapes.T)[0].T
        return replace(self.fit, structure=replace(structure, linear=factors), ignored=ignored)

    def _for_groups(self, best: Floats, axes: Array, count: int, rng: Generator) -> Floats:
        members, rows = self.fit.structure.members, self.fit.structure.rows
        points = np.vstack([best, self.fit.solved(self._proposals(best, axes, count, rng))])
        costs = [
            (self.fit.residuals(one[None])[0, rows] ** 2 * (rows >= 0)).sum(1) for one in points
        ]
        combined = best.copy()
        combined[members] = points[np.fmin(costs, np.inf).argmin(axis=0)[:, None], members]
        return combined
