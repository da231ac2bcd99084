"""Text cells as labels: spellings of one label, and labels that do not belong with the rest."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from smcrun.data.cells import TEXT, fold
from smcrun.support.arrays import Array

_TOTAL = r"(grand |sub)?total[est]?|totaal|sum|summ[ae]|somm[ae]|suma|(ins)?gesamt|итого|合计|合計"
_AVERAGE = r"mean|average|avg|median|moyenne|mittelwert|durchschnitt|promedio|gemiddelde|平均"
# Words only hint at a footer, since Total is also a firm and Somme a place.
TOTAL_WORD = re.compile(rf"({_TOTAL}):?", re.IGNORECASE)
SUMMARY_WORD = re.compile(rf"({_TOTAL}|{_AVERAGE})s?[.:]?", re.IGNORECASE)
# A new form of label is odd where no more than this share of the rows would bring one. A new
# label of the usual form must be rarer, since a short table does not show all its groups.
_RARE_FORM, _RARE_LABEL = 1 / 3, 1 / 12


def respellings(cells: Array, preferred: Collection[str]) -> dict[str, str]:
    """For each label that is also written in another case or spacing, the spelling to use.

    That is the one in `preferred`, or else the commonest. Labels that `preferred` itself tells
    apart, such as AA and Aa, stay as they are.
    """
    wanted: dict[str, set[str]] = {}
    for text in preferred:
        wanted.setdefault(fold(text), set()).add(text)
    chosen = {key: min(texts) for key, texts in wanted.items()}
    changes = {}
    for cell, _ in Counter(cells.tolist()).most_common():
        key = fold(cell)
        if key and len(wanted.get(key, ())) < 2 and chosen.setdefault(key, cell) != cell:
            changes[cell] = chosen[key]
    return changes


def respelled(cells: Array, changes: dict[str, str]) -> Array:
    return np.array([changes.get(cell, cell) for cell in cells.tolist()], dtype=TEXT)


def is_odd(label: str, above: list[str]) -> bool:
    """Whether the label is new among repeated ones, or has a new form: `All` below S1, S2, S3."""
    if _is_rare(_form(label), list(map(_form, above)), _RARE_FORM):
        return True
    return _is_rare(fold(label), list(map(fold, above)), _RARE_LABEL)


def is_regular(label: str, above: list[str]) -> bool:
    """Whether the label is one of those above, or is a code or date of the same form."""
    form = _form(label)
    return bool(label) and (label in above or ("9" in form and form in map(_form, above)))


def _form(label: str) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+([ .'-]+[^\W\d]+)*\.?", "a", label))


def _is_rare(item: str, above: list[str], share: float) -> bool:
    """By Good and Turing's estimate of the chance that the next item is new, or, since a table
    may be sorted by its groups, by the rate of new items in its later half."""
    counts = Counter(above)
    singles = sum(count == 1 for count in counts.values())
    recent = len(counts) - len(set(above[: (len(above) + 1) // 2]))
    return item not in counts and (max(singles, 2 * recent) + 1) / (len(above) + 1) <= share
