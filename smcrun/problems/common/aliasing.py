"""Columns that say nothing beyond the columns before them."""

import numpy as np

from smcrun.support.arrays import Floats

# The share of a column's spread that must be its own; R's `lm` draws the line at the same place.
_TOLERANCE = 1e-7
_BLOCK_ROWS = 20_000


def triangle_of(matrix: Floats) -> Floats:
    """The R of a QR factorisation, by blocks of rows so that the matrix is never copied whole."""
    triangle = matrix[:0]
    for start in range(0, len(matrix), _BLOCK_ROWS):
        stacked = np.vstack([triangle, matrix[start : start + _BLOCK_ROWS]])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle


def aliased_columns(matrix: Floats) -> dict[int, list[int]]:
    """Each column that is a linear combination of earlier ones, with those earlier ones."""
    triangle = triangle_of(matrix)
    norms = np.linalg.norm(triangle, axis=0)
    triangle = triangle / np.where(norms > 0, norms, 1)
    basis = np.empty((len(triangle), 0))
    kept: list[int] = []
    aliased = {}
    for index, column in enumerate(triangle.T):
        own = column - basis @ (basis.T @ column)
        own -= basis @ (basis.T @ own)
        if (size := np.linalg.norm(own)) > _TOLERANCE:
            basis = np.column_stack([basis, own / size])
            kept.append(index)
        else:
            weights = np.linalg.lstsq(triangle[:, kept], column, rcond=None)[0]
            aliased[index] = [kept[at] for at in np.flatnonzero(np.abs(weights) > 100 * _TOLERANCE)]
    return aliased
