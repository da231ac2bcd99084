"""A model whose random effects are integrated out, as `optimize` sees it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from smcrun.execution.job import Job
from smcrun.model.graph import Node
from smcrun.model.program import Program
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.base import Answer, Findings, Marginal, Objective
from smcrun.problems.common.capabilities import Pointwise
from smcrun.problems.common.description import described
from smcrun.problems.common.formulas import Compiled
from smcrun.problems.common.predicting import with_effects
from smcrun.problems.common.predictor import Predictor, Response
from smcrun.problems.common.setting import Setting
from smcrun.problems.effects.accuracy import integration_findings
from smcrun.problems.effects.estimates import Estimates
from smcrun.problems.effects.integral import Integrator, affordable_counts
from smcrun.problems.effects.joint import FEW
from smcrun.problems.effects.likelihood import MarginalLikelihood
from smcrun.problems.effects.pooled import pooled
from smcrun.problems.effects.reading import Effects
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice

if TYPE_CHECKING:
    from smcrun.data.table import Table

_NODES = ("problem", "nodes")
# In the rule of one block, and in those of all.
_MOST_NODES, _MOST_CELLS = 20_000, 20_000_000
# The draws of the effects at which the solver is checked.
_REVIEWED = 200


class MarginalModel(Marginal, Pointwise, MarginalLikelihood):
    """The log-likelihood of `conditional` is the sum of the elements of `terms`. `nodes` fixes the
    rule of integration."""

    def __init__(
        self, conditional: Compiled, terms: Sequence[Node], setting: Setting, nodes: int | None
    ) -> None:
        self.conditional, self.table, self._setting = conditional, conditional.table, setting
        model, whole = conditional.model, conditional.space
        if not conditional.exact:
            raise InputError(
                "random effects cannot be integrated out of rates that jump where a state passes "
                "a threshold. Smooth the jump, or use `smcrun sample`.",
                conditional.key,
            )
        self._effects = effects = Effects(model, whole, terms)
        self.effect_count = effects.joint.size
        of_effects = {name: x for name, x in whole.derived.items() if effects.are_in(x)}
        self._estimates = Estimates(effects, of_effects)
        self._model = replace(
            model,
            parameters={one.name: model.parameters[one.name] for one in effects.others},
            derived={name: x for name, x in whole.derived.items() if name not in of_effects},
        )
        space = Space(
            setting.parameters,
            setting.constraints,
            setting.equality_tolerance,
            self._model.parameters,
            self._model.derived,
        )
        super().__init__(space, Integrator(effects.joint, self._counts(nodes)))

    def _counts(self, nodes: int | None) -> list[int]:
        joint = self._effects.joint
        if nodes is None or joint.is_quadratic:
            return affordable_counts(joint)
        if nodes == 1:
            return []
        if joint.dimension > FEW:
            raise InputError(
                f"quadrature takes up to {FEW} effects together, and this model ties "
                f"{joint.dimension:,}. Remove the key, to use Laplace's method.",
                _NODES,
            )
        if (size := nodes**joint.dimension) > min(_MOST_NODES, _MOST_CELLS // joint.count):
            raise InputError(
                f"that makes {size:,} nodes for each group, which is too many.", _NODES
            )
        return [nodes]

    @cached_property
    def rough(self) -> Objective:
        if not self.integrator.counts:
            return self
        return MarginalLikelihood(self.space, Integrator(self.integrator.joint, []))

    @cached_property
    def pooled(self) -> Objective | None:
        return pooled(self._model, self._setting, self.space, self._effects)

    @np.errstate(all="ignore")
    def with_effects(self, values: Values, scores: Floats) -> Values:
        rows, found = self.rows_of(values), []
        for row, own in zip(rows, np.split(scores, len(rows)), strict=True):
            z = np.full(own.T.shape, np.nan)
            if mode := self.integrator.mode(inputs := self.inputs_of(row)):
                z = mode.z + mode.factor.backward(own.T)
            found.append(self._estimates.at(inputs, z))
        merged = {x: np.repeat(one, len(scores) // len(rows), axis=0) for x, one in values.items()}
        merged |= {name: np.vstack([x[name] for x in found]) for name in self._effects.values}
        return {one.name: merged[one.name] for one in self.conditional.space.parameters}

    def predictors(self, table: "Table") -> list[Predictor]:
        return [with_effects(one, self) for one in self.conditional.predictors(table)]

    @property
    def responses(self) -> list[Response]:
        given = self.conditional.responses
        return [replace(one, predictor=with_effects(one.predictor, self)) for one in given]

    @cached_property
    def _blocks_of_rows(self) -> Array | None:
        """None unless each row's observations all belong to one block."""
        assert self.table is not None
        observed = self._effects.terms[: len(self._model.observations)]
        tied = [one for one in self._effects.terms if one.slots]
        if not tied or any(one.node.length != len(self.table) for one in (*observed, *tied)):
            return None
        blocks = np.array([self._effects.joint.block[one.positions[0]] for one in tied])
        return blocks[0] if (blocks == blocks[0]).all() else None

    @property
    def pointwise(self) -> Pointwise | None:
        return None if self._blocks_of_rows is None else self

    @property
    def term_of_row(self) -> Array:
        assert self._blocks_of_rows is not None
        return self._blocks_of_rows

    @cached_property
    def _rows_without_effects(self) -> Program:
        rows = len(self.term_of_row)
        return Program(
            [x.node for x in self._effects.terms if not x.slots and x.node.length == rows]
        )

    def log_densities(self, values: Values, rng: Generator) -> Floats:
        rows, count = self.rows_of(values), self._effects.joint.count
        found = np.full((len(rows), count), -np.inf)
        for at, row in enumerate(rows):
            if integral := self.integral(row):
                others = self._rows_without_effects(self.inputs_of(row))
                parts = (np.bincount(self.term_of_row, one[0], count) for one in others)
                found[at] = sum(parts, integral.by_block)
        return found

    @property
    def notices(self) -> list[Notice]:
        return self.conditional.notices

    @np.errstate(all="ignore")
    def findings(self, point: Floats) -> Findings:
        if not (integral := self.integral(self.rows_of(self.space.values(point[None, :]))[0])):
            return Findings()
        findings = self._estimates.findings(integral.rule.inputs, integral.rule.mode)
        findings.add(integration_findings(self, point))
        return findings

    @property
    def has_equations(self) -> bool:
        return self.conditional.has_equations

    def review(self, answer: Answer) -> Findings:
        """With the effects drawn about their modes at the estimates, which come first."""
        estimate = {name: one[:1] for name, one in answer.draws.items()}
        scores = np.random.default_rng(0).normal(size=(_REVIEWED, self.effect_count))
        scores[0] = 0.0
        draws, around = (self.with_effects(estimate, width * scores) for width in (1.0, 1.5))
        return self.conditional.review(replace(answer, draws=draws, around=around))

    def check(self, job: Job) -> list[str]:
        joint = self._effects.joint
        rule = "by adaptive quadrature" if self.integrator.counts else "by Laplace's method"
        line = (
            f"Integrated out {'exactly' if joint.is_quadratic else rule}: "
            f"{', '.join(self._effects.values)} ({joint.size:,} in {joint.count:,} block(s))."
        )
        return [*described(self._model, self.space, joint.is_native), line, *super().check(job)]
