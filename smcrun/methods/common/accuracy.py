"""How well a posterior predicts each row from the others."""

import numpy as np

from smcrun.analysis.leave_one_out import LeaveOneOut, leave_one_out, total_and_error
from smcrun.execution.job import Job
from smcrun.problems.common.base import Findings, Objective
from smcrun.smc.resampling import systematic
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import Notice

# Between these numbers of draws, the terms get this many densities in all.
_FEWEST_DRAWS, _MOST_DRAWS, _DENSITIES = 1000, 4000, 1_000_000
_BATCHES = 8
# A smaller cloud leaves too short a tail to fit.
_FEWEST_PARTICLES = 200
# Each term takes 2 kB.
_MOST_TERMS = 250_000
_MOST_LINES = 1000


def loo_findings(problem: Objective, cloud: dict[str, Array], job: Job) -> Findings:
    """The field `loo` and its table, if the likelihood is of independent rows."""
    pointwise, table = problem.pointwise, problem.table
    if not (pointwise and pointwise.is_independent and table) or problem.is_noisy:
        return Findings()
    term_of_row, given = pointwise.term_of_row, pointwise.term_counts
    every = np.ones(term_of_row.max() + 1) if given is None else given
    used, particles = np.flatnonzero(every), int(np.count_nonzero(cloud["weights"]))
    counts = every[used]
    most = _FEWEST_DRAWS if problem.is_users_code else _MOST_DRAWS
    draws = min(int(np.clip(_DENSITIES // len(used), _FEWEST_DRAWS, most)), particles)
    draws -= draws % _BATCHES
    for is_so, cause in (
        ((counts < 1).any(), "a row with a weight below 1 is no whole observation"),
        (len(used) > _MOST_TERMS, f"there are over {_MOST_TERMS:,} rows"),
        (particles < _FEWEST_PARTICLES, f"there are under {_FEWEST_PARTICLES} draws"),
        (problem.is_users_code and job.remaining < draws, "too few evaluations were left"),
    ):
        if is_so:
            return _none(cause)
    rng = job.seed.child("leave-one-out").rng()

    def estimated(terms: Array, count: int, size: int) -> LeaveOneOut:
        chosen = systematic(cloud["weights"], count, rng)
        batches = (densities(terms, chosen[at : at + size]) for at in range(0, count, size))
        return leave_one_out(batches, len(terms), count)

    def densities(terms: Array, chosen: Array) -> Floats:
        job.check_interrupt()
        points = problem.space.points(cloud["points"][chosen])
        if problem.is_users_code:
            logs = problem.evaluator(job).vectors(points, pointwise.log_densities, rng)
        else:
            logs = pointwise.log_densities(problem.space.values(points), rng)
        return logs if len(terms) == len(every) else logs[:, terms]

    found = estimated(used, draws, draws // _BATCHES)
    if (again := found.is_unreliable).any() and (more := min(most, particles)) > 1.5 * draws:
        # The shape of a tail is so noisy that among many terms some exceed the limit by chance.
        found = found.updated(again, estimated(used[again], more, draws // _BATCHES))
    if not np.isfinite(found.elpd).all():
        return _none("some rows have no finite density")
    rows = np.flatnonzero(np.isin(term_of_row, used))
    rows = rows[np.argsort(table.lines[rows], kind="stable")]
    lines, terms = table.lines[rows], np.searchsorted(used, term_of_row[rows])
    elpd, error = total_and_error(found.elpd, counts)
    doubtful = lines[found.is_unreliable[terms]]
    summary = {
        "elpd": elpd,
        "se": error,
        "mc_error": found.mc_error(counts),
        "effective_parameters": float(counts @ found.lpd) - elpd,
        "draws": draws,
        "k_limit": found.shape_limit,
        "unreliable": len(doubtful),
        "unreliable_lines": doubtful[:_MOST_LINES].tolist(),
    }
    columns = {"line": lines, "elpd": found.elpd[terms], "pareto_k": found.shapes[terms]}
    weights = {"weight": counts[terms]} if (counts != 1).any() else {}
    return Findings({"loo": summary}, tables={"loo": columns | weights})


def _none(cause: str) -> Findings:
    return Findings(notices=[Notice("no_loo", f"There is no leave-one-out accuracy: {cause}.")])
