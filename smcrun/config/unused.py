"""The keys that a config sets and its run has no use for, each with the reason.

This is decided from the config and the problem, and not by watching what a run reads, so that
`check`, a resumed run and any number of workers all say the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from pydantic import BaseModel

from smcrun.config.source import dotted
from smcrun.config.spec import Spec
from smcrun.methods.combinatorial import routing
from smcrun.methods.common.options import Limits
from smcrun.problems.common.base import Problem
from smcrun.support.errors import Key, Notice, first_few

_TYPED_SUFFIXES = {".parquet", ".feather", ".dta", ".sas7bdat", ".xpt", ".json", ".jsonl"}

_OF_INFERENCE = ("hypotheses", "intervals", "problem.errors", "problem.errors_by")


@dataclass(frozen=True)
class Idle:
    """Keys that have no effect in this run, as patterns such as `method.*`, but for `spared`.

    `reason` ends the sentence "KEY is not used, because ...".
    """

    keys: tuple[str, ...]
    reason: str
    spared: tuple[str, ...] = ()

    def covers(self, key: Key) -> bool:
        is_limit = key[0] == "method" and key[-1] in Limits.model_fields
        return (
            not is_limit
            and key[-1] not in self.spared
            and any(_matches(key, pattern) for pattern in self.keys)
        )


def _matches(key: Key, pattern: str) -> bool:
    name = dotted(key)
    return name == pattern or ("*" in pattern and fnmatchcase(name, pattern))


def unused_keys(spec: Spec, problem: Problem, action: str | None = None) -> list[Notice]:
    """A notice for each reason. `action` is `replicate`, `refine` or `update`, if one is run."""
    left, notices = list(_keys_set(spec)), []
    if action in ("refine", "update"):
        # The rest is the earlier run's config, and has served there.
        left = [key for key in left if spec.source.locate(key).startswith("--set")]
    rules = (_by_command, _by_parameters, _by_method, _by_kind, _by_data)
    for idle in (one for rule in rules for one in rule(spec, problem, action) if left):
        if found := [key for key in left if idle.covers(key)]:
            left = [key for key in left if key not in found]
            names, verb = first_few(map(dotted, found)), "are" if found[1:] else "is"
            notices.append(Notice("unused_key", f"{names} {verb} not used, because {idle.reason}."))
    return notices


def _keys_set(spec: Spec) -> Iterator[Key]:
    """Those that differ from their defaults, since a run's own config.yaml spells out all."""
    sections = spec.sections
    parts: dict[Key, BaseModel | None] = {
        (): sections,
        ("problem",): spec.problem,
        **{("parameters", name): one for name, one in (sections.parameters or {}).items()},
        ("data",): sections.data,
        ("method",): spec.method,
    }
    for place, part in parts.items():
        for name, field in type(part).model_fields.items() if part else ():
            value, default = getattr(part, name), field.get_default(call_default_factory=True)
            is_blank = value is None or value == [] or (value is False and default is None)
            if value != default and not is_blank and (name, value) != ("prior", "flat"):
                yield (*place, name)


def _by_command(spec: Spec, problem: Problem, action: str | None) -> Iterator[Idle]:
    if action == "refine":
        kept = ("ess", "resampling", "acceptance", "factor")
        yield Idle(
            ("method.*",),
            "`refine` goes on from the stored cloud, by --clone and --duplicate",
            kept if spec.method_entry.family == "general" else (),
        )
    if action == "update":
        yield Idle(("method.groups", "method.chains"), "`update` goes on with the stored groups")
    if action == "replicate":
        yield Idle(_OF_INFERENCE, "`replicate` reports only the scatter of the answers")
    if spec.command == "sample":
        yield Idle((*_OF_INFERENCE, "posterior_mode"), "only `optimize` has a use for that")
        yield Idle(("method.tolerance",), "`sample` ends at the posterior, not at a tolerance")
        yield Idle(tuple(_starts_beside_a_prior(problem)), "`sample` starts from the prior")
    elif not spec.sections.posterior_mode:
        is_general = spec.method_entry.family == "general"
        yield Idle(
            ("prior", "problem.prior", *_priors_beside_a_start(problem)),
            "`optimize` leaves priors out of its objective; at most they say where the search "
            "starts. Use `sample`" + (", or set posterior_mode to true" if is_general else ""),
        )


def _priors_beside_a_start(problem: Problem) -> list[str]:
    """Where nothing else says where to look for a parameter, that is its prior's use."""
    return [
        f"parameters.{one.name}.prior"
        for one in (problem.objective.space.parameters if problem.objective else ())
        if one.free.any()
        and (one.init or one.start is not None or np.isfinite(one.high - one.low).all())
    ]


def _starts_beside_a_prior(problem: Problem) -> list[str]:
    return [
        f"parameters.{one.name}.init"
        for one in (problem.objective.space.parameters if problem.objective else ())
        if one.start is not None and (one.prior or np.isfinite(one.high - one.low).all())
    ]


def _by_parameters(spec: Spec, problem: Problem, action: str | None) -> Iterator[Idle]:
    objective = problem.objective
    if not (objective and objective.space.equations):
        yield Idle(("equality_tolerance",), "no constraint is an equation")
    if objective is None:
        return
    space = objective.space
    fixed = [one.name for one in space.parameters if not one.free.any()]
    keys = [f"parameters.{name}.{key}" for name in fixed for key in ("init", "prior", "scale")]
    yield Idle(tuple(keys), "a fixed parameter keeps its value")
    if not space.dimension:
        yield Idle(
            ("method.*",), "no parameter is free, so nothing is searched", ("state_particles",)
        )
    elif (spec.command, spec.method_entry.kind) == ("optimize", "auto") and objective.peak:
        yield Idle(
            ("method.particles", "method.polish", "parameters.*.init"),
            "this problem is concave, and method auto solves it with no search",
        )


