import numpy as np
import pytest

from smcrun.problems.effects.cholesky import Factor, Pattern

RNG = np.random.default_rng(0)
LINKS = {
    "pairs": (40, np.arange(20), 20 + np.arange(20)),
    "nested": (330, np.arange(300), 300 + np.arange(300) // 10),
    "chain": (300, np.arange(299), np.arange(1, 300)),
    "crossed": (620, RNG.integers(600, size=5000), 600 + RNG.integers(20, size=5000)),
    "thinly crossed": (900, RNG.integers(600, size=1500), 600 + RNG.integers(300, size=1500)),
}


@pytest.mark.parametrize("name", LINKS)
def test_a_sparse_factor_agrees_with_dense_algebra(name):
    (size, first, second), rng = LINKS[name], np.random.default_rng(1)
    matrix = np.zeros((size, size))
    matrix[first, second] = matrix[second, first] = rng.normal(size=len(first))
    matrix = np.triu(matrix) + np.triu(matrix).T
    matrix += np.diag(1 + np.abs(matrix).sum(axis=1))
    pattern, at = Pattern(size, first, second, "crossed" in name), np.nonzero(matrix)
    values = np.zeros(pattern.count)
    values[pattern.cells(*at)] = matrix[at]
    factor, inverse = Factor(pattern, values), np.linalg.inv(matrix)
    assert factor.is_definite and pattern.rounds
    assert 2 * np.log(factor.diagonal).sum() == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert factor.inverse()[pattern.cells(*at)] == pytest.approx(inverse[at], abs=1e-12)
    for vectors in (rng.normal(size=(size, 1)), rng.normal(size=(size, 3))):
        assert factor.backward(factor.forward(vectors)) == pytest.approx(inverse @ vectors)
    values[0] = -1.0
    assert not Factor(pattern, values).is_definite
