"""Powers that follow a formula, or that rise without end until the cloud's values agree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.model.expressions import Expression, scope_of
from smcrun.smc.cloud import Powers, Stage
from smcrun.smc.targets.posterior import POSTERIOR, START
from smcrun.smc.tempering import adaptive_step, slopes_along, temper_to
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Key

# A rising power that has not met its rule by now is reported as unsettled.
MOST_STAGES = 3000
# Leaves room to multiply by a value without overflow.
MOST_POWER = 1e280
# About the root of the machine's precision, as a share of the range at power 1.
_RELATIVE_TOLERANCE = 1e-8
# Values that agree to this share of their size may differ by rounding alone.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class PowerPath:
    """A straight line from `start` at power 0 to `goal` at power 1; then only `value` rises."""

    start: Powers
    goal: Powers

    def at(self, power: float) -> dict[str, float]:
        share = min(power, 1.0)
        mixed = {name: was + share * (self.goal[name] - was) for name, was in self.start.items()}
        return mixed | {"value": power}

    def next_power(self, stage: Stage, ess: float, most: float, groups: int = 1) -> float:
        """The power, up to `most`, whose weights keep this share of an equally weighted cloud.

        A group that is never resampled with the others, and has fallen behind on a lower peak,
        is lifted to their level first. Its weights would otherwise stall the power.
        """
        power = stage.powers["value"]
        now, later = self.at(min(power, 1.0)), self.at(1.0 if power < 1 else 2.0)
        rates = {
            name: (later[name] - was) / (later["value"] - now["value"])
            for name, was in now.items()
            if later[name] != was
        }
        slopes = slopes_along(stage.cloud, rates)[0].reshape(groups, -1)
        if groups > 1:
            middles = np.median(slopes, axis=1)
            is_behind = slopes.max(axis=1) < middles.max()
            slopes = slopes + (is_behind * (middles.max() - middles))[:, None]
        end = min(most if len(rates) == 1 else 1.0, MOST_POWER)
        step = adaptive_step(slopes.ravel(), ess, end - power)
        return end if step == end - power else power + step


TO_OBJECTIVE = PowerPath({"initial": 1.0, "value": 0.0}, {"initial": 0.0, "value": 1.0})
TO_POSTERIOR = PowerPath(START, POSTERIOR)


class _RangeTuning(TypedDict, total=False):
    """The range of the values on reaching power 1."""

    first_range: float


@dataclass(frozen=True)
class RangeRule:
    """Geweke's (2015, section 8) rule: stop when the range of the values is within `tolerance`.

    Without one, it is a share of the range on reaching power 1. Each group has its own range.
    """

    tolerance: float | None
    ess: float
    groups: int = 1

    def noted(self, stage: Stage) -> Stage:
        """Call before each rise in power."""
        if stage.powers["value"] >= 1 and "first_range" in stage.tuning_as(_RangeTuning):
            return stage
        values = stage.cloud.terms["value"].reshape(self.groups, -1)
        width = float(np.median(np.ptp(values, axis=1)))
        return stage.tuned(first_range=width)

    def allowed(self, stage: Stage) -> float:
        rounding = _ROUNDING * abs(float(stage.cloud.terms["value"].max()))
        # At power 1 the range is a few units at most, however wide it was before.
        first = min(stage.tuning_as(_RangeTuning).get("first_range", 0.0), 10.0)
        return max(self.tolerance or _RELATIVE_TOLERANCE * first, rounding)

    def is_over(self, stage: Stage) -> bool:
        return stage.index >= MOST_STAGES or (stage.index > 0 and self.is_met(stage))

    def is_met(self, stage: Stage) -> bool:
        values = stage.cloud.terms["value"].reshape(self.groups, -1)
        gaps = values.max(axis=1, keepdims=True) - values
        # Where too many tie at the top, no power can bring the ESS down to its target.
        is_tied = (gaps == 0).mean() >= max(self.ess, 0.5)
        is_spent = stage.powers["value"] >= MOST_POWER
        return bool(is_tied or is_spent or gaps.max() <= self.allowed(stage))


@dataclass(frozen=True)
class PathTempering:
    """A bridge along `path`, as fast as the ESS allows: to power 1, or until `rule` is met.

    The step ignores the weights that the cloud has, so it also serves a cloud that is never
    resampled. With `reports_growth`, each stage reports the relative rise in power.
    """

    path: PowerPath
    ess: float
    rule: RangeRule | None = None
    reports_growth: bool = True

    def finished(self, stage: Stage) -> bool:
        return self.rule.is_over(stage) if self.rule else stage.powers["value"] == 1

    def step(self, stage: Stage, rng: Generator) -> Stage:
        rule, before = self.rule, stage.powers["value"]
        most, groups = (math.inf, rule.groups) if rule else (1.0, 1)
        power = self.path.next_power(stage, self.ess, most, groups)
        stage = temper_to(rule.noted(stage) if rule else stage, self.path.at(power))
        is_reported = before and self.reports_growth
        return stage.reporting(growth=power / before - 1) if is_reported else stage


@dataclass(frozen=True)
class FixedSchedule:
    """A bridge through targets that were chosen beforehand, whatever ESS they leave.

    Stage n has the powers `at(entries[n])`, so the run must start at index 0. Since no target
    depends on the cloud, the evidence is unbiased (Del Moral, Doucet and Jasra 2006).
    """

    entries: Sequence[Any]
    at: Callable[[Any], Powers] = dict

    def finished(self, stage: Stage) -> bool:
        return stage.index >= len(self.entries)

    def step(self, stage: Stage, rng: Generator) -> Stage:
        return temper_to(stage, self.at(self.entries[stage.index]))


def quadratic_growth(ess: float, dimension: int) -> float:
    """The relative rise in power that keeps this share of the ESS on a quadratic peak.

    A rise g keeps ((1 + 2g) / (1 + g)²) to the power d/2.
    """
    lost = -math.expm1(2 * math.log(ess) / dimension)
    return (lost + math.sqrt(lost)) / (1 - lost)


def powers_by_formula(text: str, iterations: int, key: Key) -> Floats:
    """The formula at n = 0, 1, ..., `iterations`."""
    formula = Expression(text, key)
    formula.columns_used(["n"])
    counts = np.arange(iterations + 1.0)
    with np.errstate(all="ignore"):
        values = formula.numbers(scope_of({"n": counts}))
    if values.shape[1] != 1:
        raise InputError("the formula must give one number for each n.", key)
    powers = np.broadcast_to(values[:, 0], counts.shape).astype(float)
    if (bad := ~(np.isfinite(powers) & (powers >= 0))).any():
        n = int(bad.argmax())
        raise InputError(f"the power is {powers[n]:g} at n = {n}, and must be 0 or more.", key)
    if (falls := np.diff(powers) < 0).any():
        raise InputError(f"the power falls at n = {falls.argmax() + 1}, and must not.", key)
    if not powers[-1]:
        raise InputError("the power never rises above 0.", key)
    return powers
