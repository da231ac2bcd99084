"""trajectories.csv: the states and the expected data, at the rows and between them."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from smcrun.model import graph
from smcrun.model.check import Model, checked
from smcrun.model.equations.timeline import times_of
from smcrun.model.evaluate import constant
from smcrun.model.expressions import is_row_wise
from smcrun.model.graph import ROWS, Node
from smcrun.model.program import Program
from smcrun.model.simplify import stable
from smcrun.problems.common.base import Answer, Columns, Findings
from smcrun.problems.common.equations.accuracy import Run
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError

if TYPE_CHECKING:
    from smcrun.data.table import Table

# The times that are added between the rows: in one series, and in all.
_IN_A_SERIES, _IN_ALL = 240, 3000
# The numbers that are held at once, unless that leaves too few draws for a band.
_MOST_CELLS, _FEWEST_DRAWS = 8_000_000, 40
_RESPONSE = ("problem", "response")


def trajectories(model: Model, answer: Answer, run: Run) -> Findings:
    """The summary has the headings that the table's other columns are named after."""
    assert model.table and model.equations
    fine = _on_finer_times(model)
    assert fine.table and fine.equations
    table, time, states = fine.table, fine.equations.time, fine.equations.states
    series = fine.request.series and table.resolve(fine.request.series)
    own = np.argsort(model.table.lines)
    sources = own[np.searchsorted(model.table.lines[own], table.lines.clip(0))]
    columns: Columns = {"series": table.text(series)} if series else {}
    columns["time"] = table.text(time) if table.kind(time) == "date" else table.numeric(time)
    columns["line"] = np.where(table.lines < 0, None, table.lines)  # type: ignore[call-overload]
    observed, curves = _responses(model), {f"{name}_solution": x for name, x in states.items()}
    for name, (_, mean) in _responses(fine).items():
        columns[f"{name}_observed"] = np.where(table.lines < 0, np.nan, observed[name][0][sources])
        curves |= {} if mean is None else {f"{name}_expected": mean}
    count = max(_MOST_CELLS // (len(table) * len(curves)), _FEWEST_DRAWS)
    draws = {name: one[:count] for name, one in answer.draws.items()}
    found = run(Program(stable(list(curves.values())), is_native=False), draws)
    for heading, drawn in zip(curves, found, strict=True):
        summaries = _centre_and_band(np.broadcast_to(drawn, (len(drawn), len(table))), answer)
        columns |= zip((heading, f"{heading}_low", f"{heading}_high"), summaries, strict=True)
    order = np.lexsort(
        (times_of(table, time), fine.equations.pieces.first[fine.equations.pieces.of_row])
    )
    about = {"time": time, "series": series or None, "responses": list(observed)}
    return Findings(about, tables={"trajectories": {x: one[order] for x, one in columns.items()}})


def _centre_and_band(drawn: Floats, answer: Answer) -> list[Floats]:
    """Draws at which the solve failed are impossible, and so are left out."""
    solved = drawn[
        ~np.isnan(drawn).all(axis=1) & ~np.isnan(drawn[:, np.isfinite(drawn[0])]).any(axis=1)
    ]
    if len(solved) < _FEWEST_DRAWS // 2:
        return [drawn[0], *np.full((2, drawn.shape[1]), np.nan)]
    low, median, high = np.quantile(solved, [0.025, 0.5, 0.975], axis=0)
    return [median if answer.is_posterior else drawn[0], low, high]


def _responses(model: Model) -> dict[str, tuple[Floats, Node | None]]:
    """What was seen in each row, and what the model expects there."""
    assert model.table
    seen, fitted = model.others.get(_RESPONSE), model.result
    if isinstance(seen, Node) and isinstance(fitted, Node):
        return {model.request.others[_RESPONSE]: (constant(seen), fitted)}
    return {
        one.name: (constant(one.value), one.law.mean)
        for one in model.observations
        if (one.value.axis, one.value.length) == (ROWS, len(model.table))
    }


def _on_finer_times(model: Model) -> Model:
    """The model itself, where more rows would change what it means."""
    assert model.equations
    means = [mean for _, mean in _responses(model).values() if mean is not None]
    columns = {x: graph.given(name, x.length, ROWS) for name, x in model.equations.states.items()}
    if not model.equations.looks_across and is_row_wise(graph.substituted(means, columns)):
        # A time may be an index, say, which has no values in between.
        with suppress(InputError):
            fine = checked(model.request, _with_rows_between(model))
            if all(x.size == model.parameters[name].size for name, x in fine.parameters.items()):
                return fine
    return model


def _with_rows_between(model: Model) -> "Table":
    """Each added row is a copy of the one whose inputs hold there, with a line below zero."""
    assert model.table and model.equations
    table, pieces = model.table, model.equations.pieces
    series, spans = np.cumsum(pieces.begins) - 1, pieces.end - pieces.start
    # Half go by length and half by number, so that a fast start is drawn as well as a slow end.
    shares = (
        spans / np.bincount(series, spans).clip(1e-300)[series] + 1 / np.bincount(series)[series]
    )
    parts = np.ceil(shares / 2 * min(_IN_A_SERIES, _IN_ALL / (series[-1] + 1))).astype(int)
    parents = np.repeat(np.arange(len(pieces)), parts)
    steps = np.arange(len(parents)) - (np.cumsum(parts) - parts)[parents]
    is_new = ((steps > 0) | pieces.begins[parents]) & (spans[parents] > 0)
    parents, steps = parents[is_new], steps[is_new]
    times = pieces.start[parents] + spans[parents] * steps / parts[parents]
    if table.kind(time := model.equations.time) == "date":
        times = np.datetime64(0, "us") + np.round(times * 86_400e6).astype("timedelta64[us]")
    rows = np.r_[np.arange(len(table)), pieces.held[parents]]
    columns = {name: _without_gaps(table, name)[rows] for name in table.columns}
    columns[time][len(table) :] = times
    lines = np.r_[table.lines, -1 - np.arange(len(times))]
    return type(table)(columns, lines, table.options, "", (), table.delimiter, is_read=True)


def _without_gaps(table: "Table", name: str) -> Array:
    """No row may be left out for what it lacks, and no curve depends on an observed value."""
    is_known = ~table.is_missing(name)
    last = np.maximum.accumulate(np.where(is_known, np.arange(len(table)), is_known.argmax()))
    return table.values(name)[last]
