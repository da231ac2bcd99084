"""A model with hidden states that is written in the model language."""

from dataclasses import replace

import numpy as np

from smcrun.model import graph
from smcrun.model.distributions.law import Standard
from smcrun.model.evaluate import constant
from smcrun.model.graph import Node
from smcrun.model.states.forecast import extended
from smcrun.model.states.system import Observed, StateSystem
from smcrun.problems.common.description import described
from smcrun.problems.common.formulas import Compiled
from smcrun.problems.state_space.base import NO_FORECAST, StateSpace
from smcrun.problems.state_space.timeline import Timeline, check_steps
from smcrun.support.errors import InputError, Notice


class StatedStates(StateSpace):
    """`stated` is the model given its states, read from the rows of `line` in their order."""

    def __init__(self, stated: Compiled, line: Timeline, forecast: int) -> None:
        model = self._model = stated.model
        assert model.system and model.table
        self.space, self.rows, self._own_priors = (
            stated.space,
            len(model.table),
            set(stated.space.known),
        )
        columns = dict.fromkeys(filter(None, [line.column, *model.table.columns]))
        self.timeline = replace(line, table=line.table.select(columns))
        self.table = self.timeline.table
        check_steps(self.timeline, line.column in model.columns, may_repeat=True)
        self.observed, centres = {}, {}
        for one, term in zip(model.observations, model.system.observations, strict=False):
            if one.value.length == self.rows:
                self.observed[one.name] = np.where(one.seen, constant(one.value), np.nan)
                is_own = (column := self.table.find(one.name)) and np.array_equal(
                    self.table.is_missing(column), ~one.seen
                )
                lacking = f"'{one.name}'" if is_own else f"a value that `{one.text}` needs"
                self.timeline.note_gaps(self.observed[one.name], lacking)
                centres[one.name] = _centre(term)
        self.system = self._with_centres(model.system, centres)
        ahead = extended(self.system, forecast) if forecast else None
        self.system_ahead, self.forecast = ahead or self.system, forecast if ahead else 0
        trailing = self.observed and all(np.isnan(one[-1]) for one in self.observed.values())
        if forecast and not (ahead or trailing):
            self.table.notes.append(NO_FORECAST)

    def _with_centres(self, system: StateSystem, centres: dict[str, Node | None]) -> StateSystem:
        """Each response's centre is reported too, under its own name if the model gives it one."""
        reported, self.fitted = dict(system.reported), {}
        for response, centre in centres.items():
            if centre is None or set(system.states).isdisjoint(graph.ordered([centre])):
                continue
            own = next((name for name, one in reported.items() if one is centre), None)
            name = self.fitted[response] = own or f"fitted({response})"
            reported[name] = centre
        return replace(system, reported=reported)

    @property
    def notices(self) -> list[Notice]:
        return super().notices + self._model.notices

    def description(self) -> list[str]:
        return described(self._model, self.space)

    def try_out(self) -> None:
        raise InputError(f"{self.chosen} This version has none for statements.", ("problem",))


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
