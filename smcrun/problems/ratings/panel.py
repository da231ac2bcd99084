"""Firms' default probabilities over time, and where each stands one horizon later."""

from dataclasses import dataclass

import numpy as np

from smcrun.support.arrays import Array, Floats

# Where a rating ends up, if not at a row of the panel.
DEFAULTED, WITHDRAWN, TOO_LATE = -1, -2, -3


@dataclass(frozen=True)
class Panel:
    """Rows in order of firm, then time. The probability in a row of default has no meaning.

    `labels` holds the columns that tell a reader which row is which.
    """

    firms: Array
    times: Floats
    probabilities: Floats
    defaults: Array
    labels: dict[str, Array]

    @property
    def is_first(self) -> Array:
        """The rows that have no earlier rating: a firm's first, and any after a default."""
        return np.append(True, (self.firms[1:] != self.firms[:-1]) | self.defaults[:-1])

    @property
    def spacing(self) -> float:
        """The usual time between a firm's rows; NaN if no firm has two."""
        is_regular = ~self.is_first[1:] & ~self.defaults[1:]
        gaps = np.diff(self.times)[is_regular if is_regular.any() else ~self.is_first[1:]]
        return float(np.median(gaps)) if len(gaps) else np.nan

    def outcomes(self, horizon: float) -> tuple[Array, Array]:
        """The rated rows, and for each the row nearest to one horizon later, or why there is none.

        That row may be off by just under half the usual spacing, as month ends and trading days
        are. Ratings given less than a horizon before the panel ends are left out, since only those
        that default could be counted.
        """
        starts = np.flatnonzero(~self.defaults)
        due, slack = self.times[starts] + horizon, 0.49 * min(self.spacing, horizon)
        spells = np.cumsum(self.is_first) - 1
        last = np.flatnonzero(np.append(self.is_first[1:], True))[spells[starts]]
        # Complex numbers sort by their real part first.
        after = np.searchsorted(spells + 1j * self.times, spells[starts] + 1j * due)
        after, before = np.minimum(after, last), np.minimum(after, last + 1) - 1
        is_nearer = np.abs(self.times[after] - due) < np.abs(self.times[before] - due)
        nearest = np.where(is_nearer, after, before)
        is_seen = np.abs(self.times[nearest] - due) <= slack
        ends = np.where(is_seen, nearest, WITHDRAWN)
        has_failed = self.defaults[last] & (self.times[last] <= due)
        ends[has_failed | (is_seen & self.defaults[nearest])] = DEFAULTED
        ends[due - slack > self.times.max()] = TOO_LATE
        return starts, ends


def log_odds(probabilities: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(probabilities) - np.log1p(-probabilities)


def probability(odds: Floats) -> Floats:
    """From log odds."""
    return 1 / (1 + np.exp(-odds))
