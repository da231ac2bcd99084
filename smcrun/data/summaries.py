"""Whether a row holds a statistic of the rows above it, and how likely that is by chance."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smcrun.support.arrays import Array, Floats

_ORDER_STATISTICS = frozenset({"median", "minimum", "maximum", "lower quartile", "upper quartile"})
# Relative to the cell: what sums in another order, or in single precision, can differ by.
_DOUBLE_ERROR, _SINGLE_ERROR = 1e-12, 1e-6
# The share of footers that are rounded loosely: cut off, to a few figures, or from hidden digits.
_LOOSE_SHARE = 0.3
# So many values in even steps make a sequence that a real row would continue.
_SEQUENCE_LENGTH = 4
# Enough values to show their spacing.
_STEP_SAMPLE = 50
# Any column may hold a real zero, which is also the sum and the mean of a centred one.
_ZERO_SHARE = 0.1
# The share of footers' rows that hold each statistic, roughly. With a dozen statistics to choose
# from, any row of small whole numbers is one of them, so the choice must be paid for.
_SHARES = {"sum": 0.3, "mean": 0.3, "count": 0.1, "standard deviation": 0.1}
_SHARES |= dict.fromkeys(["median", "minimum", "maximum"], 0.05)
_OTHER_SHARE = 0.01
_COMMON = ("sum", "mean", "count")
TOP_SHARE = max(_SHARES.values())
# The share of a footer's cells that hold something else than the row's statistic, such as a ratio.
_STRAY_CELL = 0.05
# With fewer rows above it, a real row is often beyond their range, or their sum.
FEW_ROWS = 4
# Values as frequent as this, such as zeros, tend to come together in a row.
_FREQUENT = 0.05


@dataclass(frozen=True)
class Cell:
    """A number as it was written. `unit` is the place of its last digit, such as 0.01."""

    value: float
    unit: float


@dataclass(frozen=True)
class Match:
    """`chance` is that of a real row's coming as close; `rows` marks those above that do."""

    chance: float
    rows: Array


class Column:
    """The numbers above a possible footer, with NaN for gaps; `unit` is their finest place."""

    def __init__(self, values: Floats, unit: float) -> None:
        self.values, self.unit = values, unit
        self._filled = values[~np.isnan(values)]
        self._sorted = np.sort(self._filled)

    def __len__(self) -> int:
        return len(self._filled)

    @property
    def largest(self) -> float:
        return float(self._sorted[-1])

    def spans(self, cell: Cell) -> bool:
        return bool(self._sorted[0] <= cell.value <= self._sorted[-1])

    def matches(self, cell: Cell) -> dict[str, Match]:
        """The statistics that round to the cell, by name."""
        close = cell.unit / 2 + _DOUBLE_ERROR * abs(cell.value)
        loose = max(cell.unit, _round_unit(cell) / 2, _SINGLE_ERROR * abs(cell.value))
        found = {}
        for name, (versions, hidden) in self._statistics.items():
            gap = min(abs(cell.value - one) for one in versions)
            if name == "count":
                if gap == 0:
                    found[name] = self._match(cell, min(self.unit, cell.unit) / 2, 1.0)
            elif gap <= close:
                found[name] = self._match(cell, close, 1.0)
            elif gap < (reach := max(loose, close + hidden)):
                found[name] = self._match(cell, reach, _LOOSE_SHARE)
        return found

    def is_continued_by(self, cell: Cell) -> bool:
        """Whether the cell is the next of 1, 2, 3 or of 1, 2, 4."""
        last = [*self._filled[-_SEQUENCE_LENGTH:].tolist(), cell.value]
        if len(set(last)) < len(last):
            return False
        steps = np.diff(last)
        if np.ptp(steps) <= min(self.unit, abs(steps[0]) / 10) + _SINGLE_ERROR * abs(steps[0]):
            return True
        return min(last) > 0 and bool(np.ptp(np.diff(np.log(last))) < 0.01)

    def unexplained_by(self, other: "Column", is_centred: bool) -> float:
        """The share of this column's size, or of its spread, that the other does not explain."""
        both = ~np.isnan(self.values + other.values)
        if not both.any():
            return 1.0
        these, those = (
            one.values[both] - is_centred * one.values[both].mean() for one in (self, other)
        )
        scale = float(np.linalg.norm(these) * np.linalg.norm(those))
        return math.sqrt(max(0.0, 1 - (these @ those / scale) ** 2)) if scale else 1.0

    @cached_property
    def _statistics(self) -> dict[str, tuple[list[float], float]]:
        """Each statistic's usual definitions, and how far digits that were not saved move it."""
        ordered, count = self._sorted, len(self)
        total = float(ordered.sum())
        mean = total / count
        squares = float(np.square(ordered - mean).sum())
        variances = [squares / (count - 1), squares / count]
        sds = [math.sqrt(one) for one in variances]
        # Three standard deviations of a sum of rounding errors. Whole numbers are taken as exact.
        drift = 3 * self.unit * math.sqrt(count / 12) * (self.unit < 1)

        def quantile(share: float) -> list[float]:
            places = [(count - 1) * share, (count + 1) * share - 1]
            return np.interp(places, np.arange(count), ordered).tolist()

        return {
            "sum": ([total], drift),
            "mean": ([mean], drift / count),
            "count": ([count, len(self.values)], 0),
            "standard deviation": (sds, drift / count),
            "standard error": ([one / math.sqrt(count) for one in sds], drift / count**1.5),
            "variance": (variances, 2 * sds[0] * drift / count),
            "median": (quantile(0.5), 0),
            "minimum": ([ordered[0]], 0),
            "maximum": ([ordered[-1]], 0),
            "lower quartile": (quantile(0.25), 0),
            "upper quartile": (quantile(0.75), 0),
            "range": ([ordered[-1] - ordered[0]], 0),
        }

    def _match(self, cell: Cell, reach: float, share: float) -> Match:
        rows = np.abs(self.values - cell.value) <= reach
        if self.is_continued_by(cell):
            return Match(1.0, rows)
        width = max(2 * reach, self._step(cell))
        chance = max(rows.sum() / len(self), width * self._density(cell.value))
        if abs(cell.value) <= reach:
            chance = max(chance, _ZERO_SHARE)
        return Match(min(1.0, max(chance / share, 1e-300)), rows)

    def _step(self, cell: Cell) -> float:
        """The spacing of the values that the column takes: 5 for 10.0, 25.0 and 40.0."""
        values = np.append(self._filled[-_STEP_SAMPLE:], cell.value)
        unit = max(min(self.unit, cell.unit), 10 ** np.ceil(np.log10(abs(values).max()) - 12))
        return float(unit * np.gcd.reduce(np.rint(values / unit).astype(np.int64)))

    def _density(self, value: float) -> float:
        """Of the next real value: from its nearest neighbours, or from a tail as heavy as 1/x²."""
        ordered, count = self._sorted, len(self)
        beyond = max(ordered[0] - value, value - ordered[-1])
        if beyond > 0:
            span = max(ordered[-1] - ordered[0], self.unit)
            return float(span / (span + beyond) / (span + beyond) / (count + 1))
        neighbours = max(2, math.isqrt(count))
        distance = np.partition(np.abs(ordered - value), neighbours - 1)[neighbours - 1]
        return float(neighbours / (2 * max(distance, self.unit / 2) * (count + 1)))


