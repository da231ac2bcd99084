"""The best regular optimum, once the best point has turned out to be none."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, count

import numpy as np

from smcrun.execution.job import Job, Stopped
from smcrun.methods.common.examination.diagnosis import Diagnosis, diagnose
from smcrun.methods.common.examination.lines import Line, Probe
from smcrun.methods.common.examination.rounding import Cut, centred, cut_of, tolerance, typical
from smcrun.methods.common.initial_region import InitialRegion
from smcrun.methods.common.local_search.local_problem import LocalProblem
from smcrun.methods.common.local_search.noise import LUCK
from smcrun.methods.common.local_search.polish import polish
from smcrun.problems.common.base import Objective
from smcrun.problems.common.peak import Flag
from smcrun.support.arrays import Array, Floats

# A basin that takes a fifth of all starts is missed by this many in 0.5% of runs.
_SEARCHES = 24
# Each starts from the best of these draws. Spare ones replace those that are set aside.
_DRAWS, _SPARE = 6, 20
# Of a budget, this share is kept for examining where they end.
_EXAMINING_SHARE = 0.3
# Of the places where they end, so many of the best are examined.
_MOST_EXAMINED = 12
# A polish starts with steps of this share of each coordinate's range.
_SPREAD = 0.01
# A polish ends within this many tolerances of its top.
_SAME_VALUE = 100


@dataclass(frozen=True)
class Candidate:
    """Where search number `search` ended. `held` flags a coordinate that was kept at a cut."""

    search: int
    point: Floats
    height: float
    is_top: bool = False
    held: dict[int, Flag] = field(default_factory=dict)


@dataclass
class Recovery:
    """Polishes from many starts. Unlike a cloud, they are not all drawn to one narrow spike.

    `best` outlasts a limit that stops the work midway.
    """

    problem: Objective
    region: InitialRegion
    job: Job
    fault: Diagnosis
    best: Candidate | None = None
    candidates: list[Candidate] = field(default_factory=list)
    searches: int = 1

    def __post_init__(self) -> None:
        self._probe, self._parts = Probe(self.problem, self.region, self.job), count(1)

    def run(self, known: list[Floats]) -> None:
        """`known` are other optima that the method met."""
        if self.fault.noise:
            self._centre()
            return
        if self.fault.cuts:
            self._from_the_cut()
        kept = _EXAMINING_SHARE * self.job.remaining if np.isfinite(self.job.remaining) else 0
        try:
            with self.job.keeping_back(int(kept)):
                for start in chain(known, self._starts()):
                    self._search(start)
        except Stopped:
            self.job.check_time()
        self._choose()

    @property
    def found_by(self) -> int:
        assert self.best
        level = self.best.height
        close = (one for one in self.candidates if abs(one.height - level) <= self._slack)
        return max(1, len({one.search for one in close}))

    @property
    def _slack(self) -> float:
        """Heights that differ by less are those of one optimum."""
        assert self.best
        noise = max((cut.noise for cut in self.fault.cuts), default=0.0)
        return max(LUCK * noise, _SAME_VALUE * 1e-8 * abs(self.best.height))

    def _centre(self) -> None:
        point = self.fault.point
        for axis in np.flatnonzero(~self.problem.space.is_discrete).tolist():
            line = Line(self._probe, point, self.fault.height, axis)
            point = centred(line, self.fault.noise).point
        self.best = Candidate(1, *typical(self._probe, point), True)

    def _from_the_cut(self) -> None:
        """The other parameters had been fitted to the noise, so the cut is placed again."""
        cut = self.fault.cuts[0]
        first = self._at_cut(self.fault.point, cut)
        point = first.point.copy()
        point[cut.axis] = self.fault.point[cut.axis]
        cut = cut_of(Line(self._probe, point, first.height, cut.axis)) or cut
        self.fault = replace(self.fault, cuts=[cut, *self.fault.cuts[1:]])
        self.candidates += [held := self._at_cut(first.point, cut), self._polished(held.point)]
        self.best = held if np.isfinite(held.height) else None

    def _search(self, start: Floats) -> None:
        self.searches += 1
        found = self._polished(start)
        if self.fault.cuts:
            self.candidates += [found, self._at_cut(found.point, self.fault.cuts[0])]
        elif found.is_top:
            # Any other was on its way to the singularity.
            self.candidates.append(found)

    def _starts(self) -> Iterator[Floats]:
        """Each is the best of a few draws outside what has been set aside."""
        space, rng = self.problem.space, self.job.seed.child("starts").rng()
        drawn = space.settled(self.region.sampler.draw(rng, _SPARE * _SEARCHES * _DRAWS))
        drawn = drawn[space.feasible(drawn) & ~self._is_set_aside(drawn)][: _SEARCHES * _DRAWS]
        for group in np.array_split(drawn, min(_SEARCHES, len(drawn))) if len(drawn) else []:
            if np.isfinite(heights := self._probe.heights(group)).any():
                yield group[heights.argmax()]

    def _choose(self) -> None:
        """The highest that passes. A free point must beat one at a cut by more than noise."""
        margin = self._slack if self.best else 0.0
        ranked = sorted(self.candidates, key=lambda one: -(one.height + margin * bool(one.held)))
        usable = [one for one in ranked if one.height > -np.inf]
        free = [one for one in usable if not (one.held or self._is_set_aside(one.point[None, :]))]
        for one in usable:
            if (one.held or any(one is other for other in free[:_MOST_EXAMINED])) and self._passes(
                one
            ):
                self.best = one
                return
        if self.fault.cuts:
            # As where rounding lies along a diagonal, so that a polish at the cut finds it again.
            cut = self.fault.cuts[0]
            point = self._moved(self.fault.point, cut)
            height = float(self._probe.heights(point[None, :])[0])
            found = Candidate(1, point, height, held={cut.axis: cut.flag})
            self.best = found if height > -np.inf else None

    def _passes(self, one: Candidate) -> bool:
        found = diagnose(self._probe, one.point, tuple(one.held))
        is_top = found.height - one.height <= _SAME_VALUE * tolerance(self._probe, one.height)
        return found.is_regular and (is_top or bool(one.held))

    def _is_set_aside(self, points: Floats) -> Array:
        aside = np.zeros(len(points), dtype=bool)
        for cut in self.fault.cuts:
            aside |= cut.sets_aside(points[:, cut.axis], self.fault.point[cut.axis])
        return aside

    @staticmethod
    def _moved(point: Floats, cut: Cut) -> Floats:
        return np.where(np.arange(len(point)) == cut.axis, cut.coordinate, point)

    def _at_cut(self, point: Floats, cut: Cut) -> Candidate:
        return self._polished(self._moved(point, cut), {cut.axis: cut.flag}, cut.noise)

    def _polished(
        self, start: Floats, held: dict[int, Flag] | None = None, noise: float = 0.0
    ) -> Candidate:
        gap = self._probe.scale

        def task(part: Job) -> tuple[Floats, float, bool]:
            if Probe(self.problem, self.region, part).enter(start) == -np.inf:
                return start, -np.inf, False
            local = local_at(self.problem, part, self.region)
            local = replace(local, held=tuple(held or ()), noise=noise)
            is_top = polish(local, gap, _SPREAD**2)
            return local.point, local.height, is_top

        found = self.job.once(f"regular optimum {next(self._parts)}", task)
        return Candidate(self.searches, *found, held or {})


def local_at(problem: Objective, job: Job, region: InitialRegion) -> LocalProblem:
    """For a polish of the job's best point, where no cloud gives the scale."""
    return LocalProblem(problem, job, _SPREAD * region.width, region.width, -np.inf, None, False)
