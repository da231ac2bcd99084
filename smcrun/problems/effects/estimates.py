"""The effects that the data suggest for each group, at given parameters."""

from functools import cached_property

import numpy as np

from smcrun.model.differentiate import gradient
from smcrun.model.evaluate import Inputs
from smcrun.model.graph import Node
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.problems.common.base import Findings
from smcrun.problems.effects.joint import EFFECTS
from smcrun.problems.effects.modes import Mode
from smcrun.problems.effects.reading import Effects
from smcrun.problems.effects.terms import Term
from smcrun.support.arrays import Floats


class Estimates:
    """`derived` are the definitions that use effects."""

    def __init__(self, effects: Effects, derived: dict[str, Node]) -> None:
        self._effects, self._derived = effects, derived

    @cached_property
    def _program(self) -> Program:
        nodes = [*(one.leaf for one in self._effects.drawn), *self._derived.values()]
        return Program(stable(self._effects.standardised(nodes)), is_native=False)

    def at(self, inputs: Inputs, z: Floats) -> dict[str, Floats]:
        """Each effect and derived quantity, with a row for each column of `z`."""
        found = self._program({**inputs, EFFECTS: z.T})
        names = [*self._effects.values, *self._derived]
        return dict(zip(names, found, strict=True))

    def findings(self, inputs: Inputs, mode: Mode) -> Findings:
        found, inverse = self.at(inputs, mode.z), mode.factor.inverse()
        nodes = {one.name: one.leaf for one in self._effects.drawn} | self._derived
        table: dict[str, list] = {"effect": [], "label": [], "mode": [], "sd": []}
        for name, node in nodes.items():
            term, count = self._effects.values.get(name), node.length
            table["effect"] += [name] * count
            table["label"] += (
                node.axis.labels if node.axis else range(count) if count > 1 else [None]
            )
            table["mode"] += found[name][0].tolist()
            table["sd"] += (
                self._sds(term, inputs, mode, inverse).tolist() if term else [None] * count
            )
        summary = {
            name if label is None else f"{name}[{label}]": {"mode": value, "sd": sd}
            for name, label, value, sd in zip(*table.values(), strict=True)
        }
        return Findings({"effects": summary}, tables={"effects": table})

    def _sds(self, term: Term, inputs: Inputs, mode: Mode, inverse: Floats) -> Floats:
        """By the delta method, from the covariances of the standardised effects in each."""
        nodes = term.with_effects(gradient(term.node, term.slots), self._effects.vector)
        slopes = Program(nodes, is_native=False)({**inputs, EFFECTS: mode.z.T})
        cells, pairs = mode.factor.pattern.cells, list(zip(slopes, term.positions, strict=True))
        parts = [a[0] * b[0] * inverse[cells(i, j)] for a, i in pairs for b, j in pairs]
        return np.sqrt(np.maximum(np.sum(parts, axis=0), 0.0))
