"""A model with hidden states that is written in the model language."""

from dataclasses import replace

import numpy as np

from smcrun.model import graph
from smcrun.model.distributions.law import Standard
from smcrun.model.evaluate import constant
from smcrun.model.graph import Node
from smcrun.model.states.forecast import extended
from smcrun.model.states.system import Observed
from smcrun.parameters.priors import Prior
from smcrun.problems.common.description import described
from smcrun.problems.common.formulas import Compiled
from smcrun.problems.common.setting import Setting
from smcrun.problems.state_space.base import NO_FORECAST, StateSpace
from smcrun.problems.state_space.timeline import Timeline, check_steps
from smcrun.support.errors import Notice


class StatedStates(StateSpace):
    """`stated` is the model given its states, read from the rows of `line` in their order."""

    def __init__(self, stated: Compiled, setting: Setting, line: Timeline, forecast: int) -> None:
        model = self._model = stated.model
        assert model.system and model.table
        columns = dict.fromkeys(filter(None, [line.column, *model.table.columns]))
        line = replace(line, table=line.table.select(columns))
        check_steps(line, line.column in model.columns, may_repeat=True)
        responses, centres = {}, {}
        for one, term in zip(model.observations, model.system.observations, strict=False):
            if one.value.length == len(line.table):
                responses[one.name] = np.where(one.seen, constant(one.value), np.nan)
                centres[one.name] = _centre(term)
                column = line.table.find(one.name)
                is_own = column and np.array_equal(line.table.is_missing(column), ~one.seen)
                lacking = f"'{one.name}'" if is_own else f"a value that `{one.text}` needs"
                line.note_gaps(responses[one.name], lacking)
        self.system = self._with_centres(model.system, centres)
        if forecast and not extended(self.system, forecast):
            forecast = 0
            if not all(np.isnan(one[-1]) for one in responses.values()):
                line.table.notes.append(NO_FORECAST)
        super().__init__(setting, stated.space, line, responses, forecast)

    def prior(self) -> Prior:
        return Prior(self.space, self.prior_function)

    @property
    def notices(self) -> list[Notice]:
        return super().notices + self._model.notices

    def description(self) -> list[str]:
        return described(self._model, self.space)

    def try_out(self) -> None:
        self.filter.compile()


def _centre(observed: Observed) -> Node | None:
    """The mean or the location of the observation's distribution, if an argument gives it."""
    if not isinstance(law := observed.law, Standard):
        return None
    given = dict(zip(law.family.arguments, law.parts, strict=True))
    if "meanlog" in given:
        return graph.exp(given["meanlog"])
    if "p" in given:
        return given["p"] * given.get("n", 1)
    return given.get("mean", given.get("loc"))
