"""Whether rows that are offered as new have been seen before."""

import math

import numpy as np

from smcrun.support.arrays import Array

# Rows count as a repeat only where chance alone would match them more rarely than this.
_LOG_CHANCE = math.log(1e-6)


def repeated_rows(old: Array, new: Array) -> int:
    """How many of the first new rows repeat old ones, judged from digests of the rows.

    That is all of them if they are a stretch of the old rows or a reordering of distinct ones,
    and some where the file takes up inside the old rows and carries on past their end.
    """
    values, counts = np.unique(old, return_counts=True)
    at = np.minimum(np.searchsorted(values, new), len(values) - 1)
    is_known = values[at] == new
    known = len(new) if is_known.all() else int(is_known.argmin())
    if not known:
        return 0
    # The chance, for each length, that so many rows drawn like the old ones match somewhere.
    log_chances = np.cumsum(np.log(counts[at[:known]] / len(old))) + math.log(len(old))
    for start in np.flatnonzero(old == new[0]).tolist():
        length = min(len(old) - start, len(new))
        if length > known or log_chances[length - 1] > _LOG_CHANCE:
            continue
        probe = min(length, 64)
        if (old[start : start + probe] == new[:probe]).all() and (
            old[start : start + length] == new[:length]
        ).all():
            return length
    # Good and Turing's estimate of the chance that a fresh row is one that has been seen.
    chance_known = 1 - (counts == 1).sum() / (len(old) + 1)
    is_reordered = known == len(new) and known * math.log(chance_known) < _LOG_CHANCE
    return known if is_reordered else 0


def familiar_share(old: Array, new: Array) -> tuple[float, float]:
    """The share of new rows that equal an old one, and the share to expect by chance."""
    _, counts = np.unique(old, return_counts=True)
    return float(np.isin(new, old).mean()), float(1 - (counts == 1).sum() / (len(old) + 1))
