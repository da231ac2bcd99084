"""A whole config, validated for one command."""

import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from smcrun.config.sections import Sections
from smcrun.config.source import Source
from smcrun.config.validation import validated
from smcrun.data.mentions import Mentions
from smcrun.methods.combinatorial.routing import prepared
from smcrun.methods.common.inference import requests
from smcrun.methods.common.options import Limits
from smcrun.methods.registry import METHODS, Method, methods_for
from smcrun.parameters.options import ParameterOptions
from smcrun.problems.common.base import Objective, Problem
from smcrun.problems.common.posterior_mode import PosteriorMode
from smcrun.problems.common.prior_function import UserPrior
from smcrun.problems.common.setting import Setting
from smcrun.problems.registry import PROBLEMS
from smcrun.support.errors import InputError, nearest
from smcrun.support.options import Options

if TYPE_CHECKING:
    from smcrun.data.table import Table


@dataclass(frozen=True)
class Spec:
    source: Source
    command: str
    sections: Sections
    kind: str
    problem: Options
    method_entry: Method
    method: Limits
    seed: int

    @classmethod
    def of(cls, source: Source, command: str | None = None) -> "Spec":
        """With no command, for `sample` if the config needs that, and otherwise `optimize`."""
        with source.located():
            sections = validated(Sections, source.content, (), source.folder)
            if sections.data and source.frame is not None:
                sections = sections.model_copy(update={"data": sections.data.holding(source.frame)})
            problem, method = dict(sections.problem), dict(sections.method or {})
            kind = _problem_kind(problem)
            model = PROBLEMS[kind].load().ProblemOptions
            options = validated(model, problem, ("problem",), source.folder)
            method_kind = str(method.pop("kind", "auto"))
            command = command or _likely_command(sections, options, kind, method_kind)
            method_entry = _method_entry(kind, options, method_kind, set(method), command)
            limits = validated(
                method_entry.load().MethodOptions, method, ("method",), source.folder
            )
        seed = secrets.randbits(31) if sections.seed is None else sections.seed
        return cls(source, command, sections, kind, options, method_entry, limits, seed)

    @property
    def filter(self) -> Literal["auto", "kalman", "particle"]:
        """The one that is asked for, should the problem have hidden states."""
        if self.method_entry.family != "states":
            return "kalman"
        may_be_exact = "general" in _families(self.kind, self.problem)
        return "auto" if may_be_exact and self._as_general() else "particle"

    def _as_general(self) -> "Spec | None":
        """With the method `auto` of an exact likelihood, if that takes all the settings."""
        if self.method_entry.kind == "auto":
            entry = methods_for("general", self.command)["auto"]
            asked = self.method.model_dump(exclude_defaults=True)
            with suppress(InputError):
                method = validated(entry.load().MethodOptions, asked, ("method",), Path())
                return replace(self, method_entry=entry, method=method)
        return None

    def suited_to(self, problem: Problem) -> "Spec":
        """Only the built problem shows whether a Kalman filter serves, and so which `auto` does."""
        is_exact = problem.objective and problem.objective.exact_states
        return (is_exact and self.method_entry.family == "states" and self._as_general()) or self

    def build(self, table: "Table | None" = None) -> Problem:
        """Read the data and load the user's code. `table` stands in for the data file."""
        sections = self.sections
        setting = Setting(
            {name: one or ParameterOptions() for name, one in (sections.parameters or {}).items()},
            sections.constraints or [],
            sections.data,
            sections.equality_tolerance,
            table,
            self.kind,
            self.command == "optimize" and not sections.posterior_mode,
            self.command == "sample",
            self.mentions,
            self.filter,
        )
        with self.source.located():
            problem = PROBLEMS[self.kind].load().build(self.problem, setting)
            if sections.data and setting.loaded is None:
                raise InputError(f"a problem of kind {self.kind} takes no data.", ("data",))
            if sections.prior:
                if not (objective := problem.objective):
                    raise InputError(f"a problem of kind {self.kind} takes no prior.", ("prior",))
                names = [one.name for one in objective.space.parameters]
                objective.prior_function = UserPrior(sections.prior, names)
                problem.files += (sections.prior.file,) if sections.prior.file else ()
            if sections.posterior_mode and self.command == "optimize":
                if (
                    not problem.objective
                    or self.suited_to(problem).method_entry.family != "general"
                ):
                    how = " with a particle filter" * (self.method_entry.family == "states")
                    cause = (
                        f"a problem of kind {self.kind} has no search for it{how}. Use `sample`."
                    )
                    raise InputError(cause, ("posterior_mode",))
                problem = PosteriorMode(problem.objective)
            if problem.objective is problem:
                problem = prepared(problem.objective, self.method, self.is_default_search)
            self._ask(problem.objective)
        return problem

    @property
    def is_default_search(self) -> bool:
        return (self.command, self.method_entry.kind) == ("optimize", "auto")

    @property
    def mentions(self) -> Mentions:
        """Wherever the config, or the code that it names, may name a column or a label."""
        sections = self.sections
        texts = [*_texts(self.problem.model_dump(exclude_unset=True))]
        texts += [one.by for one in (sections.parameters or {}).values() if one and one.by]
        texts += [*sections.data.text, *sections.data.keep_case] if sections.data else []
        return Mentions.of(texts, sections.parameters or ())

    def _ask(self, problem: Objective | None) -> None:
        """Pass on what the config wants to be said of the estimates."""
        sections = self.sections
        if sections.derived:
            requests.set_derived(problem, sections.derived)
        if sections.hypotheses:
            requests.set_hypotheses(problem, sections.hypotheses)
        if self.command != "optimize":
            return
        if sections.intervals == "profile":
            requests.set_profiles(problem)
        errors, column = (getattr(self.problem, key, None) for key in ("errors", "errors_by"))
        if column and errors == "model":
            raise InputError("errors by cluster are `robust`.", ("problem", "errors"))
        if column or errors == "robust":
            requests.set_robust_errors(problem, column)

    def resolved(self) -> dict[str, Any]:
        """The config with its defaults and seed filled in, and paths that work from anywhere."""
        content = self.sections.model_dump(exclude_none=True)
        content["problem"] = {"kind": self.kind, **self.problem.model_dump(exclude_none=True)}
        content["method"] = {
            "kind": self.method_entry.kind,
            **self.method.model_dump(exclude_none=True),
        }
        content["seed"] = self.seed
        # A default written here would override a built-in problem's own setting.
        if parameters := self.sections.parameters:
            content["parameters"] = {
                name: one.model_dump(exclude_unset=True) if one else {}
                for name, one in parameters.items()
            }
        return _as_written(content)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Path) and value.suffix == ".py":
        with suppress(OSError):
            yield value.read_text("utf-8", errors="replace")
    elif isinstance(value, dict | list | tuple):
        for one in value.values() if isinstance(value, dict) else value:
            yield from _texts(one)


