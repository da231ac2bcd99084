"""A response with two values, as zeros and ones."""

import numpy as np

from smcrun.data.cells import fold, shown
from smcrun.data.table import Table
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, Key, Notice, nearest

_AFFIRMATIVE = frozenset({"yes", "y", "true", "t", "ja", "oui", "si", "wahr", "success", "case"})


def events(table: Table, column: str, event: str | None, key: Key) -> Floats:
    """One where the column holds `event`. Unless that is 1, a note on the table says which it is.

    The default is a word such as yes or true, and failing that the later value in sorted order.
    """
    level_of = str if table.keeps_case(column) else fold
    cells = table.text(column).tolist()
    spelling = {level_of(cell): cell for cell in reversed(dict.fromkeys(cells))}
    is_number = table.kind(column) == "number"
    levels = sorted(spelling, key=float if is_number else None)
    folded = {cell: level_of(cell) for cell in set(cells)}
    codes = np.array([folded[cell] for cell in cells])
    if len(levels) > 2:
        rarest = min(levels, key=lambda level: np.count_nonzero(codes == level))
        raise InputError(
            f"the response {shown(column)} must have two values, but has {len(levels):,}, such as "
            f"{shown(spelling[rarest])} at {table.place(int(np.argmax(codes == rarest)))}. "
            "Mend the data, or write a comparison as the response, such as y > 0.",
            key,
        )
    if event is None and set(levels) <= {"0", "1"}:
        return (codes == "1").astype(float)
    if len(levels) == 1:
        raise InputError(f"the response {shown(column)} is {shown(cells[0])} in every row.", key)
    if event is not None and level_of(event) not in levels:
        message = f"{shown(column)} is never '{event}'.{nearest(event, spelling.values())}"
        raise InputError(message, ("problem", "event"))
    chosen = level_of(event) if event else max(reversed(levels), key=_AFFIRMATIVE.__contains__)
    other = next(level for level in levels if level != chosen)
    message = f"The event is {column} = {spelling[chosen]!r}, against {spelling[other]!r}."
    table.notes.append(Notice("event_level", message))
    return (codes == chosen).astype(float)
