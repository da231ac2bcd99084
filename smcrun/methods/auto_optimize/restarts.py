"""Which searches to run, and when there have been enough."""

import math
from dataclasses import dataclass, field, replace

from smcrun.execution.job import Job, Stopped
from smcrun.methods.auto_optimize.agreement import Agreement
from smcrun.methods.auto_optimize.search import Search, Searcher, SearchPlan, Style
from smcrun.parameters.space import spelled
from smcrun.support.errors import RunError

_GROWTH: dict[Style, float] = {"scout": 1.07, "refit": 2.0, "walk": 1.5}
_MOST_GROWTH = 256
_ROUND: tuple[Style, ...] = ("walk", "refit", "scout", "scout", "scout", "scout")
_MOST_ROUNDS = 8


def first_size(style: Style, dimension: int) -> int:
    return {
        "scout": 10 + dimension,
        "refit": 12 + dimension,
        "walk": 24 + 3 * dimension,
    }[style]


@dataclass
class Restarts:
    """`size` multiplies every cloud; `done` outlasts a limit that stops a search midway."""

    searcher: Searcher
    size: float = 1.0
    done: list[Search] = field(default_factory=list)

    def plan(self, style: Style, planned: int = 0) -> SearchPlan:
        """Each search of a style has a larger cloud than those done or `planned` before it."""
        earlier = planned + sum(one["style"] == style for one in self.done)
        growth = min(_GROWTH[style] ** min(earlier, 20), _MOST_GROWTH)
        first = first_size(style, self.searcher.region.space.dimension)
        record = max((one["height"] for one in self.done), default=-math.inf)
        return SearchPlan(style, max(round(first * self.size * growth), 8), record)

    def in_rounds(self, job: Job) -> None:
        """With no budget: rounds of searches that can run side by side, until the best stands."""
        unbeaten = 0
        for number in range(1, _MOST_ROUNDS + 1):
            styles = _ROUND + _ROUND[-1:] * self._extra_scouts()
            plans, searcher = [self.plan(style) for style in styles], self.searcher
            plans[-1], before = replace(plans[-1], has_start=not self.done), len(self.done)
            name = f"wave {number}, search"
            try:
                self.add(job.each(name, SearchRound(searcher, plans), len(plans)))
            except Stopped:
                self.add(list(job.finished(name, len(plans)).values()))
                raise
            agreement = Agreement(self.done, searcher.region)
            stood = any(agreement.agree(agreement.best, one) for one in self.done[:before])
            unbeaten = unbeaten + 1 if stood else 0
            if unbeaten >= _rounds_to_stand(agreement):
                return

    def add(self, searches: list[Search]) -> None:
        self.done += searches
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

    def _extra_scouts(self) -> int:
        """Where searches disagree, enough `scout`s to cost about as much as the last walk."""
        if not self.done:
            return 0
        if len(Agreement(self.done, self.searcher.region).finders) >= 0.75 * len(self.done):
            return 0
        costs = {
            style: [one["evaluations"] for one in self.done if one["style"] == style]
            for style in ("scout", "walk")
        }
        return min(costs["walk"][-1] * len(costs["scout"]) // sum(costs["scout"]), 16)


def _rounds_to_stand(agreement: Agreement) -> int:
    """The more optima the searches have met, and the fewer agree, the longer they go on."""
    finders, rivals = len(agreement.finders), agreement.rivals()
    if finders >= 0.75 * len(agreement.searches) and rivals <= 1:
        return 1
    if finders >= 5 and rivals <= 2:
        return 2
    return 3 if finders > 1 else 4


@dataclass(frozen=True)
class SearchRound:
    searcher: Searcher
    plans: list[SearchPlan]

    def __call__(self, job: Job, index: int = 0) -> Search:
        return self.searcher.search(self.plans[index], job)
