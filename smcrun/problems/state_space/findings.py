"""states.csv, and what summary.json says of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smcrun.filters.bands import StateEstimates
from smcrun.model.states.forecast import extended_rows
from smcrun.problems.common.base import Findings
from smcrun.problems.state_space.timeline import Timeline
from smcrun.support.arrays import Floats


def states_table(
    line: Timeline, responses: Mapping[str, Floats], forecast: int, found: StateEstimates
) -> Findings:
    """`found` has `forecast` more rows after each series than the `responses` have."""
    # Returns are one fewer than the rows of their prices.
    steps = min(map(len, responses.values()), default=len(line.table))
    observed = np.column_stack([np.empty((steps, 0)), *responses.values()])
    starts = line.starts[:steps]
    sources, added = extended_rows(starts, forecast)
    observed = np.where(added[:, None] > 0, np.nan, observed[sources])
    heading, times = line.labels(forecast)
    is_seen = ~np.isnan(observed).all(axis=1) if responses else added == 0
    ahead = [
        np.maximum(np.arange(len(seen)) - np.r_[-1, np.flatnonzero(seen)][-1], 0)
        for seen in np.split(is_seen, np.flatnonzero(starts[sources] & (added == 0))[1:])
    ]
    columns: dict[str, Any] = {"time": times[-len(sources) :], "ahead": np.concatenate(ahead)}
    labels = [f"y[{at}]" for at in range(len(responses))] if len(responses) != 1 else ["y"]
    columns |= dict(zip(labels, observed.T, strict=True))
    if line.series:
        columns["series"] = line.table.text(line.series)[sources].tolist()
    for name in found.filtered:
        for kind, bands in (("filtered", found.filtered), ("smoothed", found.smoothed)):
            stem, one = f"{name}_{kind}", bands[name]
            columns |= {stem: one.mean, f"{stem}_sd": one.sd}
            columns |= {f"{stem}_lower": one.lower, f"{stem}_upper": one.upper}
    about = {
        "names": list(found.filtered),
        "time": heading,
        "responses": list(responses),
        "steps": steps,
        "forecast": int(columns["ahead"].max()),
        "filters": found.filters,
        **({"series": line.series} if line.series else {}),
    }
    return Findings(summary={"states": about}, tables={"states": columns})