def _as_written(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_written(one) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return [_as_written(one) for one in value]
    return str(value) if isinstance(value, Path | str) else value


def _problem_kind(problem: dict[str, Any]) -> str:
    """Takes `kind` out of the section."""
    if "kind" not in problem and "model" in problem and "file" not in problem:
        return "curve" if "response" in problem else "model"
    if "kind" not in problem:
        raise InputError(f"this key is required.{nearest('', PROBLEMS)}", ("problem", "kind"))
    kind = str(problem.pop("kind"))
    if kind not in PROBLEMS:
        raise InputError(
            f"there is no problem '{kind}'.{nearest(kind, PROBLEMS)}", ("problem", "kind")
        )
    return kind


def _families(kind: str, problem: Options) -> tuple[str, ...]:
    """Whose methods may apply. The general ones need the exact likelihood of a Kalman filter."""
    if not getattr(problem, "has_states", False):
        return (PROBLEMS[kind].family,)
    choices = {"particle": ("states",), "kalman": ("general",)}
    return choices.get(getattr(problem, "filter", ""), ("states", "general"))


def _takes(method: Method, keys: set[str]) -> bool:
    return keys <= set(method.load().MethodOptions.model_fields)


def _likely_command(sections: Sections, problem: Options, kind: str, method: str) -> str:
    has_prior = (
        "prior" in sections.problem
        or getattr(problem, "has_priors", False)
        or bool(sections.prior)
        or any(one and one.prior for one in (sections.parameters or {}).values())
    )
    order = (
        ("sample", "optimize")
        if has_prior and not sections.posterior_mode
        else ("optimize", "sample")
    )
    keys = set(sections.method or {}) - {"kind"}
    able = [
        (one, method_entry)
        for one in order
        for family in _families(kind, problem)
        if (method_entry := methods_for(family, one).get(method))
    ]
    fitting = [one for one, method_entry in able if _takes(method_entry, keys)]
    return [*fitting, *(one for one, _ in able), "optimize"][0]


def _method_entry(kind: str, problem: Options, method: str, keys: set[str], command: str) -> Method:
    tables = [methods_for(family, command) for family in _families(kind, problem)]
    if named := [table[method] for table in tables if method in table]:
        return next((one for one in named if _takes(one, keys)), named[0])
    available = dict.fromkeys(name for table in tables for name in table)
    if not available:
        raise InputError(f"`{command}` does not apply to a {kind} problem.", ("problem", "kind"))
    known = dict.fromkeys(one.kind for one in METHODS)
    cause = (
        f"'{method}' cannot {command} a {kind} problem.{nearest('', available)}"
        if method in known
        else f"there is no method '{method}'.{nearest(method, available)}"
    )
    raise InputError(cause, ("method", "kind"))
