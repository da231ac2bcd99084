"""Quantities that are formulas in the parameters, with errors by the delta method."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcrun.analysis.standard_errors import Uncertainty
from smcrun.model import graph
from smcrun.model.differentiate import directional
from smcrun.model.graph import Node
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.parameters.space import Space, Values
from smcrun.support.arrays import Floats

Derived = dict[str, tuple[float, float]]
"""By label, a value and its standard error, which is NaN if there is none."""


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


def derived_nodes(space: Space) -> dict[str, Node]:
    nodes = [
        graph.element(x, at) for x in stable(list(space.derived.values())) for at in range(x.length)
    ]
    return dict(zip(derived_labels(space), nodes, strict=True))


def derived_at(space: Space, estimates: Mapping[str, Any], found: Uncertainty | None) -> Derived:
    """`estimates` are by label, as `Space.describe` gives them."""
    if not space.derived:
        return {}
    values, labels = space.values(space.point_of(estimates)[None, :]), derived_labels(space)
    errors = [math.nan] * len(labels)
    if found:
        errors = _errors(space, values, found.errors, found.correlations).tolist()
    pairs = zip(derived_values(space, values)[0].tolist(), errors, strict=True)
    return dict(zip(labels, pairs, strict=True))


def _errors(space: Space, values: Values, errors: Floats, correlations: Floats) -> Floats:
    """At one point, given each label's error. NaN where a quantity depends on a free element that
    has none."""
    leaves = [one.leaf for one in space.parameters]
    directions = [graph.given(f"along {one.attribute}", one.length) for one in leaves]
    nodes = [directional(one, leaves, directions) for one in stable(list(space.derived.values()))]
    is_known, is_free = ~np.isnan(errors), np.hstack([one.free for one in space.parameters])
    steps = np.diag(np.where(is_known, errors, is_free))
    moves = {x.attribute: steps[:, span] for x, span in zip(directions, space.spans, strict=True)}
    changes = np.hstack(Program(nodes, is_native=False)(space.inputs(values) | moves))
    # In units of its own, the variance of a tiny quantity does not underflow.
    units = np.abs(changes[is_known]).max(axis=0, initial=np.finfo(float).tiny)
    known = changes[is_known] / units
    variances = np.einsum("lq,lq->q", known, correlations[np.ix_(is_known, is_known)] @ known)
    lacks_error = (changes[~is_known & is_free] != 0).any(axis=0)
    return np.where(lacks_error, np.nan, units * np.sqrt(variances))
