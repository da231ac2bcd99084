"""Leapfrog trajectories under a tempered posterior, whole in native code where that can be."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from smcrun.model import graph
from smcrun.model.differentiate import gradient
from smcrun.model.graph import CHOSEN_ROWS, UNKNOWN_LENGTH, ZERO, Node, reduced, where
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.parameters.priors import Prior
from smcrun.parameters.space import Values
from smcrun.smc.cloud import Powers
from smcrun.smc.hamiltonian.coordinates import POSITION, Centring, Unconstrained
from smcrun.smc.hamiltonian.metric import Metric
from smcrun.support.arrays import Array, Floats

MOST_AXES = 64
# A call of a user's function counts as this much work, about a tenth of a millisecond.
_PYTHON_CALL = 1_000_000
TERMS = ("initial", "prior", "value")

Slopes = Callable[[Values], tuple[Floats, Floats]]
"""From parameters to the log-likelihood, and its slope in each element (a column for each
label)."""


@dataclass(frozen=True)
class Phase:
    """Particles at their positions. `log_density` is of the position, and ignores constraints.

    `terms` has a column for each of TERMS, in the user's units.
    """

    positions: Floats
    gradients: Floats
    log_density: Floats
    is_feasible: Array
    terms: Floats

    def __len__(self) -> int:
        return len(self.log_density)

    def __getitem__(self, index: Array | slice) -> "Phase":
        return Phase(*(getattr(self, one.name).T[..., index].T for one in fields(self)))

    def replaced(self, chosen: Array, other: "Phase") -> "Phase":
        pairs = ((getattr(other, one.name), getattr(self, one.name)) for one in fields(self))
        return Phase(*(np.where(chosen, new.T, old.T).T for new, old in pairs))

    @property
    def restricted(self) -> Floats:
        """The log density, with minus infinity where a constraint fails or it is undefined."""
        return np.where(self.is_feasible & (self.log_density < np.inf), self.log_density, -np.inf)


class Dynamics:
    """The likelihood is a graph in the parameters' leaves, or else a function with its slopes."""

    def __init__(self, prior: Prior, likelihood: Node | Slopes) -> None:
        self.coordinates = coordinates = Unconstrained(prior)
        self.space = space = prior.space
        self._slopes = None if isinstance(likelihood, Node) else likelihood
        value = likelihood if isinstance(likelihood, Node) else self._linearised()
        terms = graph.substituted([prior.sampler.stated, prior.stated, value], coordinates.values)
        *self._terms, jacobian = stable([*terms, coordinates.log_jacobian])
        weights: dict[Node, Node] = {}
        for name, term in zip(TERMS, self._terms, strict=True):
            weights[term] = weights.get(term, ZERO) + graph.setting(f"power of {name}")
        # A factor at power zero counts for nothing even where it is impossible.
        self._log_density = sum(
            (where(w > 0, w * term, 0) for term, w in weights.items()), jacobian
        )
        (slopes,) = gradient(self._log_density, [coordinates.position])
        self._gradient = (
            slopes * graph.data(~space.is_discrete) if space.is_discrete.any() else slopes
        )
        self._ends = [self._log_density, coordinates.is_feasible, *self._terms]
        self._plain = Program([self._gradient, *self._ends])
        self.work = self._plain.work + _PYTHON_CALL * (self._slopes is not None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: one for name, one in vars(self).items() if name != "_leapfrog"}

    def _linearised(self) -> Node:
        """A stand-in that has the value and the slopes that the function gave for this point."""
        total = graph.given("(value)")
        for one in self.space.parameters:
            change = one.leaf - graph.apply("held", one.leaf)
            total += reduced("sum", graph.given(f"slope in {one.name}", one.size) * change)
        return total

    @cached_property
    def _leapfrog(self) -> Program | None:
        """One step, in which the momentum is of the position over the metric's scales."""
        size, position = self.space.dimension, self.coordinates.position
        momentum, slopes = graph.given("(momentum)", size), graph.given("(gradient)", size)
        scales, step = graph.setting("(scales)", size), graph.given("(step)")
        halfway = momentum + 0.5 * step * scales * slopes
        velocity = halfway
        if size > 1:
            axes = graph.Held(np.zeros((min(size, MOST_AXES), size)), "(axes)")
            along = graph.make("product", [halfway, CHOSEN_ROWS], axes, UNKNOWN_LENGTH)
            along *= graph.gather(graph.setting("(stretches)", len(axes.array)), CHOSEN_ROWS)
            velocity += graph.make("transposed_product", [along, CHOSEN_ROWS], axes, size)
        moved = position + step * scales * velocity
        new, *ends = graph.substituted([self._gradient, *self._ends], {position: moved})
        outputs = [moved, new, halfway + 0.5 * step * scales * new, *ends]
        program = Program(outputs, True, [position, slopes, momentum])
        return (
            program if self._slopes is None and not new.is_constant and program.is_native else None
        )

    def at(self, positions: Floats, given: Mapping[str, Floats]) -> Phase:
        """`given` is from `settings`."""
        if self._leapfrog is None:
            return self._evaluated(positions, given)
        still = np.zeros((1, self.space.dimension))
        flat = Metric(still[0], still[0], still[:0], np.empty(0))
        start = Phase(positions, still, np.empty(0), np.empty(0), np.empty(0))
        return self.trajectory(start, still, np.zeros(1), 1, flat, given)[0]

    def trajectory(
        self,
        start: Phase,
        momenta: Floats,
        sizes: Floats,
        steps: int,
        metric: Metric,
        given: Mapping[str, Floats],
    ) -> tuple[Phase, Floats]:
        """The end and its momenta, after `steps` steps of each particle's own size."""
        scales = metric.scales * ~self.space.is_discrete
        if self._leapfrog is None:
            phase, kick = start, sizes[:, None] * scales
            for _ in range(steps):
                momenta = momenta + 0.5 * kick * phase.gradients
                phase = self._evaluated(
                    phase.positions + kick * metric.stretched(momenta, 1), given
                )
                momenta = momenta + 0.5 * kick * phase.gradients
            return phase, momenta
        inputs = {
            POSITION: start.positions,
            "(gradient)": start.gradients,
            "(momentum)": momenta,
            "(step)": sizes[:, None],
            "(scales)": scales[None],
            "(axes)": metric.axes,
            "(stretches)": metric.variances[None] - 1,
            **given,
        }
        positions, slopes, momenta, *ends = self._leapfrog(
            inputs, np.arange(len(metric.axes)), steps
        )
        return _phase(positions, slopes, *ends), momenta

    def components(self, given: Mapping[str, Floats]) -> Iterator[Callable[[Floats], Phase]]:
        """Where the density is written as a mixture, the same with one component in its place.

        A narrow component's own peak can be climbed from anywhere, however small its basin is.
        """
        nodes = graph.ordered([self._log_density], lambda x: x.has_input)
        sums = [x for x in nodes if x.op == "logaddexp" and x.length == 1 and x.has_input]
        inner = {operand for x in sums for operand in x.operands}
        for whole in [x for x in sums if x not in inner and self._slopes is None]:
            for part in graph.ordered([whole], lambda x: x.op == "logaddexp"):
                if part.op != "logaddexp":
                    ends = graph.substituted(self._ends, {whole: part})
                    program = Program([*gradient(ends[0], [self.coordinates.position]), *ends])
                    yield lambda x, run=program: _phase(x, *run({POSITION: x, **given}))  # type: ignore[misc]

    def _evaluated(self, positions: Floats, given: Mapping[str, Floats]) -> Phase:
        inputs = {POSITION: positions, **given}
        if self._slopes:
            space, points = self.space, self.coordinates.points(positions, given)
            # A user's function is never asked about a point outside the bounds or constraints.
            inside = space.feasible(points)
            value, slopes = (
                np.full(len(points), -np.inf),
                np.zeros((len(points), len(space.labels))),
            )
            if inside.any():
                value[inside], slopes[inside] = self._slopes(space.values(points[inside]))
            pairs = zip(space.parameters, space.spans, strict=True)
            inputs |= {f"slope in {one.name}": slopes[:, span] for one, span in pairs}
            inputs["(value)"] = value[:, None]
        return _phase(positions, *self._plain(inputs))


def _phase(
    positions: Floats, gradients: Floats, density: Floats, holds: Floats, *terms: Floats
) -> Phase:
    return Phase(positions, gradients, density[:, 0], holds[:, 0] != 0, np.hstack(terms))


def settings(powers: Powers, centring: Centring) -> dict[str, Floats]:
    return {f"power of {name}": np.full((1, 1), powers[name]) for name in TERMS} | dict(centring)
