"""Which bounds and constraints hold an optimum back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smcrun.parameters.space import Space
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice


@dataclass(frozen=True)
class ActiveLimits:
    """`bounds` maps a parameter's label to the bound that it is at, written as a condition."""

    bounds: dict[str, str]
    constraints: list[str]

    @property
    def conditions(self) -> list[str]:
        return [*self.bounds.values(), *self.constraints]

    @property
    def notices(self) -> list[Notice]:
        if not self.bounds:
            return []
        message = (
            f"The optimum is on a bound: {', '.join(self.bounds.values())}. If that is not a real "
            "limit, widen it: a better value may lie beyond."
        )
        return [Notice("on_bound", message)]


def active_limits(
    space: Space,
    point: Floats,
    cloud: Floats,
    is_exact: bool,
    is_worse: Callable[[Floats], bool] | None = None,
) -> ActiveLimits:
    """The cloud gives the scale of each margin. Unless `is_exact`, the point is just its best.

    A cloud as wide as a huge box makes any small value look like its bound. So a bound is not
    active if a point halfway to it `is_worse`.
    """

    def is_clear_of(end: float, position: int) -> bool:
        halfway = np.array(numbers[:1])
        if not is_worse or halfway[0, position] == end:
            return False
        halfway[0, position] = (halfway[0, position] + end) / 2
        return is_worse(space.points(halfway))

    def presses(margins: Floats) -> bool:
        """The first row is the point's."""
        # Scaling first keeps the squares of margins such as 1e196 within range.
        margins = margins / np.maximum(np.abs(margins).max(axis=0), np.finfo(float).tiny)
        at_point, sd, mean = margins[0], margins[1:].std(axis=0), margins[1:].mean(axis=0)
        # A cloud that is cut off at its peak has a mean within about 1.3 sd of the cut.
        leans = (mean < 1.5 * sd) & (at_point < mean) & (not is_exact)
        return bool(((at_point <= 1e-4 * sd) | leans).any())

    points = np.vstack([point, cloud])
    numbers, bounds = space.numbers(points), {}
    for one, span in zip(space.parameters, space.spans, strict=True):
        for label, x, low, high in zip(
            one.labels, numbers[:, span].T, one.low, one.high, strict=True
        ):
            if one.choices is not None or high - low <= one.is_discrete:
                continue
            for sign, end, margin in ((">=", low, x - low), ("<=", high, high - x)):
                is_near = (
                    margin[0] == 0 if one.is_discrete else np.isfinite(end) and presses(margin)
                )
                if is_near and not is_clear_of(end, space.labels.index(label)):
                    bounds[label] = f"{label} {sign} {end:g}"
    written = {one.text for one in space.inequalities}
    pressed = [text for text, gap in space.margins(points) if text in written and presses(gap)]
    return ActiveLimits(bounds, list(dict.fromkeys(pressed)))
