"""The summary of a noisy likelihood's maximum: never its luckiest draw, but a fresh evaluation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.random import Generator

from smcrun.analysis.monte_carlo_errors import log_mean
from smcrun.analysis.standard_errors import Uncertainty
from smcrun.execution.job import Stopped
from smcrun.methods.common.inference import inference_findings
from smcrun.methods.common.optimum import ALL_FIXED, only_point
from smcrun.methods.common.options import Limits
from smcrun.methods.common.outcome import Outcome, history_table, particle_arrays
from smcrun.methods.state_space.likelihood import FEWEST_PARTICLES, FilterLikelihood
from smcrun.methods.state_space.posterior import add_states
from smcrun.methods.state_space.trust_region import SurfaceFit, size_for, trust_region_search
from smcrun.parameters.initial import InitialSampler
from smcrun.parameters.space import Space, spelled
from smcrun.problems.common.peak import Flag
from smcrun.smc.approximations.mixture import fit_mixture
from smcrun.smc.cloud import Stage
from smcrun.support.arrays import Floats
from smcrun.support.errors import Notice, RunError
from smcrun.support.finite_differences import DELTA_STEP, central

# Enough filters for their scatter to give an error; more only if the user fixes their size.
_PRECISE_FILTERS, _MOST_FILTERS = 32, 4000
# In filters whose noise has an sd of one, which gives an error of 0.025.
_PRECISE_WORK = 1600
# Evaluations kept back from a search, so that one that is cut short still has a value.
_RESERVE = 3 * _PRECISE_FILTERS
# Draws that carry the estimate's uncertainty into the states.
_PARAMETER_DRAWS = 2000


class _Impossible(RunError):
    """No filter gets through the data at the point to be reported."""


@dataclass(frozen=True)
class Start:
    """A search's last stage, where the trust-region search starts, and the filter size whose noise
    has sd one."""

    stage: Stage
    surface_fit: SurfaceFit
    unit: int


def from_cloud(likelihood: FilterLikelihood, stage: Stage, unit: int | None = None) -> Start:
    points, size = (
        stage.cloud.points[np.isfinite(stage.cloud.log_weights)],
        stage.tuning["state_particles"],
    )
    if not unit or unit <= FEWEST_PARTICLES:
        # A guided filter may have far less noise than that, and then needs far less work.
        unit = likelihood.once(
            "size", lambda part: part.enough_particles(points, size, part.job.seed.rng(), fewest=1)
        )
    return Start(stage, _densest(likelihood.problem.space, stage), unit)


def _densest(space: Space, stage: Stage) -> SurfaceFit:
    """The cloud's mean and spread, or those of its densest part where it has several modes."""
    cloud, clones = stage.cloud, stage.tuning.get("clones", 1)
    mixture = fit_mixture(cloud.points, cloud.log_weights)
    whole = fit_mixture(cloud.points, cloud.log_weights, most_components=1).components[0]
    heights = mixture.log_density(np.array([whole.mean, *(one.mean for one in mixture.components)]))
    is_one_mode = heights[0] > heights.max() - 1 - space.dimension / 2
    part = whole if is_one_mode else mixture.components[int(heights[1:].argmax())]
    point = part.mean
    if not space.feasible(point[None])[0]:
        point = cloud.points[np.linalg.norm(part.whiten(cloud.points), axis=1).argmin()]
    real = ~space.is_discrete
    root = np.zeros((space.dimension, int(real.sum())))
    root[real] = math.sqrt(clones) * np.linalg.qr(part.root[real].T)[1].T
    return SurfaceFit(point, root, root)


def maximum(
    likelihood: FilterLikelihood,
    options: Limits,
    search: Callable[[FilterLikelihood], Start],
    polish: bool = True,
) -> Outcome:
    """Run a search, maximise from its cloud, and say what was found, also if a limit stops that."""
    space, job = likelihood.problem.space, likelihood.job
    if not space.dimension:
        return fixed_outcome(likelihood, options)
    allowance, stage, surface_fit, limit = job.allowance, None, None, None
    has_arrived = True
    job.allowance = max(allowance - _RESERVE, 0)
    try:
        found = search(likelihood)
        stage, surface_fit, unit = found.stage, found.surface_fit, found.unit
        if polish:
            surface_fit, has_arrived = trust_region_search(
                likelihood, surface_fit.point, surface_fit.root, unit
            )
    except Stopped as stopped:
        stage = stage or job.session.latest
        if stage is None or not np.isfinite(stage.cloud.log_weights).any():
            raise
        unit = stage.tuning["state_particles"]
        surface_fit = replace(
            surface_fit or _densest(space, stage), axes=np.empty((space.dimension, 0))
        )
        limit = str(stopped)
    finally:
        job.allowance = allowance
    job.allow_overtime()
    try:
        outcome = _at_point(likelihood, surface_fit, unit, is_brief=limit is not None)
    except _Impossible:
        if not limit:
            raise
        # The middle of a cloud that was stopped early is no verdict on the model.
        raise Stopped(limit) from None
    if limit:
        outcome.stop_short(limit)
    elif not has_arrived:
        outcome.status = "limit"
        outcome.notices.insert(0, Notice("limit", _STILL_IMPROVING))
    else:
        estimates = outcome.summary["optimum"]["parameters"]
        outcome.add(
            inference_findings(likelihood.problem, estimates, _uncertainty(space, surface_fit))
        )
    outcome.notices += InitialSampler(space).notices
    cloud = stage.cloud
    outcome.arrays["particles"] = particle_arrays(
        space, cloud.points, cloud.weights, cloud.terms["value"] / stage.tuning.get("clones", 1)
    )
    outcome.tables["history"] = history_table([stage])
    light = replace(stage, cloud=replace(cloud, extras={}), history=())
    outcome.state = {
        "names": space.names,
        "cloud": light,
        "point": surface_fit.point,
        "root": surface_fit.root,
    }
    return outcome


