"""The summary of a posterior, whichever method drew it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smcrun.analysis.derived import derived_labels, derived_values
from smcrun.analysis.modes import mode_labels
from smcrun.analysis.monte_carlo_errors import (
    PERCENTS,
    Moments,
    log_mean,
    quantiles,
    standard_error,
)
from smcrun.execution.job import Job
from smcrun.methods.common.outcome import Outcome, history_table, particle_arrays, rows_as_columns
from smcrun.parameters.priors import Prior, ProductSampler
from smcrun.parameters.space import Space
from smcrun.problems.common.base import Findings
from smcrun.smc.cloud import Cloud, Stage
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import Notice, first_few

# Groups disagree when their means, or their log evidences, are further apart than this.
_MOST_BETWEEN = 0.03
_MOST_EVIDENCE_SD = 1.0
_MOST_LEVELS = 30


@dataclass(frozen=True)
class PriorMass:
    """`value` is the logarithm; where it is None, `reason` says why. `draws` are in coordinates."""

    value: float | None = None
    error: float = 0.0
    draws: Floats | None = None
    reason: str = ""


def posterior_outcome(
    prior: Prior,
    job: Job,
    groups: Sequence[Stage],
    mass: PriorMass,
    has_evidence: bool = True,
    labels: Sequence[Array] | None = None,
) -> Outcome:
    """From the final stages of two or more independent groups, whose clouds may be weighted.

    A stage's `log_evidence` is for the prior's density as it stands, and is normalised here.
    `has_evidence` is false for a method that gives none; `mass` is what `prior_mass` returns.
    `labels` has the mode of each group's draws, if the method has told them apart.
    """
    space, clouds = prior.space, [one.cloud for one in groups]
    outcome = Outcome(state={"groups": list(groups)})
    derived, undefined = _derived(space, clouds)
    outcome.add(_marginals(space, clouds, derived))
    outcome.notices += undefined
    labels = labels or mode_labels(prior, clouds, job.seed.child("modes").rng())
    outcome.add(_modes(prior, clouds, labels))
    job.allow_overtime()
    outcome.add(_prior_draws(prior, mass, job))
    table: dict[str, Any] = {"group": range(1, len(groups) + 1)}
    table["particles"] = [len(cloud) for cloud in clouds]
    if has_evidence and mass.value is not None:
        logs = table["log_evidence"] = [one.log_evidence - mass.value for one in groups]
        outcome.add(_evidence(logs, mass.error))
    elif has_evidence:
        outcome.notices.append(Notice("improper_prior", mass.reason))
    outcome.summary["mc_df"] = len(groups) - 1
    outcome.tables["groups"] = {heading: list(column) for heading, column in table.items()}
    outcome.tables["history"] = history_table(groups)
    outcome.arrays["particles"] = particle_arrays(
        space,
        np.concatenate([cloud.points for cloud in clouds]),
        np.concatenate([cloud.weights for cloud in clouds]) / len(clouds),
        np.concatenate([cloud.terms["value"] for cloud in clouds]),
        np.repeat(np.arange(1, len(clouds) + 1), table["particles"]),
    )
    if derived:
        outcome.arrays["particles"] |= {
            "derived_names": np.array(list(derived)),
            "derived": np.column_stack([np.concatenate(one) for one in derived.values()]),
        }
    return outcome


def _derived(space: Space, clouds: list[Cloud]) -> tuple[dict[str, list[Floats]], list[Notice]]:
    """By label, each group's draws of the derived quantities that are always finite."""
    if not space.derived:
        return {}, []
    groups = [derived_values(space, space.values(cloud.points)) for cloud in clouds]
    found, undefined = {}, []
    for column, label in enumerate(derived_labels(space)):
        draws = [group[:, column] for group in groups]
        is_finite = list(map(np.isfinite, draws))
        pairs = list(zip(draws, is_finite, clouds, strict=True))
        if any(cloud.weights[~finite].any() for _, finite, cloud in pairs):
            undefined.append(label)
        else:
            # A draw of no weight may lie anywhere.
            found[label] = [np.where(finite, x, x[finite][0]) for x, finite, _ in pairs]
    if not undefined:
        return found, []
    message = (
        f"There is no posterior for {first_few(undefined)}, since some draws give no finite number."
    )
    return found, [Notice("undefined_derived", message)]


