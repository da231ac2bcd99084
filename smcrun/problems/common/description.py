"""A model as it was understood, in words, for `smcrun check`."""

import numpy as np

from smcrun.model.check import Model
from smcrun.model.values import COEFFICIENTS
from smcrun.parameters.parameters import Parameter
from smcrun.parameters.space import Space
from smcrun.support.errors import first_few

_MOST_LISTED = 60


def described(model: Model, space: Space, is_native: bool | None = None) -> list[str]:
    lines = ["Parameters:"]
    lines += [f"  {one.name}: {_parameter(one)}" for one in space.parameters[:_MOST_LISTED]]
    if len(space.parameters) > _MOST_LISTED:
        lines.append(f"  and {len(space.parameters) - _MOST_LISTED:,} more")
    if model.system:
        lines.append(f"Hidden states: {first_few(model.system.labels, _MOST_LISTED)}.")
    if model.equations:
        states, tolerance = model.equations.states, model.request.solving.tolerance
        lines.append(
            f"Equations in {model.equations.time}, solved to a tolerance of {tolerance:g}: "
            f"{first_few(states, _MOST_LISTED)}."
        )
        if not model.equations.has_slopes:
            lines.append("Their rates jump at times that are not known, so no gradient is used.")
    if model.observations:
        lines.append("Observations:")
        lines += [f"  {one.text}  ({one.count:,} rows)" for one in model.observations]
    if added := [one.span for one in model.statements if one.sign == "+="]:
        lines += ["Other terms:", *(f"  {model.request.source.of(one)}" for one in added)]
    if model.derived:
        lines.append(f"Derived quantities: {first_few(model.derived, _MOST_LISTED)}.")
    if model.columns:
        lines.append(f"Columns: {first_few(model.columns, _MOST_LISTED)}.")
    if is_native is not None:
        lines.append(f"It runs as {'machine code' if is_native else 'NumPy operations'}.")
    return lines


def _parameter(one: Parameter) -> str:
    axis, kind = one.leaf.axis, "whole number" if one.is_discrete else "number"
    size = f"{one.size:,} {kind}s" if one.is_vector else f"a {kind}"
    if axis:
        each = "column" if axis.name == COEFFICIENTS else axis.name
        size += f", one for each {each} ({first_few(axis.labels, 4)})"
    if one.choices is not None:
        return f"{one.size} of {first_few(map(str, one.choices))}"
    if not one.free.any():
        return f"{size}, fixed at {first_few(map('{:g}'.format, one.low), 4)}"
    first, last = one.prior.range if one.prior else (-np.inf, np.inf)
    low, high = np.maximum(one.low, first).min(), np.minimum(one.high, last).max()
    ends = [
        f" {word} {end:g}" for word, end in (("from", low), ("up to", high)) if np.isfinite(end)
    ]
    support = f",{''.join(ends)}" * bool(ends) + ", adding up to 1" * one.is_simplex
    is_uniform = np.isfinite(one.high - one.low).all() and not one.is_flat
    prior = one.prior.text if one.prior else "uniform" if is_uniform else "flat"
    return f"{size}{support}; prior {prior}"
