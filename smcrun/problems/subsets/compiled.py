"""Compiled loops over subsets. They see only inner products of unit-length terms.

`gram` holds the products among the terms and `fit` those with the unit-length response, so the
value of a subset is the share of the response that it explains. The loops are written out, and
the callers allocate, because numba compiles array expressions many times more slowly.
"""

import numpy as np

from smcrun.support.arrays import Array, Floats
from smcrun.support.compiling import jit

# A subset counts as singular once its variance inflation factors sum to more than this.
MAX_INFLATION = 1e10
_BLOCK = 64
_REDRAWS = 20
_F = np.float32

_compiled = jit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})


@_compiled
def _factorise(gram: Floats, fit: Floats, subset: Array, factor: Floats) -> float:
    """The subset's value, or -inf if it is singular.

    Leaves in `factor` the Cholesky factor, and under it the response in that orthonormal basis.
    """
    size = len(subset)
    along, column = factor[size], factor[size + 1]
    value = inflation = 0.0
    for i in range(size):
        rest, shared = gram[subset[i], subset[i]], fit[subset[i]]
        for j in range(i):
            entry = gram[subset[j], subset[i]]
            for m in range(j):
                entry -= factor[i, m] * factor[j, m]
            entry /= factor[j, j]
            factor[i, j] = column[j] = entry
            rest -= entry * entry
            shared -= entry * along[j]
        # The trace of the inverse grows by (1 + |regression on the earlier terms|²) / rest.
        growth = 1.0
        for j in range(i - 1, -1, -1):
            weight = column[j] / factor[j, j]
            growth += weight * weight
            for m in range(j):
                column[m] -= weight * factor[j, m]
        if growth > rest * (MAX_INFLATION - inflation):
            return -np.inf
        inflation += growth / rest
        factor[i, i] = np.sqrt(rest)
        along[i] = shared / factor[i, i]
        value += along[i] * along[i]
    return value


@_compiled
def _own_direction(
    gram: Floats, subset: Array, factor: Floats, count: int, slot: int, out: Floats
) -> float:
    """Products with the unit vector that `slot` adds to the span of the first `count` terms.

    Those of all terms go to `out`, and that of the response is returned.
    """
    weights = factor[len(subset) + 1]
    length = along = 0.0
    for i in range(count):
        entry = 1.0 if i == slot else 0.0
        for j in range(slot, i):
            entry -= factor[i, j] * weights[j]
        weights[i] = entry / factor[i, i]
        length += weights[i] * weights[i]
        along += weights[i] * factor[len(subset), i]
    for i in range(count - 1, -1, -1):
        weights[i] /= factor[i, i]
        for j in range(i):
            weights[j] -= weights[i] * factor[i, j]
    scale = 1.0 / np.sqrt(length)
    for m in range(len(out)):
        out[m] = 0.0
    # Four rows a pass, as memory traffic is the cost.
    for i in range(0, count - 3, 4):
        a, b, c, d = gram[subset[i]], gram[subset[i + 1]], gram[subset[i + 2]], gram[subset[i + 3]]
        wa, wb = weights[i] * scale, weights[i + 1] * scale
        wc, wd = weights[i + 2] * scale, weights[i + 3] * scale
        for m in range(len(out)):
            out[m] += wa * a[m] + wb * b[m] + wc * c[m] + wd * d[m]
    for i in range(count - count % 4, count):
        a, wa = gram[subset[i]], weights[i] * scale
        for m in range(len(out)):
            out[m] += wa * a[m]
    return along * scale


@_compiled
def _project_out(
    direction: Floats, along: float, sign: float, rest: Floats, shared: Floats
) -> None:
    """Takes a direction out of every term's residual (sign -1), or gives it back (+1)."""
    for m in range(len(direction)):
        rest[m] += sign * direction[m] * direction[m]
        shared[m] += sign * along * direction[m]


@_compiled
def _largest(bits: Array) -> int:
    """The place of the largest of some floats, one not negative, given as their bits."""
    top = np.int32(0)
    for m in range(len(bits)):
        top = bits[m] if bits[m] > top else top
    # Integer maxima vectorise, where a search that stops at the first match does not.
    place = np.int32(0)
    for m in range(len(bits)):
        here = np.int32(m) if bits[m] == top else np.int32(0)
        place = here if here > place else place
    return place  # type: ignore[return-value]


