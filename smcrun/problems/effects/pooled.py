"""The model in which no group differs from another, whose maximum is a place to start."""

from dataclasses import replace

from smcrun.model import graph
from smcrun.model.check import Model
from smcrun.model.graph import ZERO, Node
from smcrun.model.totals import total
from smcrun.parameters.space import Space
from smcrun.problems.common.formulas import Compiled
from smcrun.problems.common.setting import Setting
from smcrun.problems.effects.reading import Effects


class Pooled(Compiled):
    """It has only the parameters that still matter, so none for the spread of the effects."""

    def __init__(self, model: Model, setting: Setting, height: Node) -> None:
        super().__init__(model, setting)
        self.rows = 0
        self.compile(height)


def pooled(model: Model, setting: Setting, space: Space, effects: Effects) -> Pooled | None:
    """None if no parameter is left. `space` has all the parameters but the effects."""
    height = sum((total(one.at_zero) for one in effects.terms), ZERO)
    by_name = {one.name: one for one in space.parameters}
    pending, used = [*graph.input_names([height]), *space.constrained_names], set()
    while pending:
        if (name := pending.pop()) not in used and (one := by_name.get(name)):
            used.add(name)
            pending += [x for given in (one.prior, one.init) if given for x in given.names]
    if not used:
        return None
    kept = {name: one for name, one in model.parameters.items() if name in used}
    derived = {x: one for x, one in space.derived.items() if used >= set(graph.input_names([one]))}
    # The model's own solutions are of the effects. Those in the height are NaN where they fail.
    return Pooled(replace(model, parameters=kept, derived=derived, equations=None), setting, height)
