"""A simulated panel that stands in for a database of default probabilities."""

import numpy as np

from smcrun.problems.ratings.panel import Panel, probability

GRADES = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "CC", "C")
CUTOFFS = (0.00005, 0.0002, 0.0008, 0.003, 0.012, 0.05, 0.15, 0.3)
_QUARTERS = 41
_WITHDRAWALS_A_QUARTER = 0.01


def simulated_panel(firms: int = 400, seed: int = 2022) -> Panel:
    """Ten years by quarter, with time in years.

    Log odds of default within a year revert slowly to a common mean, with heavy-tailed shocks that
    are larger for weak firms. Firms default at the rate that their probabilities say.
    """
    rng = np.random.default_rng(seed)
    odds = np.empty((firms, _QUARTERS))
    odds[:, 0] = rng.normal(-6.0, 2.6, firms)
    for quarter in range(1, _QUARTERS):
        before = odds[:, quarter - 1]
        scale = 0.2 + 0.2 * probability(before + 3)
        odds[:, quarter] = before - 0.005 * (before + 6) + scale * rng.standard_t(4, firms)
    chances = probability(np.clip(odds, -14, 3))
    defaults = np.zeros(odds.shape, dtype=bool)
    defaults[:, 1:] = rng.random((firms, _QUARTERS - 1)) > (1 - chances[:, :-1]) ** 0.25
    leaves = defaults | (rng.random(odds.shape) < _WITHDRAWALS_A_QUARTER)
    firm, quarters = np.nonzero(np.cumsum(leaves, axis=1) - leaves == 0)
    labels = {"firm": firm + 1, "date": quarters / 4}
    return Panel(firm, quarters / 4, chances[firm, quarters], defaults[firm, quarters], labels)
