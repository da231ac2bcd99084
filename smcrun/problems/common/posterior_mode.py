"""A problem's likelihood times its prior, as an objective of its own."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from smcrun.execution.batches import Traits
from smcrun.execution.call_log import Call
from smcrun.parameters.space import Space, Values
from smcrun.problems.common.base import Answer, ExactStates, Findings, Objective
from smcrun.problems.common.capabilities import External
from smcrun.problems.common.predictor import Predictor, Response
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice

if TYPE_CHECKING:
    from smcrun.data.table import Table


class PosteriorMode(External, Objective):
    """The density is in the user's units, so `scale: log` does not move the mode."""

    label = "log-likelihood plus log prior"

    def __init__(self, model: Objective) -> None:
        self.model, self._prior = model, model.prior()
        self.space, self.table, self.files = model.space, model.table, model.files
        self.chunk, self.is_noisy = model.chunk, model.is_noisy
        self.is_users_code = model.is_users_code

    @property
    def notices(self) -> list[Notice]:
        return self.model.notices

    def heights(self, values: Values, rng: Generator) -> Floats:
        total = self._prior.at_values(values)
        if (possible := np.isfinite(total)).any():
            allowed = {name: one[possible] for name, one in values.items()}
            total[possible] += self.model.heights(allowed, rng)
        return total

    @property
    def external(self) -> External | None:
        return self if self.model.external else None

    def call(self, values: Values, rng: Generator) -> Call:
        assert self.model.external
        if not np.isfinite(prior := float(self._prior.at_values(values)[0])):
            return Call(prior)
        call = self.model.external.call(values, rng)
        return replace(call, height=call.height + prior)

    @property
    def traits(self) -> Traits:
        return self.model.traits

    @property
    def exact_states(self) -> ExactStates | None:
        return self.model.exact_states

    @property
    def has_equations(self) -> bool:
        return self.model.has_equations

    def review(self, answer: Answer) -> Findings:
        return self.model.review(answer)

    def within(self, space: Space) -> Objective:
        """The prior stays that of the whole space, so that no height changes."""
        other = copy.copy(self)
        other.space, other.model = space, self.model.within(space)
        return other

    def close(self) -> None:
        self.model.close()

    def findings(self, point: Floats) -> Findings:
        return self.model.findings(point)

    def predictors(self, table: "Table") -> list[Predictor]:
        return self.model.predictors(table)

    @property
    def responses(self) -> list[Response]:
        return self.model.responses