def _by_method(spec: Spec, problem: Problem, action: str | None) -> Iterator[Idle]:
    method: Any = spec.method
    is_optimum = spec.command == "optimize"
    if spec.method_entry.spares_data:
        yield Idle(_OF_INFERENCE, f"method {spec.method_entry.kind} gives no standard errors")
    match spec.method_entry.family, spec.method_entry.kind:
        case "general", "auto" if is_optimum and problem.objective and problem.objective.is_noisy:
            yield Idle(
                ("method.polish", "method.duplicate"),
                "a noisy objective gets neither a polish nor a last cloud",
            )
        case "general", "auto" if is_optimum and routing.applies(problem):
            yield Idle(
                ("method.duplicate",), "a search among subsets or orderings has no last cloud"
            )
        case "general", "cloning" if method.rounds:
            yield Idle(("method.stop", "method.tolerance"), "method.rounds says when to stop")
        case "general", "cloning" if method.stop == "paper":
            yield Idle(("method.tolerance",), "`stop: paper` has tolerances of its own")
        case "general", "mcmc" if not method.duplicate:
            yield Idle(("method.moves",), "those moves follow method.duplicate, which is not set")
        case "general", "sabl" if is_optimum:
            yield Idle(("method.move",), "only `sample` has Hamiltonian moves")
        case "general", "sampler":
            yield from _by_sampler(method, is_optimum)
        case "states", "auto" if is_optimum:
            yield Idle(
                ("method.particles", "method.groups", "method.duplicate"),
                "`optimize` starts from a pilot that sizes itself; method smc2 has a cloud",
            )
        case "states", "cloning" if method.clones == 1:
            yield Idle(("method.enlarge_below",), "one clone takes no further round")
        case "states", _ if is_optimum:
            yield Idle(("method.groups",), "`optimize` starts from a single group")


def _by_sampler(method: Any, is_optimum: bool) -> Iterator[Idle]:
    if is_optimum:
        yield Idle(("method.groups",), "`optimize` runs a single sampler")
    if method.power:
        yield Idle(("method.tolerance", "method.ess"), "method.power and iterations set the powers")
    if method.forward in ("metropolis", "walk") and method.backward in (None, "optimal", "same"):
        yield Idle(("method.file",), "neither method.forward nor method.backward names a class")
    if method.duplicate:
        return
    if method.forward != "metropolis" or method.step or method.update == "in_turn":
        yield Idle(("method.acceptance",), "this kernel moves once in each iteration")
    if method.selection == "none":
        yield Idle(("method.resampling",), "`selection: none` never resamples")


def _by_kind(spec: Spec, problem: Problem, action: str | None) -> Iterator[Idle]:
    options: Any = spec.problem
    if spec.kind in ("curve", "python") and options.loss in (None, "linear"):
        yield Idle(("problem.loss_scale",), "problem.loss names no robust loss")
    if spec.command == "optimize" and not spec.sections.posterior_mode:
        yield Idle(("problem.fixed_noise",), "`optimize` takes the noise from the residuals")
    if spec.kind in ("model", "likelihood") and problem.objective:
        marginal = problem.objective.marginal
        if not marginal or (options.nodes != 1 and marginal.rough is problem.objective):
            yield Idle(("problem.nodes",), "this run has no random effects that need quadrature")
    match spec.kind:
        case "zero-norm" if options.size != "cv":
            yield Idle(
                ("problem.folds", "problem.max_size"), "a given size needs no cross-validation"
            )
        case "python":
            if not _follows_gradient(spec):
                yield Idle(
                    ("problem.gradient",),
                    "only Hamiltonian moves use it, and local searches of the function itself",
                )
            if not options.vectorized:
                yield Idle(("problem.batch",), "a function that is not vectorized takes one point")
            yield Idle(("data.missing",), "your function gets every row, with NaN for empty cells")
        case "step-function" if not spec.sections.data:
            columns = ("firm", "date", "probability", "default")
            yield Idle(tuple(f"problem.{one}" for one in columns), "the panel is simulated")
        case "model" | "likelihood" if not options.has_states:
            yield Idle(("problem.forecast", "problem.filter"), "the model has no hidden states")
    if getattr(options, "forecast", 0) and not getattr(problem, "forecast", 1):
        yield Idle(
            ("problem.forecast",),
            "with covariates, the forecast covers the last rows that have no response",
        )


def _follows_gradient(spec: Spec) -> bool:
    if spec.command == "sample":
        return getattr(spec.method, "move", "") not in ("", "metropolis")
    is_polished = spec.is_default_search or spec.sections.intervals == "profile"
    return is_polished and not spec.sections.posterior_mode


def _by_data(spec: Spec, problem: Problem, action: str | None) -> Iterator[Idle]:
    table, data = problem.table, spec.sections.data
    if not (table and data):
        return
    if table.delimiter:
        yield Idle(("data.sheet",), f"{table.source} is a text file")
    elif not {".json", ".jsonl"}.intersection(data.path.suffixes):
        yield Idle(("data.encoding", "data.delimiter"), f"{table.source} is no text file")
    if _TYPED_SUFFIXES.intersection(map(str.lower, data.path.suffixes)) and not table.delimiter:
        yield Idle(
            ("data.sheet", "data.header", "data.columns", "data.skip"),
            f"{table.source} has its own names for columns, and neither lines nor sheets",
        )
    is_dated = spec.kind == "step-function" or any(
        note.code == "numbers_as_dates" for note in table.notes
    )
    if data.date_format and not is_dated and "date" not in map(table.kind, table.columns):
        yield Idle(("data.date_format",), "no column that the problem uses was read as dates")