_STILL_IMPROVING = (
    "The log-likelihood was still rising, or too rough to fit, when the search ended, so this may "
    "not be the maximum. It may have none: bound the parameters, or use `sample`."
)


def fixed_outcome(likelihood: FilterLikelihood, options: Limits) -> Outcome:
    """With no free parameter: the likelihood, which is also the evidence, and the states."""
    space = likelihood.problem.space
    point = only_point(space)
    unit = likelihood.once(
        "size", lambda part: part.enough_particles(point, FEWEST_PARTICLES, part.job.seed.rng())
    )
    size = options.model_dump(exclude_defaults=True).get("state_particles")
    outcome = _at_point(likelihood, SurfaceFit(point[0], point[:0], point[:0]), unit, size=size)
    outcome.notices.append(ALL_FIXED)
    value = np.array([outcome.summary["optimum"]["value"]])
    outcome.arrays["particles"] = particle_arrays(space, point, np.ones(1), value)
    return outcome


def fixed_posterior(likelihood: FilterLikelihood, options: Limits) -> Outcome:
    outcome = fixed_outcome(likelihood, options)
    optimum = outcome.summary["optimum"]
    outcome.summary["log_evidence"] = {key: optimum[key] for key in ("value", "mc_error")}
    return outcome


def _at_point(
    likelihood: FilterLikelihood,
    surface_fit: SurfaceFit,
    unit: int,
    is_brief: bool = False,
    size: int | None = None,
) -> Outcome:
    """From filters of `size` particles if that is given, and else from a few large ones."""
    problem, job = likelihood.problem, likelihood.job
    work = (
        _PRECISE_WORK * likelihood.effort(unit, surface_fit.point[None]) / (10 if is_brief else 1)
    )
    particles = size_for(work, unit, _PRECISE_FILTERS)
    count = _PRECISE_FILTERS
    if size:
        wanted = min(unit * work / size, _MOST_FILTERS, job.remaining)
        particles, count = size, max(count, int(wanted))
    points = np.tile(surface_fit.point, (count, 1))
    values = likelihood.once(
        "evaluation", lambda part: part.estimates(points, particles, part.job.seed.rng())
    )
    parameters = problem.space.describe(surface_fit.point)
    if np.isfinite(values).sum() < 2:
        raise _Impossible(
            f"The likelihood is zero or NaN at {spelled(parameters)}, even with {particles:,} "
            "state particles: some observation is impossible there, or the model is undefined."
        )
    estimate = log_mean(values.tolist())
    optimum = {"value": estimate.value, "mc_error": estimate.error, "parameters": parameters}
    outcome = Outcome(
        summary={
            "optimum": optimum | {"goal": problem.goal, "of": problem.label},
            "mc_df": len(values) - 1,
            "aic": 2 * (problem.space.dimension - estimate.value),
            "free_parameters": problem.space.dimension,
        },
        tables={
            "estimates": {"parameter": list(parameters), "estimate": list(parameters.values())}
        },
        documents={"evt": {"applies": False, "reason": _NO_EXTREMES}},
    )
    draws = _plausible(problem.space, surface_fit, job.seed.child("draws").rng())
    add_states(outcome, likelihood, draws, size or max(unit, FEWEST_PARTICLES))
    return outcome


_NO_EXTREMES = "The likelihood is noisy, so its highest draws say nothing of its peak."


def _plausible(space: Space, surface_fit: SurfaceFit, rng: Generator) -> Floats:
    """Feasible draws from the estimate's normal approximation."""
    normals = rng.standard_normal((_PARAMETER_DRAWS, surface_fit.axes.shape[1]))
    points = surface_fit.point + normals @ surface_fit.axes.T
    for at, flag in surface_fit.flags:
        if flag == "on_bound" and not space.is_constrained:
            points[:, at] = surface_fit.point[at]
    return np.vstack([surface_fit.point, points[space.feasible(points)]])


def _uncertainty(space: Space, surface_fit: SurfaceFit) -> Uncertainty:
    """The peak's axes, carried into the user's units."""
    ends = central(space.numbers, surface_fit.point, DELTA_STEP * surface_fit.axes.T)
    covariance = ends.T @ ends / (2 * DELTA_STEP) ** 2
    flags = {space.names[at]: cast(Flag, flag) for at, flag in surface_fit.flags}
    lacking = np.isin(space.labels, list(flags)) | ~(np.diag(covariance) > 0)
    return Uncertainty(
        space.labels, np.where(lacking[:, None] | lacking, np.nan, covariance), flags
    )
