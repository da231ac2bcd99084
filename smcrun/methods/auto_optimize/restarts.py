"""The searches so far, and the size of the next of each style."""

import math
import re
from dataclasses import dataclass, field, replace

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.agreement import Agreement
from smcrun.methods.auto_optimize.search import Search, Searcher
from smcrun.methods.auto_optimize.styles import SearchPlan, Style, is_line, is_plain
from smcrun.parameters.space import spelled
from smcrun.support.errors import RunError

_GROWTH: dict[Style, float] = {"scout": 1.07, "refit": 2.0, "shrink": 2.0, "walk": 1.5}
_MOST_GROWTH = 256
# Only a very large cloud sees through deep ripples, so an ample budget gets there sooner.
_AMPLE_GROWTH = 3.0
# With no more evaluations than this for each coordinate, each is taken to be dear.
DEAR = 2000
# Fitting the surrogate takes a millisecond or so, and is not done for more evaluations than this.
_MOST_SCREENED = 3000
# As shares of the first cloud's width, in turn, since the spacing of the optima is not known.
_REFINING_SPREADS = (0.04, 0.012, 0.025, 0.004)
# Version 0.2 gave its searches these names.
_RELEASED_NAME = re.compile(r"(wave \d+, )?search \d+")


def first_size(style: Style, dimension: int) -> int:
    return {
        "start": 4 + dimension // 2,
        "scout": 4 + dimension,
        "refit": 12 + dimension,
        "refine": 20 + 3 * dimension,
        "shrink": 10 + 6 * dimension,
        "walk": 24 + 3 * dimension,
    }[style]


def shrinking_pace(dimension: int) -> int:
    """The evaluations for each first particle in which a shrinking cloud just converges."""
    return 100 + 5 * dimension


@dataclass
class Restarts:
    """`size` multiplies every cloud, and `budget` is what the searches can expect to evaluate.

    `prefix` begins their names. `done` outlasts a limit that stops a search midway.
    """

    searcher: Searcher
    size: float = 1.0
    budget: float = math.inf
    prefix: str = ""
    done: list[Search] = field(default_factory=list)
    refinements: list[Search] = field(default_factory=list)
    _begun: dict[Style, int] = field(default_factory=dict)

    @property
    def agreement(self) -> Agreement:
        return Agreement(self.done, self.searcher.region)

    @property
    def spent(self) -> int:
        return sum(one["evaluations"] for one in self.done + self.refinements)

    def of_style(self, style: Style) -> list[Search]:
        return [one for one in self.done + self.refinements if one["style"] == style]

    def plan(self, style: Style, planned: int = 0) -> SearchPlan:
        """Each search of a style has a larger cloud than those done or `planned` before it."""
        searcher, earlier = self.searcher, planned + len(self.of_style(style))
        first, screened = first_size(style, max(searcher.dimension, 1)), 0
        is_thorough = style == "scout" and self._wants_thorough
        if style == "refit" and (screened := self._screened()):
            first = 4 + int(3 * math.log(searcher.dimension))
        elif is_thorough and is_line(searcher.region):
            first = int(min(0.8 * self.budget, 80))
        elif style == "scout" and (searcher.structure or searcher.magnitudes):
            first = 24 + min(searcher.dimension, 16)
        elif style == "scout" and not is_plain(searcher.region):
            first = first_size("refit", searcher.dimension)
        is_ample = style == "refit" and math.isfinite(self.budget) and not self.is_dear
        rate = _AMPLE_GROWTH if is_ample else _GROWTH.get(style, 1)
        growth = min(rate ** min(earlier, 20), _MOST_GROWTH)
        particles = max(round(first * self.size * growth), 4 if is_plain(searcher.region) else 8)
        record = max((one["height"] for one in self.done), default=-math.inf)
        paced = shrinking_pace(searcher.dimension) * particles
        plan = SearchPlan(style, particles, record, paced, screened, is_thorough, self.is_dear)
        if style != "refine":
            return plan
        spread = _REFINING_SPREADS[earlier % len(_REFINING_SPREADS)]
        return replace(plan, centre=self.agreement.best["point"], spread=spread)

    @property
    def is_dear(self) -> bool:
        return self.budget <= DEAR * len(self.searcher.region.axes)

    def _screened(self) -> int:
        searcher = self.searcher
        is_dear = self.is_dear or searcher.problem.external
        if not (is_dear and is_plain(searcher.region)) or searcher.problem.is_noisy:
            return 0
        allowed = _MOST_SCREENED * len(searcher.region.axes) // searcher.region.space.dimension
        return max(allowed - sum(one["evaluations"] for one in self.of_style("refit")), 0)

    @property
    def _wants_thorough(self) -> bool:
        """The first scouts are quick. In a sum of terms, even their agreement is not trusted."""
        region = self.searcher.region
        if is_line(region):
            return bool(region.held) or self.is_dear or len(self.done) > 2
        is_sum = self.searcher.is_sum_of_terms
        return len(self.done) > 2 and (is_sum or len(self.agreement.finders) < len(self.done))

    @property
    def is_unanimous(self) -> bool:
        """Three quarters of the searches have converged to one value, and at most one other."""
        agreement = self.agreement
        converged = sum(one["is_converged"] for one in agreement.finders)
        return converged >= 0.75 * len(self.done) and agreement.rivals() <= 1

    def run(self, job: Job, plans: list[SearchPlan], allowances: list[float]) -> None:
        """Side by side. A higher limit makes other rounds, so a name goes by style alone."""
        names = {}
        for plan, allowance in zip(plans, allowances, strict=True):
            self._begun[plan.style] = number = self._begun.get(plan.style, 0) + 1
            names[f"{self.prefix}{plan.style} {number}"] = min(allowance, job.remaining)
        task = _Round(self.searcher, plans)
        try:
            if len(plans) > 1:
                self.add(job.together(names, task))
            else:
                self.add([job.once(name, task, allowance) for name, allowance in names.items()])
        except Stopped:
            self.add(list(job.results(names).values()))
            raise

    def adopt_released(self, job: Job) -> None:
        """The finished searches in a checkpoint of version 0.2."""
        names = [name for name in job.journal if _RELEASED_NAME.fullmatch(name)]
        for name in [name for name in names if job.journal[name].tally]:
            self.add([job.once(name, _Round(self.searcher, []))])

    def add(self, searches: list[Search]) -> None:
        for one in searches:
            if one["style"] == "refine":
                self._take_further(one)
            else:
                self.done.append(one)
        region = self.searcher.region
        record = max((one["height"] for one in self.done), default=-math.inf)
        for one in searches:
            is_loose = one["height"] >= record and not one.get("is_on_floor")
            if is_loose and region.has_escaped(one["point"]):
                raise RunError(
                    "The objective keeps improving as the parameters grow without limit, as at "
                    f"{spelled(region.space.describe(one['point']))}. Check whether it should be "
                    "minimised or maximised, or give finite bounds."
                )

    def _take_further(self, refinement: Search) -> None:
        """A better point counts as the end of the search that led to it."""
        self.refinements.append(refinement)
        best = self.agreement.best
        if refinement["height"] > best["height"]:
            further = refinement.copy()
            further["stage"] = replace(refinement["stage"], tuning=best["stage"].tuning)
            further["style"], further["particles"] = best["style"], best["particles"]
            further["evaluations"] = best["evaluations"]
            self.done = [further if one is best else one for one in self.done]


@dataclass(frozen=True)
class _Round:
    searcher: Searcher
    plans: list[SearchPlan]

    def __call__(self, job: Job, index: int = 0) -> Search:
        return self.searcher.search(self.plans[index], job)
