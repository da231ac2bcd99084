"""Tests that need only the estimates and their covariance (Wald 1943)."""

import ast
import math
from dataclasses import dataclass

import numpy as np

from smcrun.model.expressions import Expression
from smcrun.parameters.space import Space
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Key, nearest
from smcrun.support.finite_differences import DELTA_STEP, central


def p_value(statistic: float, df: int, residual_df: float = math.inf) -> float:
    """Of a chi-squared statistic; by the F distribution where a variance was estimated."""
    if math.isinf(residual_df) and df == 1:
        return math.erfc(math.sqrt(statistic / 2))
    from scipy.special import chdtrc, fdtrc

    if math.isinf(residual_df):
        return float(chdtrc(df, statistic))
    return float(fdtrc(df, residual_df, statistic / df))


def critical_value(residual_df: float) -> float:
    """Half the width of a 95% interval, in standard errors."""
    if math.isinf(residual_df):
        return 1.959963984540054
    from scipy.special import stdtrit

    return float(stdtrit(residual_df, 0.975))


def wald_statistic(gaps: Floats, covariance: Floats) -> tuple[float, int]:
    """With its degrees of freedom, in which a restriction that repeats others does not count."""
    sd = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / sd / sd[:, None])
    kept = variances > 1e-13 * variances[-1]
    return float((((gaps / sd) @ axes[:, kept]) ** 2 / variances[kept]).sum()), int(kept.sum())


@dataclass(frozen=True)
class Hypothesis:
    """Equations in the parameters, such as `a == 0 and b == 2*c`."""

    text: str
    space: Space
    differences: tuple[Expression, ...]

    @classmethod
    def of(cls, text: str, space: Space, key: Key) -> "Hypothesis":
        whole = Expression(text, key)
        names = [one.name for one in space.parameters]
        for name in whole.names:
            if name not in names:
                raise InputError(f"there is no parameter '{name}'.{nearest(name, names)}", key)
        node = whole.node
        is_list = isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And)
        differences = []
        for part in node.values if isinstance(node, ast.BoolOp) and is_list else [node]:
            if not isinstance(part, ast.Compare) or any(type(op) is not ast.Eq for op in part.ops):
                raise InputError("write a hypothesis as equations, as in: a == 0 and b == c.", key)
            differences += [
                Expression(text, key, ast.BinOp(part.left, ast.Sub(), right))
                for right in part.comparators
            ]
        return cls(text, space, tuple(differences))

    def gaps(self, numbers: Floats) -> Floats:
        """Left side less right side of each equation; `numbers` has a column for each label."""
        pairs = zip(self.space.parameters, self.space.spans, strict=True)
        scope = {one.name: numbers[:, span] for one, span in pairs}
        found = [one.numbers(scope) for one in self.differences]
        return np.hstack([np.broadcast_to(one, (len(numbers), one.shape[1])) for one in found])

    def linearised(
        self, estimates: Floats, errors: Floats, correlations: Floats
    ) -> tuple[Floats, Floats]:
        """The gaps and their covariance by the delta method; NaN if it rests on a flagged value.

        Each gap is in a unit of its own, which keeps its variance from underflowing.
        """
        is_known = ~np.isnan(errors)
        steps = DELTA_STEP * np.where(is_known, errors, np.abs(estimates) + 1)
        slopes = central(self.gaps, estimates, np.diag(steps)) / (2 * DELTA_STEP)
        is_free = np.hstack([one.free for one in self.space.parameters])
        used = slopes.any(axis=1) & is_free
        units = np.abs(slopes[used]).max(axis=0, initial=np.finfo(float).tiny)
        slopes = slopes[used] / units
        spread = slopes.T @ correlations[np.ix_(used, used)] @ slopes
        return self.gaps(estimates[None, :])[0] / units, spread
