"""A first config for a user's own table, which `smcrun init KIND --data FILE` writes."""

import itertools
import json
import keyword
import re
import textwrap
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smcrun.data.cells import fold
from smcrun.data.table import Table
from smcrun.support.errors import InputError, first_few

_RESPONSE_NAMES = ("y", "response", "target", "outcome")
_PRICE_NAMES = ("adj close", "close", "price")
_MIGRATION = Path(__file__).parents[1] / "templates/step-function/sp_migration_1y_1981_2016.csv"
_ROW_NAME = re.compile(r"(.* )?(id|index)")
_MOST_LEVELS, _MOST_PREDICTORS, _ROWS_A_TERM = 20, 12, 3


@dataclass(frozen=True)
class _Column:
    """`sd` is None for text and dates."""

    name: str
    kind: str
    levels: int
    mean: float | None = None
    sd: float | None = None

    @property
    def formula(self) -> str:
        name = self.name
        is_plain = name.isidentifier() and unicodedata.normalize("NFKC", name) == name
        is_reserved = keyword.iskeyword(name) or fold(name) in ("pi", "inf")
        return name if is_plain and not is_reserved else f"col({name!r})"


class _Draft:
    """The columns that a first model can use, and the names that they leave free."""

    def __init__(self, table: Table, response: str | None) -> None:
        self.table, self._asked = table, response and table.resolve(response)
        self._taken = set(map(fold, table.columns))
        self.unreadable: list[str] = []
        described = (self._described(name) for name in table.columns)
        self.usable = [one for one in described if one]

    def _described(self, name: str) -> _Column | None:
        table, kind = self.table, self.table.kind(name)
        try:
            values = table.values(name)[~table.is_missing(name)]
        except InputError:
            if name == self._asked:
                raise
            self.unreadable.append(name)
            return None
        levels = len(set(values.tolist()))
        is_poor = 2 * len(values) < len(table) or bool(_ROW_NAME.fullmatch(fold(name)))
        if kind == "text":
            is_poor = is_poor or levels > min(_MOST_LEVELS, max(2, len(values) // _ROWS_A_TERM))
        if levels < 2 or (is_poor and name != self._asked):
            return None
        figures = (float(values.mean()), float(values.std())) if kind == "number" else ()
        return _Column(name, kind, levels, *figures)

    def response(
        self, what: str, suits: Callable[[_Column], bool], names: tuple[str, ...] = _RESPONSE_NAMES
    ) -> _Column:
        """The one asked for; or else one with a usual name, or the last that suits."""
        able = [one for one in self.usable if suits(one) and self._asked in (None, one.name)]
        if not able:
            subject = f"'{self._asked}' is not a" if self._asked else f"{self.table.source} has no"
            columns = first_few(self.table.columns, 12)
            raise InputError(f"{subject} column {what}. The columns are {columns}.")
        return next((x for name in names for x in able if fold(x.name) == name), able[-1])

    def number(self) -> _Column:
        return self.response("of varying numbers", lambda one: one.kind == "number")

    def predictors(self, response: _Column, most: int = _MOST_PREDICTORS) -> list[_Column]:
        """As many as the rows can support."""
        others = [one for one in self.usable if one != response and one.kind != "date"]
        terms = np.cumsum([one.levels - 1 if one.kind == "text" else 1 for one in others])
        room = max(1, len(self.table) // _ROWS_A_TERM)
        return [one for one, total in zip(others, terms, strict=True) if total <= room][:most]

    def abscissa(self, response: _Column) -> str:
        """A formula for the first other column of numbers, or else of dates."""
        for kind in ("number", "date"):
            for one in (x for x in self.usable if x.kind == kind and x != response):
                if kind == "number":
                    return one.formula
                first = np.nanmin(self.table.dates(one.name)).astype("datetime64[D]")
                return f"({one.formula} - '{first}')"
        raise InputError(f"{self.table.source} needs a second column of numbers or dates.")

    def free(self, name: str) -> str:
        """A name for a parameter that is no column's."""
        name = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", name)).strip("_")
        numbered = (f"{name}{number}" for number in itertools.count(2))
        found = next(x for x in itertools.chain([name], numbered) if fold(x) not in self._taken)
        self._taken.add(fold(found))
        return found


def starting_files(kind: str, table: Table, path: str, response: str | None) -> dict[str, str]:
    """The config, and any code that it needs, by file name. `path` leads there to the table."""
    if kind not in _WRITERS:
        raise InputError(f"--data is for the kinds {', '.join(_WRITERS)}.")
    command, keys, code = _WRITERS[kind](draft := _Draft(table, response))
    data = _yaml(path)
    if kind == "python" and draft.unreadable:  # A function is given every column.
        data = f"{{path: {data}, text: [{', '.join(map(_yaml, draft.unreadable))}]}}"
    columns = f"The columns of {table.source!r}: {first_few(map(repr, table.columns), 60)}."
    lines = [
        f"# Run with: smcrun {command} {kind}.yaml",
        *textwrap.wrap(columns, 96, initial_indent="# ", subsequent_indent="# "),
        "problem:",
        f"  kind: {kind}",
        *keys,
        f"data: {data}",
        "",
    ]
    return {f"{kind}.yaml": "\n".join(lines), **code}


_Written = tuple[str, list[str], dict[str, str]]
"""The command, the config's lines between `kind` and `data`, and files of code."""


def _yaml(text: str) -> str:
    is_word = re.fullmatch(r"[A-Za-z][\w./-]*", text, re.ASCII)
    is_keyword = text.lower() in ("true", "false", "yes", "no", "on", "off", "null")
    if is_word and not is_keyword:
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _listed(columns: list[_Column]) -> str:
    return f"[{', '.join(_yaml(one.name) for one in columns)}]"


def _round(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _curve(draft: _Draft) -> _Written:
    response = draft.number()
    line = f"{draft.free('a')} + {draft.free('b')}*{draft.abscissa(response)}"
    keys = [
        f"  response: {_yaml(response.formula)}",
        f"  model: {_yaml(line)}   # write your own; a name that is no column is a parameter",
    ]
    return "optimize", keys, {}


def _model(draft: _Draft) -> _Written:
    response = draft.response(
        "of varying numbers or of two labels", lambda one: one.kind == "number" or one.levels == 2
    )
    is_binary = response.levels == 2
    centre, sd = (0.0, 1.0) if is_binary else (response.mean or 0.0, response.sd or 1.0)
    intercept = draft.free("intercept")
    priors, terms, reach = [], [intercept], 1.0
    for one in draft.predictors(response):
        if one.sd is None and set(one.name) & set("*?["):
            continue
        slope = draft.free(f"b_{one.name}")
        priors.append(f"{slope} ~ normal(0, {_round(2.5 * sd / (one.sd or 1))})")
        terms.append(f"{slope}*{one.formula}" if one.sd else f"columns({one.name!r}) @ {slope}")
        reach += abs(one.mean or 0) / (one.sd or 1)
    # Rounding moves the centre by up to a twentieth.
    width = 2.5 * sd * reach + abs(centre) / 20
    priors.insert(0, f"{intercept} ~ normal({_round(centre)}, {_round(width)})")
    expected = draft.free("expected")
    if is_binary:
        law = f"bernoulli(logistic({expected}))"
    else:
        priors.append(f"{(sigma := draft.free('sigma'))} ~ half_normal({_round(2 * sd)})")
        law = f"normal({expected}, {sigma})"
    statements = [
        "# These priors are wide on the scale of the data. Put what you know in their place.",
        *priors,
        f"{expected} = {' + '.join(terms)}",
        f"{response.formula} ~ {law}",
    ]
    return "sample", ["  model: |", *(f"    {one}" for one in statements)], {}


def _with_predictors(draft: _Draft, response: _Column, most: int) -> list[_Column]:
    if not (predictors := draft.predictors(response, most)):
        raise InputError(f"{draft.table.source} has no column to predict '{response.name}' from.")
    return predictors


def _logistic(draft: _Draft) -> _Written:
    response = draft.response("with exactly two values", lambda one: one.levels == 2)
    predictors = _with_predictors(draft, response, _MOST_PREDICTORS)
    keys = [f"  response: {_yaml(response.formula)}", f"  predictors: {_listed(predictors)}"]
    return "optimize", keys, {}


def _zero_norm(draft: _Draft) -> _Written:
    response = draft.number()
    offered = {one.name for one in draft.usable if one.kind != "date"} - {response.name}
    size = min(5, len(_with_predictors(draft, response, 5)))
    keys = [
        f"  response: {_yaml(response.formula)}",
        f"  size: {size}   # terms besides the intercept, or cv to cross-validate",
    ]
    if others := [x for x in draft.table.columns if x not in offered and x != response.name]:
        keys.append(f"  exclude: [{', '.join(map(_yaml, others))}]")
    return "optimize", keys, {}


def _local_level(draft: _Draft) -> _Written:
    return "sample", [f"  response: {_yaml(draft.number().formula)}"], {}


def _volatility(draft: _Draft) -> _Written:
    column = draft.response("of varying numbers", lambda one: one.kind == "number", _PRICE_NAMES)
    if np.nanmin(draft.table.numeric(column.name)) > 0:
        return "sample", [f"  prices: {_yaml(column.name)}"], {}
    units = ["  units: percent"] if (column.sd or 0) > 0.2 else []
    return "sample", [f"  returns: {_yaml(column.name)}", *units], {}


def _ratings(draft: _Draft) -> _Written:
    table = draft.table
    default = draft.response("with exactly two values", lambda one: one.levels == 2, ("default",))
    left = [name for name in table.columns if name not in (default.name, *draft.unreadable)]

    def is_probability(name: str) -> bool:
        return table.kind(name) == "number" and not (abs(table.numeric(name) - 0.5) > 0.5).any()

    def is_time(name: str) -> bool:
        return table.kind(name) == "date" or fold(name) in ("year", "month", "quarter", "period")

    keys = [f"  default: {_yaml(default.name)}"]
    for key, suits in (("probability", is_probability), ("date", is_time), ("firm", bool)):
        if not (name := table.find(key) or next(filter(suits, left), None)):
            raise InputError(f"{table.source} has no column that could be the {key}.")
        left = [one for one in left if one != name]
        keys.append(f"  {key}: {_yaml(name)}")
    keys.append(f"  target: {_MIGRATION.name}   # S&P's published average one-year rates")
    return "optimize", keys, {_MIGRATION.name: _MIGRATION.read_text("utf-8")}


def _python(draft: _Draft) -> _Written:
    response = draft.number()
    numbers = [one for one in draft.usable if one.kind == "number" and one != response]
    slope = f" + b * rows[{numbers[0].name!r}]" if numbers else ""
    names = ["a", "b"] if numbers else ["a"]
    code = f"""\
def residuals({", ".join(names)}, data):
    rows = data.dropna(subset={[one.name for one in (response, *numbers[:1])]!r})
    fitted = a{slope}
    return (rows[{response.name!r}] - fitted).to_numpy()
"""
    keys = [
        "  file: model.py         # a config of this kind runs the code in this file",
        "  residuals: residuals   # or minimize:, maximize: or log_likelihood:",
        f"parameters: {{{', '.join(f'{name}: {{}}' for name in names)}}}",
    ]
    return "optimize", keys, {"model.py": code}


def _state_space(draft: _Draft) -> _Written:
    response = draft.number()
    centre, sd = response.mean or 0.0, response.sd or 1.0
    code = f"""\
import math


class Level:
    states = ("level",)
    response = {response.formula!r}

    def initial(self, rng):
        return rng.normal({_round(centre)}, {_round(3 * sd + abs(centre) / 20)})

    def transition(self, rng, level, drift_sd):
        return rng.normal(level, drift_sd)

    def log_density(self, y, level, noise_sd):
        return -0.5 * ((y - level) / noise_sd) ** 2 - math.log(noise_sd * math.sqrt(2 * math.pi))
"""
    keys = [
        "  file: level.py   # a config of this kind runs the code in this file",
        "  model: Level",
        "parameters:",
        *(f'  {name}: {{prior: "half_normal({_round(sd)})"}}' for name in ("drift_sd", "noise_sd")),
    ]
    return "sample", keys, {"level.py": code}


_WRITERS: dict[str, Callable[[_Draft], _Written]] = {
    "curve": _curve,
    "model": _model,
    "likelihood": _model,
    "logistic": _logistic,
    "zero-norm": _zero_norm,
    "python": _python,
    "local-level": _local_level,
    "stochastic-volatility": _volatility,
    "state-space": _state_space,
    "step-function": _ratings,
}
