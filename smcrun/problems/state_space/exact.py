"""A linear normal model, whose likelihood the Kalman filter gives exactly and with its slopes."""

import math

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.filters.kalman_smoother import kalman_states
from smcrun.model import graph
from smcrun.model.graph import CHOSEN_ROWS, Node, where
from smcrun.model.program import MOST_NATIVE_NODES
from smcrun.model.states.kalman import KalmanFilter
from smcrun.model.states.linear import LinearSystem, NotLinearNormal, linear_system
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Values
from smcrun.problems.common.base import ExactStates, Findings, Objective
from smcrun.problems.common.capabilities import ExactDerivatives
from smcrun.problems.common.formulas import GraphObjective
from smcrun.problems.common.setting import Setting
from smcrun.problems.state_space.base import StateSpace
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Notice

_CHOSEN = "The model is linear and normal, so a Kalman filter gives its likelihood exactly."
# Sizes of the filter's graph. Its gradient has over three times the nodes, and their slopes eleven
# times, so beyond these compiling them takes longer than finite differences in spare lanes do.
_MOST_FOR_CURVATURE = 200
_MOST_FOR_SLOPES, _MORE_FOR_A_PARAMETER = 3000, 300
_STEP = 1e-5
# More than this in a log-likelihood spoils its curvature.
_MOST_ROUNDING = 1e-5


class KalmanProblem(ExactStates, GraphObjective):
    """`source` is the same model as a particle filter would take it."""

    label = "log-likelihood"
    is_likelihood = True
    # New rows may sort before old ones, or into another series.
    is_row_wise = False

    def __init__(self, source: StateSpace, linear: LinearSystem) -> None:
        self.source, self.space, self.rows = source, source.space, source.rows
        self.table, self.files, self.forecast = source.table, source.files, source.forecast
        self._densities = KalmanFilter(linear).log_densities
        self.compile(_total(self._densities))
        self._size = len(graph.ordered([self.height], lambda x: not x.is_constant))
        if self._size > MOST_NATIVE_NODES:
            states = len(linear.system.labels)
            raise NotLinearNormal(f"{states} states are too many for the Kalman filter")

    @property
    def exact(self) -> ExactDerivatives | None:
        most = min(_MOST_FOR_SLOPES, _MORE_FOR_A_PARAMETER * max(self.space.dimension, 1))
        return self if self._size <= most else None

    @property
    def differentiable(self) -> Node | None:
        return self.height if self.exact else None

    def information(self, values: Values, directions: Floats) -> Floats:
        if self._size <= _MOST_FOR_CURVATURE:
            return super().information(values, directions)
        centre = np.hstack(list(self.space.inputs(values).values()))
        ends = centre + _STEP * np.vstack([directions, -directions])
        pairs = zip(self.space.parameters, self.space.spans, strict=True)
        _, *slopes = self._gradient({one.name: ends[:, span] for one, span in pairs})
        above, below = np.split(np.hstack(slopes) @ directions.T, 2)
        return (below - above + (below - above).T) / (4 * _STEP)

    def height_of_rows(self) -> Node:
        return _total(graph.gather(self._densities, CHOSEN_ROWS))

    def prior(self) -> Prior:
        self.source.prior_function = self.prior_function
        return self.source.prior()

    @property
    def notices(self) -> list[Notice]:
        return self.source.notices

    def check(self, job: Job) -> list[str]:
        return [*self.source.description(), _CHOSEN, *super().check(job)]

    def state_findings(self, points: Floats, rng: Generator) -> Findings:
        kalman = KalmanFilter(linear_system(self.source.system_with(self.forecast)))
        possible = points[np.isfinite(self.heights(self.space.values(points), rng))]
        if not len(possible):
            return Findings()
        inputs = self.space.inputs(self.space.values(possible))
        found, rounding = kalman_states(kalman, inputs, rng)
        findings = self.source.states_table(found)
        findings.summary["states"] |= {"filter": "kalman", "chosen": _CHOSEN}
        about = {"state_particles": 0, "compiled": self._height.is_native, "noise": 0.0}
        findings.summary["filter"] = about
        if not rounding < _MOST_ROUNDING:
            message = (
                "The first states are so vague beside the data that rounding moves the "
                f"log-likelihood by about {rounding:.0e}, so the estimates and their errors may be "
                "wrong. Give the first states smaller sds: a thousand times the data's is ample."
            )
            findings.notices.append(Notice("vague_start", message))
        return findings


def _total(log_densities: Node) -> Node:
    total = graph.reduced("sum", log_densities)
    return where(total < math.inf, total, -math.inf)


def with_filter(problem: StateSpace, setting: Setting) -> Objective:
    """The Kalman filter wherever the model and the config allow it."""
    try:
        if setting.filter != "particle":
            return KalmanProblem(problem, linear_system(problem.system_with(0)))
        problem.chosen = "A particle filter estimates the likelihood, as the config asks."
    except NotLinearNormal as cause:
        if setting.filter == "kalman":
            raise InputError(
                f"this model needs a particle filter, because {cause}. The config asks for what "
                "only a Kalman filter allows: remove problem.filter, or choose a method and keys "
                "that `smcrun problems` lists for the family 'states'.",
                ("method",),
            ) from None
        problem.chosen = f"A particle filter estimates the likelihood, because {cause}."
    problem.try_out()
    return problem
