"""Joint maps of several coordinates, which undo the funnels and simplices of a prior."""

from dataclasses import dataclass

import numpy as np

from smcrun.model.stated import Distribution
from smcrun.parameters.initial import in_dependency_order
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Space
from smcrun.support.arrays import Array, Floats

_LOCATION_SCALE = ("normal", "student_t", "cauchy")
# Beyond this, the slack is within a hundred roundings of zero.
_MOST_RATIO = 1e14


@dataclass(frozen=True)
class NonCentred:
    """Takes away a prior's location and scale, and with them the funnel of a hierarchical model
    (Papaspiliopoulos, Roberts and Sköld 2007)."""

    columns: Array
    space: Space
    distribution: Distribution

    def forward(self, points: Floats) -> tuple[Floats, Floats]:
        """Its columns of the points, mapped, and the log of the Jacobian determinant."""
        centre, scale = self._frame(points)
        mapped = (points[:, self.columns] - centre) / scale
        return mapped, -np.broadcast_to(np.log(scale), mapped.shape).sum(axis=1)

    def inverse(self, points: Floats) -> Floats:
        """Its columns, from points in which those that it depends on are no longer mapped."""
        centre, scale = self._frame(points)
        return centre + scale * points[:, self.columns]

    def _frame(self, points: Floats) -> list[Floats]:
        inside = np.clip(np.nan_to_num(points), self.space.low, self.space.high)
        return self.distribution.values(self.space.inputs(self.space.values(inside)))[-2:]


@dataclass(frozen=True)
class AdditiveLogRatio:
    """Maps a simplex to the whole space, by the log of each share over that of the slack.

    The map is Aitchison's (1982). The shares are `(x - corner) * rates`, and with the slack they
    add up to one.
    """

    columns: Array
    corner: Floats
    rates: Floats

    def forward(self, points: Floats) -> tuple[Floats, Floats]:
        shares = (points[:, self.columns] - self.corner) * self.rates
        logs, slack = np.log(shares), np.log1p(-shares.sum(axis=1))
        return logs - slack[:, None], np.log(np.abs(self.rates)).sum() - logs.sum(axis=1) - slack

    def inverse(self, points: Floats) -> Floats:
        """NaN where a share or the slack would be lost in rounding."""
        ratios = np.exp(points[:, self.columns])
        total = 1 + ratios.sum(axis=1, keepdims=True)
        x = self.corner + ratios / total / self.rates
        return np.where((total < _MOST_RATIO) & (x != self.corner), x, np.nan)


Reparameterisation = NonCentred | AdditiveLogRatio


def reparameterisations(prior: Prior) -> list[Reparameterisation]:
    """All that could apply, in the order in which they are undone."""
    return [*simplices(prior), *_hierarchical(prior.space)]


def simplices(prior: Prior) -> list[AdditiveLogRatio]:
    """Where a linear constraint cuts a corner off the box, as `a + b < 1` or `sum(w) == 1` does."""
    found = []
    for slopes, constant in prior.space.linear_margins:
        columns = np.flatnonzero(slopes)
        corner = np.where(slopes < 0, prior.low, prior.high)[columns]
        room = constant + slopes[columns] @ corner
        if len(columns) > 1 and 0 < room < np.inf:
            found.append(AdditiveLogRatio(columns, corner, -slopes[columns] / room))
    return found


def _hierarchical(space: Space) -> list[Reparameterisation]:
    """The parameters whose location or scale depends on others, parents first."""
    found = {}
    for one, span in zip(space.parameters, space.spans, strict=True):
        columns = np.flatnonzero((space.free >= span.start) & (space.free < span.stop))
        families = ("lognormal",) if one.is_log else _LOCATION_SCALE
        is_real = len(columns) == one.size and not one.is_discrete
        if is_real and one.prior and one.prior.names and one.prior.name in families:
            found[one.name] = NonCentred(columns, space, one.prior)
    if space.equations or not found:
        return []
    order = in_dependency_order({one.name: one.prior for one in space.parameters})
    return [found[name] for name in order if name in found]
