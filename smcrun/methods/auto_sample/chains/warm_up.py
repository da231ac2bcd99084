"""Tuning parallel chains on one mode of the posterior, until they have settled there."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from smcrun.smc.hamiltonian.dynamics import Dynamics, settings
from smcrun.smc.hamiltonian.metric import Metric, fitted
from smcrun.smc.hamiltonian.move import (
    HamiltonianKernel,
    Spend,
    Stepping,
    beside_walls,
    fitted_metric,
)
from smcrun.smc.targets.posterior import POSTERIOR
from smcrun.support.arrays import Floats

# Within a window, the trajectories take these multiples of the duration in turn.
_TRIED = (1.0, 1.7, 0.6)
_FEWEST_WINDOWS, _MOST_WINDOWS = 3, 14
_SHORTEST_WINDOW, _LONGEST_WINDOW = 6, 48
# The first windows' metric may be far off, and long trajectories under it are wasted.
_EARLY_STEPS = 24
_MOST_POOLED_CELLS = 6_000_000
# Where trajectories diverge the steps shrink, as when Stan's adapt_delta is raised.
_GOALS = (0.82, 0.92, 0.97)
_TOLERATED_DIVERGENCE = 0.001
# Chains have settled when a window changes few scales by more than this factor.
_STEADY = 1.35
# The proposal of bridge sampling is evaluated once a draw, so it can afford many more axes.
_PROPOSAL_AXES, _PROPOSAL_RATIO = 400, 1.1


@dataclass(frozen=True)
class Tuned:
    """`correlation` is that of the slowest quantity over one trajectory. `normal` approximates the
    mode, and `log_mass` is a rough figure for its mass, which errs on the high side."""

    positions: Floats
    centring: dict[str, Floats]
    metric: Metric
    stepping: Stepping
    normal: Metric
    correlation: float
    log_mass: float
    is_settled: bool

    def plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "Tuned":
        parts: dict[str, Any] = {name: Metric(**plain[name]) for name in ("metric", "normal")}
        parts["stepping"] = Stepping(**plain["stepping"])
        return cls(**plain | parts)

    @property
    def autocorrelation_time(self) -> float:
        return _time(self.correlation)


def _time(correlation: float) -> float:
    return (1 + max(correlation, 0.0)) / (1 - min(correlation, 0.995))


def warmed_up(
    dynamics: Dynamics,
    spend: Spend,
    rng: Generator,
    positions: Floats,
    centring: dict[str, Floats],
    metric: Metric,
    stepping: Stepping,
    may_recentre: bool,
    is_hopeless: Callable[[Metric, float], bool] = lambda fit, log_mass: False,
) -> Tuned:
    """Windows of trajectories, each tuned from the one before, as in Stan.

    It gives up early on a mode that `is_hopeless`, going by its fit and its rough mass so far.
    """
    coordinates, (count, size) = dynamics.coordinates, positions.shape
    spend(count)
    phase = dynamics.at(positions, settings(POSTERIOR, centring))
    length, strictness, level = _SHORTEST_WINDOW, 0, -math.inf
    for window in range(1, _MOST_WINDOWS + 1):
        kernel = HamiltonianKernel(dynamics, settings(POSTERIOR, centring), metric, spend)
        phases, diverged, refused = [phase], 0.0, 0.0
        for turn in range(length):
            longest = _EARLY_STEPS * 4 ** (window - 1) * stepping.size
            duration = min(stepping.duration * _TRIED[turn % len(_TRIED)], longest)
            longer = replace(stepping, duration=duration)
            moved = kernel.apply(phases[-1], longer, rng)
            phases.append(moved.phase)
            diverged += moved.diverged.mean() * (turn >= length // 2)
            refused += moved.refused / length
            adapted = longer.adapted(moved.acceptance, _GOALS[strictness])
            # Later turns count for less, which averages away the noise in the acceptance.
            share = 1 / max(1.0, math.sqrt(turn) - 0.5) if moved.acceptance > 0.3 else 1.0
            stepping = replace(
                stepping, size=stepping.size * (adapted.size / stepping.size) ** share
            )
        phase = phases[-1]
        pooled = phases[:0:-1][: max(1, min(length * 2 // 3, _MOST_POOLED_CELLS // (count * size)))]
        points = np.concatenate([one.positions.T for one in pooled], axis=1).T
        slopes = np.concatenate([one.gradients.T for one in pooled], axis=1).T
        heights = np.concatenate([one.log_density for one in pooled])
        correlations = _correlations([one.positions for one in phases], metric)
        new = fitted_metric(dynamics, points, slopes)
        drift = np.quantile(np.abs(np.log(new.scales / metric.scales)), 0.98, method="higher")
        is_settled = (
            drift < math.log(_STEADY) and abs(heights.mean() - level) < 0.3 * heights.std() + 0.05
        )
        is_strict_enough = (
            diverged <= _TOLERATED_DIVERGENCE * length / 2 or strictness == len(_GOALS) - 1
        )
        level, log_mass = heights.mean(), heights.mean() + new.log_volume + size / 2
        has_forgotten = window * length > 4 * _time(correlations[0])
        is_done = window >= _FEWEST_WINDOWS and is_settled and is_strict_enough and has_forgotten
        if is_done or window == _MOST_WINDOWS or (window > 1 and is_hopeless(new, log_mass)):
            break
        strictness += window > 1 and not is_strict_enough
        stepping, metric = _best_duration(stepping, correlations, refused), new
        if may_recentre and coordinates.effects and window == 1:
            points = coordinates.points(points, centring)
            centring = coordinates.centring(points)
            spend(len(points))
            everyone = dynamics.at(
                coordinates.positions(points, centring), settings(POSTERIOR, centring)
            )
            metric = fitted_metric(dynamics, everyone.positions, everyone.gradients)
            phase, level = everyone[:count], everyone.log_density.mean()
        wanted = max(1.5 * _time(min(correlations)), _SHORTEST_WINDOW + 3 * (window - 2))
        length = 3 * math.ceil(min(max(wanted, _SHORTEST_WINDOW), _LONGEST_WINDOW) / 3)
    normal = fitted(points, slopes, _PROPOSAL_AXES, _PROPOSAL_RATIO)
    figures = correlations[0], float(log_mass), bool(is_settled)
    return Tuned(phase.positions, centring, metric, stepping, normal, *figures)


def _correlations(positions: list[Floats], metric: Metric) -> list[float]:
    """For each duration tried: across one trajectory, that of the slowest coordinates or of their
    distances from the centre."""
    centre, found = positions[-1].mean(axis=0), []
    for first in range(len(_TRIED)):
        sums = np.zeros((2, 2, len(centre)))
        for before, after in zip(positions[first::3], positions[first + 1 :: 3], strict=False):
            a, b = (before - centre) / metric.scales, (after - centre) / metric.scales
            for kind, (x, y) in enumerate(((a, b), (np.abs(a), np.abs(b)))):
                sums[kind] += np.mean((x - y) ** 2, axis=0), x.var(axis=0) + y.var(axis=0)
        each = 1 - sums[:, 0] / np.maximum(sums[:, 1], 1e-300)
        found.append(float(np.sort(each.ravel())[-2:].mean()))
    return found


def _best_duration(stepping: Stepping, correlations: list[float], refused: float) -> Stepping:
    """The least work for each independent draw; a trajectory's overhead is about two steps."""
    options = [replace(stepping, duration=stepping.duration * factor) for factor in _TRIED]
    costs = [(one.steps + 2) * _time(x) for one, x in zip(options, correlations, strict=True)]
    best = options[int(np.argmin(np.array(costs) * [0.95, 1, 1]))]
    return beside_walls(best, refused) if refused > 0.6 else best
