"""How the effects were integrated out at an optimum, and how wrong that may be."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.problems.common.base import Findings
from smcrun.problems.effects.annealing import Annealed, Remainder
from smcrun.problems.effects.integral import MOST_HERMITE, Integral, Quadrature
from smcrun.problems.effects.joint import FEW
from smcrun.problems.effects.likelihood import MarginalLikelihood
from smcrun.problems.effects.modes import mode_of
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice

# An estimate that is off by this many standard errors has an interval that covers 94.3%, not 95%.
_SHIFT = 0.25
# This error in the log-likelihood is what one more parameter costs in the AIC.
_ERROR = 1.0
_LEAST_ESS = 16
# In standard errors: the step over which the correction's slope is taken.
_STEP = 1e-3
# Other modes are sought from so many starts, this many sds of the effects' own distribution wide.
_RESTARTS, _RESTART_SD = 6, 2.0
# In conditional sds: a mode further off than this is another, and beyond what the checks see.
_APART = 4.0
_LEAST_MISSED = 0.01
_SAMPLE = "Give the parameters priors and use `smcrun sample`, which needs no such integral."


@dataclass(frozen=True)
class _Check:
    """`error` is the reported log-likelihood less a better one. `slopes` are those of minus that
    along each axis, with a column for each independent estimate."""

    error: float
    slopes: Floats
    fields: dict[str, Any]


def integration_findings(likelihood: MarginalLikelihood, point: Floats) -> Findings:
    space, joint, rng = likelihood.space, likelihood.integrator.joint, np.random.default_rng(0)
    (row,) = likelihood.rows_of(space.values(point[None, :]))
    integral = likelihood.integral(row)
    assert integral
    summary: dict[str, Any] = {"method": "exact", "effects": joint.size}
    summary |= {"blocks": int(joint.count), "largest_block": joint.dimension, "error": 0.0}
    if joint.is_quadratic:
        return Findings({"integration": summary})
    axes = _axes(likelihood, point)
    if integral.rule.count > 1:
        check = _by_finer_rule(integral, axes)
    else:
        check = _by_sampling(likelihood, integral, row, axes, rng)
    summary |= {**check.fields, "error": check.error}
    # One Newton step from the optimum, up the better likelihood, in standard errors.
    errors = np.linalg.norm(axes, axis=0)
    steps = axes.T[errors > 0] @ check.slopes / errors[errors > 0, None]
    labels = [label for label, error in zip(space.labels, errors, strict=True) if error > 0]
    summary["shifts"] = dict(zip(labels, steps.mean(axis=1).tolist(), strict=True))
    noise = steps.std(axis=1) / math.sqrt(steps.shape[1])
    notices = _too_rough(summary, noise) + _other_modes(integral, rng)
    return Findings({"integration": summary}, notices)


def _axes(likelihood: MarginalLikelihood, point: Floats) -> Floats:
    """Rows whose cross-product is the covariance of those estimates that have one."""
    space = likelihood.space
    is_inside = (point > space.low) & (point < space.high) & ~space.is_discrete
    sizes = np.where(space.is_log | (point == 0), 1.0, np.abs(point))
    directions = (sizes[:, None] * space.tangents(point))[is_inside]
    information = likelihood.information(space.values(point[None, :]), directions)
    # A logarithm with less information than this is on its way to a bound.
    is_kept = np.diag(information) > 1e-3 * space.is_log[is_inside]
    scales = np.sqrt(np.diag(information)[is_kept])
    scaled = np.nan_to_num(information[np.ix_(is_kept, is_kept)] / scales / scales[:, None])
    curvatures, turns = np.linalg.eigh(scaled)
    whitening = turns[:, curvatures > 1e-7] / np.sqrt(curvatures[curvatures > 1e-7])
    return whitening.T @ (directions[is_kept] / scales[:, None])


def _by_finer_rule(integral: Integral, axes: Floats) -> _Check:
    rule = integral.rule
    count = 2 * rule.count - 1 if rule.joint.dimension <= 2 else rule.count + 2
    if rule.joint.dimension == 1:
        # Rules with normal weights can agree with each other, and all miss a long tail.
        count = max(count, 4 * MOST_HERMITE)
    finer = Integral([(1.0, Quadrature(rule.joint, rule.inputs, rule.mode, count))])
    slopes = axes @ np.nan_to_num(finer.slopes - integral.slopes)
    fields = {"method": "quadrature", "nodes": rule.count, "checked_by": count}
    return _Check(integral.value - finer.value, slopes[:, None], fields)


def _by_sampling(
    likelihood: MarginalLikelihood, integral: Integral, row: Floats, axes: Floats, rng: Generator
) -> _Check:
    joint, mode = integral.rule.joint, integral.rule.mode
    annealed = Annealed(Remainder(joint, integral.rule.inputs, mode), rng)
    slopes = np.full((len(axes), annealed.draws), np.nan)
    for at, axis in enumerate(axes):
        for step in (_STEP, -_STEP):
            inputs = likelihood.inputs_of(row + step * axis)
            if moved := mode_of(joint, inputs, mode.z):
                slopes[at] = annealed.changes(Remainder(joint, inputs, moved)) / step
                break
    fields = {"method": "laplace", "checked_by": annealed.draws, "mc_error": annealed.mc_error}
    return _Check(-annealed.correction, slopes, fields | {"least_ess": annealed.least_ess})


def _too_rough(summary: dict[str, Any], noise: Floats) -> list[Notice]:
    shifts, error = summary["shifts"], summary["error"]
    sizes = np.abs(list(shifts.values()))
    if not (
        summary.get("least_ess", math.inf) >= _LEAST_ESS and np.isfinite([error, *sizes]).all()
    ):
        message = (
            "The integral over the effects could not be checked, since their distribution is far "
            f"from normal. The estimates may be biased. {_SAMPLE}"
        )
        return [Notice("integration_error", message)]
    faults = []
    if (is_off := (sizes > _SHIFT) & (sizes > 2 * noise)).any():
        label = list(shifts)[int((sizes * is_off).argmax())]
        way = "raise" if shifts[label] > 0 else "lower"
        faults.append(f"{way} {label} by about {abs(shifts[label]):.2g} standard errors")
    if abs(error) > max(_ERROR, 2 * summary.get("mc_error", 0.0)):
        faults.append(f"{'lower' if error > 0 else 'raise'} the log-likelihood by {abs(error):.2g}")
    if not faults:
        return []
    advice = "Raise problem.nodes." if summary["largest_block"] <= FEW else _SAMPLE
    message = f"An exact integral over the effects would {' and '.join(faults)}. {advice}"
    return [Notice("integration_error", message)]


def _other_modes(integral: Integral, rng: Generator) -> list[Notice]:
    """A mode matters if its mass is not already in what a rule added to Laplace's method."""
    joint, inputs, mode = integral.rule.joint, integral.rule.inputs, integral.rule.mode
    own, missed = mode.laplace(joint), np.zeros(joint.count)
    for _ in range(_RESTARTS):
        start = _RESTART_SD * rng.standard_normal(mode.z.shape)
        is_possible = np.isfinite(joint.values(inputs, start))[joint.block]
        if other := mode_of(joint, inputs, np.where(is_possible, start, mode.z)):
            gaps = joint.by_block(((other.z - mode.z)[:, 0] * mode.factor.diagonal) ** 2)
            lacking = np.logaddexp(own, other.laplace(joint)) - np.maximum(integral.by_block, own)
            missed = np.fmax(missed, np.where(gaps > _APART**2, lacking, 0.0))
    if not (count := int((missed > _LEAST_MISSED).sum())):
        return []
    message = (
        f"In {count:,} group(s), quite different effects explain the data too. The integral is "
        f"about one mode, so the log-likelihood is too low by about {missed.sum():.2g} or more, "
        f"and the estimates may be biased. {_SAMPLE}"
    )
    return [Notice("effects_multimodal", message)]
