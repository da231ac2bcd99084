"""Quantities that are formulas in the parameters, with errors by the delta method."""

import numpy as np

from smcrun.model import graph
from smcrun.model.differentiate import directional
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.parameters.space import Space, Values
from smcrun.support.arrays import Floats


def derived_labels(space: Space) -> list[str]:
    labels = []
    for name, node in space.derived.items():
        elements = node.axis.labels if node.axis else range(node.length)
        labels += [f"{name}[{one}]" for one in elements] if node.length > 1 or node.axis else [name]
    return labels


def derived_values(space: Space, values: Values) -> Floats:
    """A row for each point, and a column for each of `derived_labels`."""
    program = Program(stable(list(space.derived.values())), is_native=False)
    return np.hstack(program(space.inputs(values)))


def derived_errors(space: Space, values: Values, errors: Floats, correlations: Floats) -> Floats:
    """At one point, given each label's error. NaN where a quantity depends on a free element that
    has none."""
    leaves = [one.leaf for one in space.parameters]
    directions = [graph.given(f"along {one.attribute}", one.length) for one in leaves]
    nodes = [directional(one, leaves, directions) for one in stable(list(space.derived.values()))]
    is_known, is_free = ~np.isnan(errors), np.hstack([one.free for one in space.parameters])
    steps = np.diag(np.where(is_known, errors, is_free))
    moves = {x.attribute: steps[:, span] for x, span in zip(directions, space.spans, strict=True)}
    changes = np.hstack(Program(nodes, is_native=False)(space.inputs(values) | moves))
    known = changes[is_known]
    variances = np.einsum("lq,lq->q", known, correlations[np.ix_(is_known, is_known)] @ known)
    return np.where((changes[~is_known & is_free] != 0).any(axis=0), np.nan, np.sqrt(variances))
