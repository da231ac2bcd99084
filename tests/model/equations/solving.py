"""Equations from text, solved by smcrun and by SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

from smcrun.model import graph
from smcrun.model.check import Request, checked
from smcrun.model.differentiate import gradient
from smcrun.model.equations.reading import Solving
from smcrun.model.program import Program
from smcrun.model.syntax import SourceText
from tests.model.building import table_of


class Solved:
    """The text ends in a bare formula, and the time is the column `t`."""

    def __init__(self, text, columns, tolerance=1e-10, series=None, **solving):
        request = Request(
            SourceText(text), {}, True, {}, series, Solving("t", tolerance, **solving)
        )
        self.model = checked(request, table_of(columns))
        self.result, self.equations = self.model.result, self.model.equations
        inputs = graph.ordered([self.result])
        self.leaves = {x.attribute: x for x in inputs if x.op == "input"}
        self._program = Program([self.equations.status, *self.equations.states.values()])

    def states(self, **values):
        """Axes: particles, states and rows."""
        return np.stack(self._program(inputs_of(values))[1:], axis=1)

    def status(self, **values):
        return self._program(inputs_of(values))[0][:, 0]

    def slopes(self, weights, **values):
        """Of the weighted sum of the result, in each of the values."""
        leaves = [self.leaves[name] for name in values]
        nodes = gradient(self.result, leaves, graph.data(weights, graph.ROWS))
        return np.hstack(Program(nodes)(inputs_of(values)))[0]


def inputs_of(values):
    """A list has a number for each particle, and a list of lists a vector."""
    return {
        name: np.array(x, float).reshape(len(np.atleast_1d(x)), -1) for name, x in values.items()
    }


def by_scipy(rates, start, times, method="DOP853", atol=1e-16):
    found = solve_ivp(rates, (0, times[-1]), start, method, times, rtol=1e-12, atol=atol)
    assert found.success
    return found.y


def differences(function, point, step=1e-5):
    point = np.array(point, float)
    moves = np.diag(step * np.where(point == 0, 1, point))
    return np.array([(function(point + x) - function(point - x)) / (2 * x.sum()) for x in moves])
