"""What the problems that are written in the model language share: their graph is the objective."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.random import Generator

from smcrun.execution.evaluator import Evaluator, ParameterFunction
from smcrun.execution.job import Job
from smcrun.model import graph
from smcrun.model.check import Model, Request, checked
from smcrun.model.differentiate import directional, gradient
from smcrun.model.graph import Node
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.model.solutions import SOLVED, solutions_in, worst_status
from smcrun.model.syntax import SourceText
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.base import Answer, Findings, Objective, chunk_for
from smcrun.problems.common.capabilities import ByRows, ExactDerivatives
from smcrun.problems.common.description import described
from smcrun.problems.common.equations.accuracy import reviewed
from smcrun.problems.common.equations.trajectories import trajectories
from smcrun.problems.common.setting import Setting
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Key, Notice

# One call does about this much work, a few hundredths of a second, so that limits hold promptly.
_WORK_OF_A_CALL = 10**8
# Two blocks of lanes, for two threads.
_FEWEST_IN_A_CALL = 32


def read_model(source: SourceText, setting: Setting, may_invent: bool, **more: object) -> Model:
    """`more` are the further fields of a `Request`."""
    listed = {name: one.listed for name, one in setting.parameters.items()}
    request = Request(source, listed, may_invent and not listed, **more)  # type: ignore[arg-type]
    return checked(request, setting.table() if may_invent or setting.data else None)


class GraphObjective(ByRows, ExactDerivatives, Objective):
    """A subclass calls `compile` with the graph of its height, and defines `height_of_rows`."""

    key: Key = ("problem", "model")

    def compile(self, height: Node) -> None:
        (self.height,) = stable([self._checked(height)])
        self._height = Program([self.height])
        most = min(chunk_for(1), 32 * chunk_for(len(self.space.labels)))
        blocks = min(most, _WORK_OF_A_CALL // max(self._height.work, 1)) // _FEWEST_IN_A_CALL
        self.chunk = max(blocks, 1) * _FEWEST_IN_A_CALL

    @property
    def differentiable(self) -> Node | None:
        return self.height

    def _checked(self, height: Node) -> Node:
        return height

    def height_of_rows(self) -> Node:
        """The height that `graph.CHOSEN_ROWS` give alone."""
        raise NotImplementedError

    def run(
        self, program: Program, values: Values, rows: Array | None = None, **more: Floats
    ) -> list[Floats]:
        try:
            return program(self.space.inputs(values) | more, rows)
        except IndexError as error:
            raise InputError(f"{error}.", self.key) from None

    def heights(self, values: Values, rng: Generator) -> Floats:
        return self.run(self._height, values)[0][:, 0]

    @cached_property
    def _some_rows(self) -> Program:
        return Program(stable([self._checked(self.height_of_rows())]))

    def heights_on(self, values: Values, rows: Array | slice, rng: Generator) -> Floats:
        chosen = np.arange(*rows.indices(self.rows)) if isinstance(rows, slice) else rows
        if isinstance(rows, slice) and len(chosen) == self.rows:
            return self.heights(values, rng)
        return self.run(self._some_rows, values, chosen)[0][:, 0]

    def evaluator(self, job: Job, function: ParameterFunction | None = None) -> Evaluator:
        if function is None or function == self.heights:
            return super().evaluator(job, function)
        # Another function may hold a number for each row and point.
        return Evaluator(
            job, self.space, function, chunk_for(max(self.rows, 1)), is_objective=False
        )

    @property
    def _leaves(self) -> list[Node]:
        return [one.leaf for one in self.space.parameters]

    @cached_property
    def _gradient(self) -> Program:
        return Program([self.height, *gradient(self.height, self._leaves)])

    def slopes(self, values: Values) -> tuple[Floats, Floats]:
        heights, *slopes = self.run(self._gradient, values)
        return heights[:, 0], np.where(np.isfinite(heights), np.hstack(slopes), 0.0)

    def along(self, results: Sequence[Node], is_native: bool | None = None) -> Program:
        """The slopes of `results` along directions, which `run_along` supplies."""
        directions = [graph.given(f"along {x.attribute}", x.length) for x in self._leaves]
        return Program([directional(x, self._leaves, directions) for x in results], is_native)

    def run_along(self, program: Program, values: Values, directions: Floats) -> Floats:
        """At one point; a row for each direction, which has a column for each label."""
        pairs = zip(self.space.parameters, self.space.spans, strict=True)
        more = {f"along {one.name}": directions[:, span] for one, span in pairs}
        return np.hstack(self.run(program, values, **more))

    @cached_property
    def _second(self) -> Program:
        slopes = gradient(self.height, self._leaves)
        return self.along([graph.join(slopes) if slopes[1:] else slopes[0]])

    def bends(self, values: Values, directions: Floats) -> Floats:
        return self.run_along(self._second, values, directions)

    def information(self, values: Values, directions: Floats) -> Floats:
        return -self.bends(values, directions) @ directions.T


class Compiled(GraphObjective):
    """The graph comes from a model's text."""

    def __init__(self, model: Model, setting: Setting) -> None:
        self.model, self.table, self.key = model, model.table, model.request.source.key
        self.rows = 0 if model.table is None else len(model.table)
        self.space = Space(
            setting.parameters,
            setting.constraints,
            setting.equality_tolerance,
            model.parameters,
            model.derived,
        )

    def _checked(self, height: Node) -> Node:
        """NaN where a solve failed, which a `where` in the model could hide, and nowhere else."""
        if not (solutions := solutions_in([height])):
            return height
        defined = graph.where(graph.equal(height, height), height, -np.inf)
        return graph.where(worst_status(solutions[0]) > SOLVED, np.nan, defined)

    @property
    def has_equations(self) -> bool:
        return self.model.equations is not None

    @property
    def exact(self) -> ExactDerivatives | None:
        return None if self.model.equations and not self.model.equations.has_slopes else self

    @property
    def differentiable(self) -> Node | None:
        return self.height if self.exact else None

    def review(self, answer: Answer) -> Findings:
        found = reviewed(self.model, self.height, self._likelihood_unit(answer), answer, self.run)
        drawn = trajectories(self.model, answer, self.run)
        return Findings({"equations": found.summary | drawn.summary}, found.notices, drawn.tables)

    def _likelihood_unit(self, answer: Answer) -> float:
        """The change in the height, at the answer, that amounts to one in a log-likelihood."""
        return 1.0

    @property
    def unused(self) -> list[str]:
        """The free parameters that affect nothing."""
        space = self.space
        priors = {one.name: one.prior.names for one in space.parameters if one.prior}
        roots = [*self.model.roots, *self.model.derived.values()]
        pending, used = [*graph.input_names(roots), *space.constrained_names], set()
        while pending:
            if (name := pending.pop()) not in used:
                used.add(name)
                pending += priors.get(name, [])
        return [one.name for one in space.parameters if one.free.any() and one.name not in used]

    @property
    def notices(self) -> list[Notice]:
        notices = super().notices + self.model.notices
        if unused := ", ".join(self.unused):
            message = f"The formula does not use {unused}, so any value is as good as another."
            notices.append(Notice("unused_parameter", message))
        return notices

    def check(self, job: Job) -> list[str]:
        return described(self.model, self.space, self._height.is_native) + super().check(job)
