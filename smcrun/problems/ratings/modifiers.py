"""Ratings with modifiers, such as AA+ and AA-, from the cutoffs between the plain grades.

Duan, Li and Xu (2022, section 2.5) give no formula. Here a grade that lies between two cutoffs is
divided into thirds, equal in log odds, and the buffer holds at these divisions as at the cutoffs.
"""

import re

import numpy as np

from smcrun.problems.common.base import Columns
from smcrun.problems.ratings.migration import Migration
from smcrun.problems.ratings.panel import probability
from smcrun.support.arrays import Array, Floats

_MODIFIERS = ("+", "", "-")
# The agencies do not divide the grade just above their lowest.
_UNDIVIDED = {"cc", "ca"}
# S&P's and Fitch's signs, however the minus is typed, and Moody's numbers.
_MODIFIED = re.compile(r".+[-+\u2212\u2013]|(Aa|A|Baa|Ba|B|Caa)[123]")


class RatingScale:
    """`cutoffs` are in log odds. Grades that already have modifiers get no more."""

    def __init__(self, grades: list[str], cutoffs: Floats) -> None:
        is_plain = not any(map(_MODIFIED.fullmatch, grades))
        self._grades = grades
        self._is_divided = [
            is_plain and 0 < at < len(grades) - 1 and grade.casefold() not in _UNDIVIDED
            for at, grade in enumerate(grades)
        ]
        # Each row has, for every grade but the best, where one of its thirds begins.
        self._starts = np.tile(cutoffs, (len(_MODIFIERS), 1))
        self._starts[:, :-1] += np.outer([0, 1 / 3, 2 / 3], np.diff(cutoffs))

    def table(self) -> Columns:
        """Each rating, best first, with the probabilities that it spans."""
        ratings, grades, starts = [self._grades[0]], [self._grades[0]], []
        for at, grade in enumerate(self._grades[1:], start=1):
            modifiers = _MODIFIERS if self._is_divided[at] else ("",)
            ratings += [grade + modifier for modifier in modifiers]
            grades += [grade] * len(modifiers)
            starts += self._starts[: len(modifiers), at - 1].tolist()
        edges = probability(np.array(starts)).tolist()
        return {"rating": ratings, "grade": grades, "low": [0.0, *edges], "high": [*edges, 1.0]}

    def rated(self, migration: Migration, defaults: Array) -> Columns:
        """The grade and the rating in each row of the panel; D in a row of default."""
        # The buffer acts at each division by itself, so the grades are those that were fitted.
        grade, *later = migration.ratings(self._starts)
        third = sum((passed >= grade).astype(int) for passed in later)
        names = np.array(
            [
                [name + modifier * is_divided for modifier in _MODIFIERS]
                for name, is_divided in zip(self._grades, self._is_divided, strict=True)
            ]
        )
        return {
            "grade": np.where(defaults, "D", np.array(self._grades)[grade]),
            "rating": np.where(defaults, "D", names[grade, third]),
        }