def _prior_draws(prior: Prior, mass: PriorMass, job: Job) -> Findings:
    """For a report to set beside the posterior: of every element whose own prior is proper."""
    space, draws = prior.space, mass.draws
    is_shown = np.full(len(space.labels), draws is not None)
    if draws is None:
        draws = ProductSampler(space, use_init=False).draw(job.seed.child("draws").rng(), 2000)
        tied = {*prior.flat, *space.constrained_names, *getattr(prior.function, "names", ())}
        for one, span in zip(space.parameters, space.spans, strict=True):
            is_shown[span] = one.name not in tied and not (one.prior and one.prior.names)
    arrays = {
        "names": np.array(space.labels)[is_shown],
        "points": space.numbers(draws)[:, is_shown],
    }
    return Findings(arrays={"prior": arrays} if is_shown.any() else {})


def _modes(prior: Prior, clouds: list[Cloud], labels: Sequence[Array]) -> Findings:
    count = 1 + max(int(group.max()) for group in labels)
    if count < 2:
        return Findings()
    members = np.array(
        [
            np.bincount(at + 1, one.weights, count + 1)[1:]
            for at, one in zip(labels, clouds, strict=True)
        ]
    )
    points = np.concatenate([one.points for one in clouds])
    weights, pooled = np.concatenate([one.weights for one in clouds]), np.concatenate(labels)
    modes: list[dict[str, Any]] = []
    for mode, error in enumerate(standard_error(members.astype(float)).tolist()):
        centre = np.average(points[pooled == mode], axis=0, weights=weights[pooled == mode])
        modes.append(
            {
                "probability": float(members[:, mode].mean()),
                "mc_error": error,
                "found_by": int(np.count_nonzero(members[:, mode])),
                "centre": prior.space.describe(centre),
            }
        )
    rows = [
        {"mode": number, **{key: one[key] for key in ("probability", "mc_error", "found_by")}}
        | {f"centre of {label}": value for label, value in one["centre"].items()}
        for number, one in enumerate(modes, start=1)
    ]
    return Findings({"modes": modes}, tables={"modes": rows_as_columns(rows)})


def _evidence(logs: list[float], prior_error: float) -> Findings:
    estimate = log_mean(logs)
    error = math.hypot(estimate.error, prior_error)
    findings = Findings({"log_evidence": {"value": estimate.value, "mc_error": error}})
    if (sd := float(np.std(logs, ddof=1))) > _MOST_EVIDENCE_SD:
        message = (
            f"The groups' log evidences differ widely (sd {sd:.2g}), so the estimate is probably "
            "too low, and its error too small. Raise method.particles."
        )
        findings.notices.append(Notice("evidence_unreliable", message))
    return findings


def _marginals(space: Space, clouds: list[Cloud], derived: dict[str, list[Floats]]) -> Findings:
    weights = [cloud.weights for cloud in clouds]
    draws = [space.numbers(cloud.points) for cloud in clouds]
    posterior: dict[str, dict[str, Any]] = {}
    rows, shares, disputed = [], [], []
    # Small groups differ by chance alone.
    allowed = max(_MOST_BETWEEN, 5 * float(np.mean([w @ w for w in weights])))
    for one, span in zip(space.parameters, space.spans, strict=True):
        for label, column in zip(one.labels, range(span.start, span.stop), strict=True):
            numbers = [group[:, column] for group in draws]
            entry = posterior[label] = {}
            if one.is_discrete:
                entry |= _probabilities(numbers, weights, one.choices)
                shares += [
                    {"parameter": label, "value": level, **share}
                    for level, share in entry.get("probabilities", {}).items()
                ]
            is_text = one.choices is not None and one.choices.dtype.kind not in "if"
            if one.choices is not None and not is_text:
                numbers = [one.choices[group.astype(int)].astype(float) for group in numbers]
            moments = Moments.of([group[:, None] for group in numbers], weights)
            if moments.between[0] > allowed:
                disputed.append(label)
            if not is_text:
                posterior[label] = _figures(moments, numbers, weights) | entry
                rows.append(_row(label, posterior[label]))
    for label, numbers in derived.items():
        moments = Moments.of([group[:, None] for group in numbers], weights)
        posterior[label] = _figures(moments, numbers, weights)
        rows.append(_row(label, posterior[label]))
    tables = {"estimates": rows_as_columns(rows), "probabilities": rows_as_columns(shares)}
    return Findings({"posterior": posterior}, _disagreement(disputed) + _tails(posterior), tables)


