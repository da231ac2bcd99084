"""From a raw table to the design of a selection, and from its terms back to names and new rows."""

from typing import TYPE_CHECKING, Any

import numpy as np

from smcrun.data.binary_response import events
from smcrun.data.cells import shown
from smcrun.data.encoding import Encoding, Rules, is_label
from smcrun.data.table import Table
from smcrun.model.columns import column_values
from smcrun.model.expressions import response_formula, scope_of
from smcrun.problems.common.aliasing import aliased_columns
from smcrun.problems.common.base import Findings
from smcrun.problems.common.setting import Setting
from smcrun.problems.subsets.design import ALONE, TermDesign, all_factors, products
from smcrun.problems.subsets.families import FAMILIES
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice, nearest

if TYPE_CHECKING:
    from smcrun.problems.subsets.options import ProblemOptions

# At four bytes each.
_MOST_CELLS = 1_000_000_000
_RESPONSE, _PREDICTORS = ("problem", "response"), ("problem", "predictors")
_EXCLUDE, _FORCE = ("problem", "exclude"), ("problem", "force")


class Regression:
    """`labels` name the encoded columns, of which `design` makes its terms."""

    def __init__(self, options: "ProblemOptions", setting: Setting) -> None:
        is_copy = setting.loaded is not None
        self.options, whole = options, setting.table()
        self._response = response_formula(
            options.response, setting.table(), setting.parameters, ("problem", "response")
        )
        self._used = self._response.columns_used((), whole.columns)
        for name in self._used.values():
            whole.prefer(self._response.texts, name)
        answered = ~np.logical_or.reduce([whole.is_missing(name) for name in self._used.values()])
        if not answered.any():
            raise InputError(f"the response is empty in every row of {whole.source}.", _RESPONSE)
        offered = self._offered(whole, answered, is_copy)
        forced = [name for name in map(whole.find, options.force) if name and name not in offered]
        for name in (*offered, *forced):
            if name in self._used.values():
                key = _PREDICTORS if name in offered else _FORCE
                raise InputError(f"{shown(name)} is in the response, so it cannot predict it.", key)
        predictors = list(dict.fromkeys([*offered, *forced]))
        self.table = self._rows(whole, predictors, answered)
        rules = Rules(options.text, options.fill)
        self.encoding = Encoding.of(self.table, predictors, _PREDICTORS, rules)
        self.labels = _unambiguous(self.encoding.names, options.interactions)
        self._owners = np.array([part.column for part in self.encoding.parts for _ in part.names])
        columns = np.ascontiguousarray(self.encoding.matrix(self.table).T)
        self._check_numbers(columns)
        candidates = self._candidates(np.flatnonzero(np.isin(self._owners, offered)))
        forced_terms = self._forced(columns)
        for factors in forced_terms:
            candidates = candidates[(candidates != factors).any(axis=1)]
        family = FAMILIES.get(options.family)
        self.design = TermDesign(columns, self._observed(), candidates, forced_terms, family)

    def names(self, factors: Array) -> list[str]:
        return ["*".join(self.labels[at] for at in pair if at != ALONE) for pair in factors]

    def describe(self) -> dict[str, Any]:
        """The content of encoding.json."""
        rules = {"text": self.options.text, "fill": self.options.fill}
        return rules | {"columns": [part.describe() for part in self.encoding.parts]}

    def predictions(self, table: Table, intercept: float, slopes: dict[str, float]) -> Findings:
        """The new rows need only the columns of these terms."""
        factors = np.array([self._factors(name) for name in slopes]).reshape(-1, 2)
        needed = set(self._owners[factors[factors != ALONE]].tolist())
        encoding = Encoding(tuple(part for part in self.encoding.parts if part.column in needed))
        if lacking := [shown(name) for name in sorted(needed) if table.find(name) is None]:
            raise InputError(f"{table.source} lacks columns of the model: {', '.join(lacking)}.")
        columns = np.zeros((len(self.labels), len(table)))
        columns[np.isin(self._owners, list(needed))] = encoding.matrix(table).T
        predicted = intercept + np.array(list(slopes.values())) @ products(columns, factors)
        if self.design.family:
            predicted = self.design.family.mean(predicted)
        notices = encoding.fillings(table)
        notices += [notice for part in encoding.parts for notice in part.unseen(table)]
        return Findings(
            notices=notices, tables={"predictions": {"line": table.lines, "prediction": predicted}}
        )

    def _offered(self, whole: Table, answered: Array, is_copy: bool) -> list[str]:
        options = self.options
        # A run's own copy of the data no longer has the columns that were left out.
        names = [name for name in options.exclude if whole.find(name) or not is_copy]
        excluded = {whole.resolve(name, _EXCLUDE) for name in names}
        if both := excluded.intersection(map(whole.find, options.force)):
            raise InputError(f"{shown(min(both))} is both forced in and left out.", _FORCE)
        if options.predictors is None:
            columns = [name for name in whole.columns if name not in self._used.values()]
        else:
            names = [name for name in options.predictors if whole.find(name) or not is_copy]
            columns = list(dict.fromkeys(whole.resolve(name, _PREDICTORS) for name in names))
        columns = [name for name in columns if name not in excluded]
        useless = {name: "is empty" for name in columns if whole.is_missing(name)[answered].all()}
        if options.predictors is None and not is_copy:
            label = "has a different text in most rows, like a label"
            useless |= {name: label for name in columns if is_label(whole, name)}
        for name, cause in useless.items():
            whole.notes.append(
                Notice("column_left_out", f"{shown(name)} {cause}, and was left out.")
            )
        if len(columns) == len(useless) and not options.force:
            raise InputError(f"no column of {whole.source} is left to choose from.", _PREDICTORS)
        return [name for name in columns if name not in useless]

    def _rows(self, whole: Table, predictors: list[str], answered: Array) -> Table:
        """A row with no response is never filled in."""
        responses = list(dict.fromkeys(self._used.values()))
        if self.options.fill == "none" or whole.options.missing == "error":
            return whole.complete([*predictors, *responses])
        table = whole.select([*predictors, *responses], answered)
        table.notes = list(dict.fromkeys(table.notes + whole.complete(responses).notes))
        return table

    def _observed(self) -> Floats:
        table, text = self.table, self.options.response
        family, event, name = self.options.family, self.options.event, table.find(text)
        if name and (table.kind(name) != "number" or family == "logistic" or event):
            observed = events(table, name, event, _RESPONSE)
        elif event:
            raise InputError("this needs a response that is one column.", ("problem", "event"))
        else:
            observed = self._computed(text)
        if np.ptp(observed) == 0:
            raise InputError(f"the response '{text}' is the same in every row.", _RESPONSE)
        is_wrong = (observed < 0) | (observed % 1 != 0) | ((observed > 1) & (family == "logistic"))
        if family != "normal" and is_wrong.any():
            row, wanted = int(is_wrong.argmax()), "0 or 1" if family == "logistic" else "a count"
            raise InputError(
                f"{table.place(row)}: '{text}' is {observed[row]:g}, but a {family} response must "
                f"be {wanted}.",
                _RESPONSE,
            )
        return observed

    def _computed(self, text: str) -> Floats:
        table = self.table
        scope = {name: column_values(table, column) for name, column in self._used.items()}
        with np.errstate(all="ignore"):
            observed = np.array(self._response.numbers(scope_of({}, scope))[0], dtype=float)
        if len(observed) not in (1, len(table)):
            raise InputError(
                f"'{text}' gives {len(observed):,} values for {len(table):,} rows.", _RESPONSE
            )
        if not np.isfinite(observed).all():
            place = table.place(int(np.argmin(np.isfinite(observed))))
            raise InputError(f"{place}: '{text}' is not a finite number.", _RESPONSE)
        return observed

    def _check_numbers(self, columns: Floats) -> None:
        if not np.isfinite(columns).all():
            column, row = np.argwhere(~np.isfinite(columns))[0]
            name = shown(str(self._owners[column]))
            raise InputError(f"{self.table.place(row)}: {name} is not a finite number.", ("data",))

    def _candidates(self, columns: Array) -> Array:
        count = len(columns) * (len(columns) + 3) // 2 if self.options.interactions else 0
        if count * max(len(self.table), 200) > _MOST_CELLS:
            raise InputError(
                f"{len(columns):,} columns make {count:,} terms, too many to hold for "
                f"{len(self.table):,} rows. Leave some out, or set problem.text to codes.",
                ("problem", "interactions"),
            )
        return all_factors(columns, self.options.interactions)

    def _factors(self, name: str) -> tuple[int, int] | None:
        """Of the term with this name, if there is one."""
        places = {label: place for place, label in enumerate(self.labels)}
        if name in places:
            return places[name], ALONE
        for at in (at for at, sign in enumerate(name) if sign == "*"):
            sides = [
                places.get(side, places.get(side.strip())) for side in (name[:at], name[at + 1 :])
            ]
            if sides[0] is not None and sides[1] is not None:
                return min(sides[0], sides[1]), max(sides[0], sides[1])
        return None

    def _forced(self, columns: Floats) -> Array:
        """Without those that the intercept and the earlier ones already span."""
        pairs: list[tuple[int, int]] = []
        for name in self.options.force:
            if column := self.table.find(name):
                pairs += [(at, ALONE) for at in np.flatnonzero(self._owners == column).tolist()]
            elif pair := self._factors(name):
                pairs.append(pair)
            else:
                hint = nearest(name, self.labels)
                raise InputError(f"there is no column or term {shown(name)}.{hint}", _FORCE)
        forced = np.array(list(dict.fromkeys(pairs)), dtype=int).reshape(-1, 2)
        if not len(forced):
            return forced
        terms = TermDesign(columns, columns[0], forced, forced).centred(forced)[0]
        aliased, names = aliased_columns(terms.T), self.names(forced)
        for index, partners in aliased.items():
            others = ", ".join(names[at] for at in partners)
            cause = f"is a linear function of {others}" if others else "is constant"
            message = f"The forced term {names[index]} {cause}, and was left out."
            self.table.notes.append(Notice("not_identified", message))
        return np.delete(forced, list(aliased), axis=0)


def _unambiguous(names: list[str], interactions: bool) -> list[str]:
    """A name that the intercept, an earlier column or a product has gains a suffix."""
    taken, labels = {"intercept"}, []
    known = set(names) if interactions else set()
    for name in names:
        stars = [at for at, sign in enumerate(name) if sign == "*"]
        if any(name[:at] in known and name[at + 1 :] in known for at in stars):
            taken.add(name)
        while name in taken:
            name += " (column)"
        taken.add(name)
        labels.append(name)
    return labels