@_compiled
def _draw(gains: Array, top: int, power: float, uniform: float, weights: Array) -> int:
    """A place drawn with probability in proportion to exp(power · gain)."""
    peak, rate, total = gains[top], _F(power / 64), _F(0)
    for m in range(len(gains)):
        # exp(64x) as a polynomial squared six times, which vectorises.
        x = max(rate * (gains[m] - peak), _F(-0.5))
        x = _F(1) + x * (_F(1) + x * (_F(1 / 2) + x * (_F(1 / 6) + x * _F(1 / 24))))
        for _ in range(6):
            x *= x
        weights[m] = x
        total += x
    left = uniform * total
    for start in range(0, len(gains), _BLOCK):
        block, mass = weights[start : start + _BLOCK], _F(0)
        for m in range(len(block)):
            mass += block[m]
        if left < mass:
            for m in range(len(block)):
                left -= block[m]
                if left < 0:
                    return start + m
            break
        left -= mass
    return top


@_compiled
def score(gram: Floats, fit: Floats, subsets: Array, factor: Floats, values: Floats) -> None:
    """Fills `values`. `factor` is work space with two more rows than columns."""
    for particle in range(len(subsets)):
        values[particle] = _factorise(gram, fit, subsets[particle], factor)


@_compiled
def redraw(
    gram: Floats,
    fit: Floats,
    subset: Array,
    power: float,
    uniforms: Floats,
    best: Array,
    factors: Floats,
    work: Floats,
    gains: Array,
    bits: Array,
    weights: Array,
) -> int:
    """Gibbs steps on exp(power · value), one per uniform, slot after slot; counts the changes.

    A step values every replacement for the slot by a rank-one update. The one drawn is valued
    afresh before it is taken, so rounding in the updates cannot lead to a singular subset. `best`
    receives the best subset seen, drawn or not. `bits` is `gains` viewed as integers.
    """
    size, count = len(subset), len(fit)
    factor, spare = factors[0], factors[1]
    rest, shared, direction = work[0], work[1], work[2]
    value = best_value = _factorise(gram, fit, subset, factor)
    if value < 0:
        return 0
    for m in range(count):
        rest[m], shared[m] = work[3, m], fit[m]
    for slot in range(size):
        along = _own_direction(gram, subset, factor, slot + 1, slot, direction)
        _project_out(direction, along, -1.0, rest, shared)
    changes = 0
    for step in range(len(uniforms)):
        slot = step % size
        held, uniform = subset[slot], uniforms[step]
        along = _own_direction(gram, subset, factor, size, slot, direction)
        for m in range(count):
            length = rest[m] + direction[m] * direction[m]
            product = shared[m] + along * direction[m]
            gain = _F(product * product - along * along * length) / _F(length)
            gains[m] = gain if length > 1 / MAX_INFLATION else _F(-np.inf)
        for i in range(size):
            gains[subset[i]] = -np.inf
        gains[held] = 0.0
        for _ in range(_REDRAWS):
            top = _largest(bits)
            is_record = top != held and value + gains[top] > best_value * (1 + 1e-9)
            term = top if is_record else _draw(gains, top, power, uniform, weights)
            if term == held:
                break
            subset[slot] = term
            fresh = _factorise(gram, fit, subset, spare)
            if fresh > best_value:
                best_value = fresh
                for i in range(size):
                    best[i] = subset[i]
            if not is_record and power * (value + gains[term] - fresh) < 0.1:
                _project_out(direction, along, 1.0, rest, shared)
                factor, spare, value = spare, factor, fresh
                along = _own_direction(gram, subset, factor, size, slot, direction)
                _project_out(direction, along, -1.0, rest, shared)
                changes += 1
                break
            subset[slot] = held
            # Rounded down, so that the corrected gain passes both checks next time.
            gains[term] = (fresh - value) - 2e-7 * abs(fresh - value)
            if not is_record:
                uniform = (uniform * 1048573.0) % 1.0
    return changes
