"""Whether a likelihood ratio between two stored runs has a chi-squared distribution."""

from typing import Any

import numpy as np

from smcrun.analysis.nesting import Nesting, nesting
from smcrun.config.spec import Spec
from smcrun.problems.common.base import Objective
from smcrun.problems.registry import PROBLEMS
from smcrun.results.stored import StoredRun

_FORMULAS = [name for name, kind in PROBLEMS.items() if kind.is_formula]
# Points beside the optimum at which nested models must agree.
_PROBES = 6


def restriction(
    large: StoredRun, small: StoredRun, is_asserted: bool
) -> tuple[dict[str, float], str | None]:
    """The values at which the small model holds the large one's parameters, and any obstacle."""
    found = None
    if large.summary["free_parameters"] > small.summary["free_parameters"]:
        are_formulas = all(run.summary["problem"] in _FORMULAS for run in (large, small))
        found = _by_evaluation(large, small) if are_formulas else _by_config(large, small)
    if found is None and not is_asserted:
        return {}, "neither model is evidently nested in the other. If one is, say so with --df"
    held = found.held if found else {}
    if found and found.without_effect:
        return held, f"{found.without_effect[0]} has no effect under the smaller model"
    flags = {**small.summary.get("flags", {}), **large.summary.get("flags", {})}
    bounded = [label for label, flag in flags.items() if flag == "on_bound"]
    if bounded := [*(found.on_bound if found else _held_at_bounds(large, small)), *bounded]:
        return held, f"{bounded[0]} is on a bound, where the chi-squared distribution is wrong"
    if "not_identified" in flags.values() and not is_asserted:
        return held, "a parameter is not identified. Give the degrees of freedom with --df"
    return held, None


def _by_evaluation(large: StoredRun, small: StoredRun) -> Nesting | None:
    wide, narrow = _problem(large), _problem(small)
    space, rng = narrow.space, np.random.default_rng(0)
    points = space.points(small.arrays("particles")["points"][:1])
    # Away from the optimum, two different models no longer agree by accident.
    probes = points * (1 + 0.01 * rng.standard_normal((_PROBES, space.dimension)))
    probes = np.vstack([points, probes[space.feasible(probes)]])
    with np.errstate(all="ignore"):
        return nesting(wide, narrow, space.numbers(probes), rng)


def _problem(run: StoredRun) -> Objective:
    source = run.source()
    source.content.pop("prior", None)
    problem = Spec.of(source, "optimize").build(run.data()).objective
    assert problem
    return problem


def _by_config(large: StoredRun, small: StoredRun) -> Nesting | None:
    """The same model and code, with more of its parameters fixed."""
    wide, narrow = large.source().content, small.source().content
    if any(wide.get(key) != narrow.get(key) for key in ("problem", "constraints")):
        return None
    if large.manifest["files"] != small.manifest["files"]:
        return None
    before, after = _fixed(wide), _fixed(narrow)
    if not before.items() <= after.items() or len(before) == len(after):
        return None
    held = {name: value for name, value in after.items() if name not in before}
    return Nesting(held, _held_at_bounds(large, small), [])


def _fixed(config: dict[str, Any]) -> dict[str, Any]:
    settings = config.get("parameters") or {}
    return {
        name: tuple(one["fixed"]) if isinstance(one["fixed"], list) else one["fixed"]
        for name, one in settings.items()
        if one and one.get("fixed") is not None
    }


def _held_at_bounds(large: StoredRun, small: StoredRun) -> list[str]:
    """Parameters that the small model fixes at a bound, or drops where the large one ends at 0."""
    narrow, found = small.source().content, []
    fixed, kept = _fixed(narrow), {label.split("[")[0] for label in _labels(small)}
    for name, one in (large.source().content.get("parameters") or {}).items():
        if not one or one.get("fixed") is not None or (name in kept and name not in fixed):
            continue
        ends = np.ravel(one.get("bounds") or ([0.0] if one.get("scale") == "log" else []))
        if one.get("choices") or np.isin(fixed.get(name, 0.0), ends).any():
            found.append(name)
    return found


def _labels(run: StoredRun) -> list[str]:
    return list(run.summary["optimum"]["parameters"])
