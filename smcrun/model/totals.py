"""Sums over the rows, arranged so that as little as possible is left inside the loop."""

import math
from collections.abc import Sequence

import numpy as np

from smcrun.model import graph
from smcrun.model.evaluate import constant
from smcrun.model.graph import ONE, ZERO, Node, as_node, reduced, spread, square, where
from smcrun.model.simplify import LOOSE, Term, combined, stable, terms
from smcrun.model.values import matrix_product
from smcrun.support.arrays import Array, Floats

_IMPOSSIBLE = as_node(-math.inf)
# Cross-products replace the rows where they are at most this share of the work.
_WORTHWHILE = 0.5
_MOST_COLUMNS = 1000
# Each split of the rows makes loops of its own.
_MOST_SPLITS = 3


def total(density: Node, weights: Floats | None = None, splits: int = _MOST_SPLITS) -> Node:
    """The weighted sum of a log density's elements. A row of no weight counts for nothing."""
    if weights is not None and not weights.all():
        return _part(density, weights, weights > 0, splits)
    (density,), length = stable([density]), density.length
    while density.op == "spread":
        density = density.operands[0]
    if density.op == "where" and density.length > 1:
        condition, chosen, otherwise = density.operands
        chosen, otherwise = (spread(one, length, density.axis) for one in (chosen, otherwise))
        if density.operands[2] is _IMPOSSIBLE:
            return where(_everywhere(condition), total(chosen, weights, splits), _IMPOSSIBLE)
        if condition.is_constant and splits:
            holds = np.broadcast_to(constant(condition) != 0, length)
            first = _part(chosen, weights, holds, splits - 1)
            return first + _part(otherwise, weights, ~holds, splits - 1)
    return _sum(terms(density), length, weights)


def _part(density: Node, weights: Floats | None, rows: Array, splits: int) -> Node:
    if not rows.any():
        return ZERO
    some = graph.taken(density, graph.data(np.flatnonzero(rows), graph.ROWS))
    return total(some, None if weights is None else weights[rows], splits)


def _everywhere(condition: Node) -> Node:
    if condition.op == "and" and not condition.is_constant:
        return _everywhere(condition.operands[0]) & _everywhere(condition.operands[1])
    if condition.op == "spread":
        return _everywhere(condition.operands[0])
    return reduced("min", condition) if condition.length > 1 else condition


def _sum(parts: Sequence[Term], length: int, weights: Floats | None) -> Node:
    weighing = ONE if weights is None else graph.data(weights)
    outside, inside, constants = ZERO, [], []
    for factor, part in parts:
        if part.length == 1:
            outside += factor * part * (length if weights is None else weights.sum())
        elif part.is_constant and factor.is_constant:
            constants.append((factor, part))
        elif part.is_constant:
            outside += factor * reduced("sum", weighing * part)
        elif part.op == "square":
            outside += factor * sum_of_squares(part.operands[0], weights)
        else:
            inside.append((factor, part))
    # Terms of the data alone stay in the loop, where they may cancel huge terms row by row.
    rest = [*inside, (ONE, combined(constants))] if constants else inside
    if len(rest) == 1:
        return outside + rest[0][0] * reduced("sum", weighing * rest[0][1], LOOSE)
    return outside + reduced("sum", weighing * combined(rest), LOOSE) if rest else outside


def sum_of_squares(residual: Node, weights: Floats | None = None) -> Node:
    scale = ONE
    while residual.op == "multiply" and not residual.is_constant:
        rest, factor = sorted(residual.operands, key=lambda x: x.length == 1 or x.is_constant)
        if factor.length == 1:
            scale *= square(factor)
        elif factor.is_constant and rest.length != 1:
            weights = constant(factor) ** 2 * (1.0 if weights is None else weights)
        else:
            break
        residual = rest
    squares = _by_cross_products(residual, weights)
    if squares is None:
        squares = reduced(
            "sum", square(residual) * (ONE if weights is None else graph.data(weights))
        )
    return scale * squares


def _by_cross_products(residual: Node, weights: Floats | None) -> Node | None:
    """For a residual that is linear in the data, but for one effect for each group.

    The columns are replaced by the triangle of their QR factors within the groups, which keeps the
    digits that X'X would lose, and by their means in each group.
    """
    length, columns, coefficients = residual.length, [], []
    level, effect, groups = ZERO, ZERO, None
    for factor, part in terms(residual):
        if part.length == 1:
            level += factor * part
        elif part.is_constant:
            columns.append(constant(part)[:, None])
            coefficients.append(factor)
        elif part.op not in ("product", "gather") or not part.operands[1].is_constant:
            return None
        elif part.op == "product":
            columns.append(part.attribute.array[constant(part.operands[1]).astype(int)])
            coefficients.append(factor * part.operands[0])
        else:
            source, index = part.operands[0], constant(part.operands[1]).astype(int)
            if groups is not None and (source.length != effect.length or (index != groups).any()):
                return None
            effect, groups = effect + factor * source, index
    width = sum(one.shape[1] for one in columns)
    if not 0 < width <= _MOST_COLUMNS or width + effect.length > _WORTHWHILE * length:
        return None
    matrix, weights = np.hstack(columns), np.ones(length) if weights is None else weights
    if not np.isfinite(matrix).all() or not np.isfinite(weights).all():
        return None
    groups = np.zeros(length, dtype=int) if groups is None else groups
    sizes = np.bincount(groups, weights, effect.length)
    sums = [np.bincount(groups, weights * column, effect.length) for column in matrix.T]
    means = np.column_stack(sums) / np.where(sizes > 0, sizes, 1.0)[:, None]
    within = np.sqrt(weights)[:, None] * (matrix - means[groups])
    triangle = np.asarray(np.linalg.qr(within, mode="r"))
    vector = graph.join(coefficients) if len(coefficients) > 1 else coefficients[0]
    between = square(effect + level + matrix_product(means, vector)) * graph.data(sizes)
    return reduced("sum", square(matrix_product(triangle, vector))) + reduced("sum", between)