def _round_unit(cell: Cell) -> float:
    """100 for 37600, which may have been rounded to three figures. Two figures always count."""
    if cell.unit != 1:
        return cell.unit
    digits = f"{abs(cell.value):.0f}"
    return 10.0 ** (len(digits) - max(2, len(digits.rstrip("0"))))


def log_share(name: str, taken: set[str | None]) -> float:
    """How common the statistic is, beside the commonest. The extremes come as a pair."""
    if {name} | (taken & {"minimum", "maximum"}) == {"minimum", "maximum"}:
        return math.log(1 / TOP_SHARE)
    return math.log(_SHARES.get(name, _OTHER_SHARE) / TOP_SHARE)


def best_statistic(
    cells: dict[int, Cell], above: dict[int, Column], taken: set[str | None]
) -> tuple[str | None, float]:
    """The statistic that explains a row best, of those not `taken`, and its log odds."""
    matches = {at: above[at].matches(cell) for at, cell in cells.items()}
    best: tuple[str | None, float] = (None, -math.inf)
    for name in sorted({name for found in matches.values() for name in found} - taken):
        agreeing = {at: found[name] for at, found in matches.items() if name in found}
        log_odds = -_log_chance(name, agreeing, above)
        for at in matches.keys() - agreeing.keys():
            # A row of totals often has a mean or a count in a column that cannot be added up.
            others = [one.chance for key, one in matches[at].items() if key in _COMMON]
            log_odds += math.log(_STRAY_CELL / min(1.0, len(_COMMON) * min(others, default=1.0)))
        if log_odds <= 0 and len(agreeing) < len(cells):
            continue
        log_odds += log_share(name, taken)
        if log_odds > best[1]:
            best = (name, log_odds)
    return best


def _log_chance(name: str, matches: dict[int, Match], above: dict[int, Column]) -> float:
    """Of a real row's agreeing in all these cells, which are not independent."""
    counted: list[Column] = []
    frequent, total = [], 0.0
    for at, match in sorted(matches.items(), key=lambda item: -item[1].chance):
        chance, column = match.chance, above[at]
        if match.rows.any() and (name in _ORDER_STATISTICS or chance > _FREQUENT):
            frequent.append(match)
        else:
            # A row that is central in one column is central in any that follows it closely, and
            # in a few rows the same holds for a chance sum.
            is_central = name == "mean" or name in _ORDER_STATISTICS
            if is_central or len(column) < FEW_ROWS:
                free = min((column.unexplained_by(one, is_central) for one in counted), default=1.0)
                chance = chance / max(free, chance)
            total += math.log(chance)
        counted.append(column)
    if frequent:
        together = np.logical_and.reduce([match.rows for match in frequent])
        apart = sum(math.log(match.chance) for match in frequent)
        total += max(apart, math.log((together.sum() + 1) / (len(together) + 1)))
    return total
