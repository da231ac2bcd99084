"""A run's particles as equally weighted draws, for tools that know nothing of weights."""

import numpy as np

from smcrun.methods.common.outcome import chosen_particles
from smcrun.results.stored import StoredRun
from smcrun.smc.resampling import systematic
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError


def stored_cloud(run: StoredRun) -> dict[str, Array]:
    summary = run.summary
    if run.has("particles.npz"):
        return run.arrays("particles")
    if run.has("runs.csv"):
        cause = f"it holds the answers of many runs, which are in {run.folder / 'runs.csv'}"
    elif summary["status"] == "converged":
        cause = "it has no particles.npz"
    else:
        cause = f"its status is {summary['status']}. `smcrun resume` goes on with it"
    raise InputError(f"{run.folder} has no draws to export: {cause}.")


def evened(cloud: dict[str, Array], seed: int) -> dict[str, Array]:
    """Each group resampled on its own, to the size of the largest, and in its own order.

    Systematic resampling leaves a group of equal weights and full size exactly as it is. Copies
    stay side by side, so an estimate of the effective sample size sees them for what they are.
    """
    weights = cloud["weights"]
    groups = cloud.get("groups", np.zeros(len(weights)))
    members = [np.flatnonzero((groups == one) & (weights > 0)) for one in np.unique(groups)]
    size, rng = max(map(len, members)), np.random.default_rng(seed)
    chosen = np.concatenate(
        [rows[systematic(weights[rows], size, rng)] for rows in members if len(rows)]
    )
    return chosen_particles(cloud, chosen)


def particle_columns(cloud: dict[str, Array]) -> dict[str, Array]:
    columns = {}
    for index, name in enumerate(cloud["names"].tolist()):
        column = cloud["points"][:, index]
        if "is_integer" in cloud and cloud["is_integer"][index]:
            column = column.astype(int)
        choices = cloud.get(f"choices_{index}")
        columns[name] = column if choices is None else choices[column]
    if "derived" in cloud:
        columns |= zip(cloud["derived_names"].tolist(), cloud["derived"].T, strict=True)
    for heading in ("weight", "value", "group"):
        if (extra := cloud.get(f"{heading}s")) is not None:
            while heading in columns:
                heading += "_"
            columns[heading] = extra
    return columns