def _figures(moments: Moments, numbers: list[Floats], weights: list[Floats]) -> dict[str, Any]:
    pooled = quantiles(np.concatenate(numbers), np.concatenate(weights))
    errors = standard_error(np.array(list(map(quantiles, numbers, weights))))
    relative = float(moments.relative_error[0])
    return {
        "mean": float(moments.mean[0]),
        "sd": float(moments.sd[0]),
        "mc_error": float(moments.mean_error[0]),
        "sd_mc_error": float(moments.sd_error[0]),
        **({"ess": round(relative**-2)} if relative > 1e-100 else {}),
        "quantiles": {
            f"{percent:g}%": {"value": value, "mc_error": error}
            for percent, value, error in zip(
                PERCENTS, pooled.tolist(), errors.tolist(), strict=True
            )
        },
    }


def _row(label: str, entry: dict[str, Any]) -> dict[str, Any]:
    row = {"parameter": label} | {
        key: entry.get(key) for key in ("mean", "mc_error", "sd", "sd_mc_error", "ess")
    }
    for percent, one in entry["quantiles"].items():
        row |= {f"q{percent[:-1]}": one["value"], f"q{percent[:-1]}_mc_error": one["mc_error"]}
    return row


def _probabilities(
    numbers: list[Floats], weights: list[Floats], choices: Array | None
) -> dict[str, Any]:
    """Of every choice, or of every whole number drawn if those are few."""
    levels = np.unique(np.concatenate(numbers)) if choices is None else np.arange(len(choices))
    if choices is None and len(levels) > _MOST_LEVELS:
        return {}
    shares: Array = np.array(
        [
            np.bincount(np.searchsorted(levels, group), w, len(levels))
            for group, w in zip(numbers, weights, strict=True)
        ]
    )
    names = (levels.astype(int) if choices is None else choices).tolist()
    rows = zip(names, shares.mean(axis=0).tolist(), standard_error(shares).tolist(), strict=True)
    return {
        "probabilities": {
            str(name): {"probability": share, "mc_error": error} for name, share, error in rows
        }
    }


def _disagreement(labels: list[str]) -> list[Notice]:
    if not labels:
        return []
    message = (
        f"The independent groups disagree about {first_few(labels)}. They may have found "
        "different modes, or mixed slowly, and the Monte Carlo errors may be too small. Raise "
        "method.particles."
    )
    return [Notice("groups_disagree", message)]


def _tails(posterior: dict[str, dict[str, Any]]) -> list[Notice]:
    """An sd far beyond the quartiles that the groups cannot agree on rests on a few draws."""

    def is_heavy(entry: dict[str, Any]) -> bool:
        width = entry["quantiles"]["75%"]["value"] - entry["quantiles"]["25%"]["value"]
        return bool(0 < 4 * width < entry["sd"] < 6 * entry["sd_mc_error"])

    if not (labels := [label for label, one in posterior.items() if "sd" in one and is_heavy(one)]):
        return []
    message = (
        f"The tails of {first_few(labels)} are so heavy that a mean and an sd may not exist. "
        "Go by the quantiles."
    )
    return [Notice("heavy_tails", message)]
