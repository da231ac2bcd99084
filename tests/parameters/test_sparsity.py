"""Which constraints make a choice among subsets, and the boxes that they give."""

import numpy as np
import pytest

from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.space import Space
from smcrun.parameters.sparsity import sparsity_of


def sparsity(*constraints):
    w = ParameterOptions(size=3, bounds=[-4, 5])
    z = ParameterOptions(size=3, bounds=[0, 1], type="integer")
    return sparsity_of(Space({"w": w, "z": z}, constraints))


@pytest.mark.parametrize(
    ("constraints", "closed", "opened"),
    [
        (["sum(w != 0) <= 1"], (0, 0), (-4, 5)),
        (["sum(w > 0) == 1"], (-4, 0), (-4, 5)),
        (["sum(w > 0) <= 1", "w >= 0"], (0, 0), (0, 5)),
        (["sum(abs(w - 1) > 0.25) <= 1"], (0.75, 1.25), (-4, 5)),
        (["(w[0] != 2) + (w[1] != 0) <= 1"], (2, 2), (-4, 5)),
        (["w == 0 or w >= 0.3"], (0, 0), (0.3, 5)),
        (["z/3 <= w <= 2*z"], (0, 0), (1 / 3, 2)),
        (["w**2 <= 9*(1 - z)"], (0, 0), (-3, 3)),
    ],
)
def test_the_range_of_an_element(constraints, closed, opened):
    found = sparsity(*constraints)
    for is_open, ends in ((False, closed), (True, opened)):
        assert np.array(found.extreme(is_open))[:, 0] == pytest.approx(ends, rel=1e-15, abs=0)


@pytest.mark.parametrize(
    "constraint",
    ["sum(w) == 1", "sum(z) <= 1", "w <= 1 + z", "abs(w) >= z", "sum((w > 0)*w) <= 1", "w[0] > 0"],
)
def test_ordinary_constraints_stay_ordinary(constraint):
    assert sparsity(constraint) is None


def test_only_a_limit_that_fixes_elements_leaves_no_room():
    assert sparsity("sum(w != 0) <= 2").leaves_no_room()
    assert not sparsity("sum(w != 0) <= 3").leaves_no_room()
    assert not sparsity("sum(w > 0) <= 1").leaves_no_room()
