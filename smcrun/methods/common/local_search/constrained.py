"""The polish under constraints: SciPy's SLSQP (Kraft 1988)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smcrun.methods.common.local_search.local_problem import LocalProblem, LocalSearchEnded
from smcrun.methods.common.local_search.slopes import Slopes
from smcrun.support.arrays import Floats
from smcrun.support.finite_differences import ROUNDING, jacobian

_IDLE_ITERATIONS = 3
_IDLE_EVALUATIONS = 1


class ConstrainedPolish:
    """Works from the origin, in units of the scale and of `gap`, as SLSQP's tolerances assume."""

    def __init__(self, local: LocalProblem, gap: float, is_first: bool) -> None:
        self._local, self._start = local, local.best
        self._gap = max(gap, 1e6 * ROUNDING * abs(local.height), 1e-300)
        self._slopes = Slopes(local, is_first)
        self._units, self._cost = np.zeros(len(self._start)), -local.height
        self._heights: list[float] = []
        self._idle = 0

    def run(self) -> None:
        from scipy.optimize import Bounds, minimize

        local = self._local
        try:
            minimize(
                lambda units: min(self._cost_at(units) / self._gap, 1e30),
                self._units.copy(),
                jac=self._gradient,
                method="SLSQP",
                bounds=Bounds(
                    *((end - self._start) / local.scale for end in (local.low, local.high))
                ),
                constraints=self._constraints(),
                options={"maxiter": 100 + 20 * len(self._start), "ftol": 1e-20},
            )
        finally:
            if local.job.remaining >= 1:
                self._step_inside()

    def _place(self, units: Floats) -> Floats:
        local = self._local
        return np.minimum(np.maximum(self._start + local.scale * units, local.low), local.high)

    def _cost_at(self, units: Floats) -> float:
        if (units != self._units).any():
            if not np.isfinite(units).all():
                raise LocalSearchEnded
            self._units = units.copy()
            before, self._cost = self._cost, self._local.costs(self._place(units)[None, :])[0]
            is_idle = abs(self._cost - before) <= 4 * ROUNDING * abs(before) + 1e-22 * self._gap
            self._idle = self._idle + 1 if is_idle else 0
            if self._idle > _IDLE_EVALUATIONS:
                raise LocalSearchEnded
        return self._cost

    def _gradient(self, units: Floats) -> Floats:
        cost = self._cost_at(units)
        self._heights.append(-cost)
        recent = self._heights[-_IDLE_ITERATIONS - 1 :]
        is_idle = max(recent) - min(recent) <= 8 * ROUNDING * abs(cost) + 1e-22 * self._gap
        if not np.isfinite(cost) or (is_idle and len(recent) > _IDLE_ITERATIONS):
            raise LocalSearchEnded
        slopes = self._slopes.at(self._place(units), cost, is_central=True)
        return slopes * self._local.scale / self._gap

    def _constraints(self) -> list[dict[str, Any]]:
        space = self._local.space

        def margins(points: Floats) -> Floats:
            return np.hstack([gap for _, gap in space.margins(points)])

        wanted = {
            "ineq": margins if space.margins(self._local.point[None, :]) else None,
            "eq": space.residuals if space.has_curved_equations else None,
        }
        return [self._constraint(kind, function) for kind, function in wanted.items() if function]

    def _constraint(self, kind: str, function: Callable[[Floats], Floats]) -> dict[str, Any]:
        local = self._local

        def of_reals(reals: Floats) -> Floats:
            return function(local.whole(reals))

        def slopes(units: Floats) -> Floats:
            centre = self._place(units)
            steps = np.maximum(1e-5 * local.scale, 1e5 * np.spacing(np.abs(centre)))
            return jacobian(of_reals, centre, steps, local.low, local.high) * local.scale

        def margins(units: Floats) -> Floats:
            found = of_reals(self._place(units)[None, :])[0][moving] / norms[moving]
            return np.where(np.isnan(found), -1.0, found)

        # A condition that no real coordinate affects would make the subproblem singular.
        norms = np.linalg.norm(slopes(self._units), axis=1)
        moving = norms > 0
        return {
            "type": kind,
            "fun": margins,
            "jac": lambda units: slopes(units)[moving] / norms[moving, None],
        }

    def _step_inside(self) -> None:
        """SLSQP ends on a constraint or a hair beyond it; evaluate the nearest point within."""
        local, end = self._local, self._place(self._units)
        scatter = local.scale * local.rng.standard_normal((20, len(end)))
        rays = np.vstack([local.best - end, self._start - end, scatter])
        for shares in np.split(np.geomspace(1e-16, 1, 32), 4):
            reals = end + (shares[:, None, None] * rays).reshape(-1, len(end))
            points = local.space.settled(local.whole(reals))
            if (feasible := local.space.feasible(points)).any():
                local.evaluator(points[[feasible.argmax()]], local.rng)
                return
