"""A DataFrame's columns as the cells that a file of it would hold."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from smcrun.data.cells import TEXT, shown, spelled
from smcrun.data.limits import check_cells
from smcrun.data.mentions import Mentions
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FRAME_NAME = "the DataFrame"
_KEY = ("data", "path")


def as_frame(data: Any) -> "pd.DataFrame":
    """From a pandas DataFrame or Series, any frame that narwhals reads, or a dict of columns."""
    import narwhals
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return data
    try:
        if isinstance(data, Mapping | pd.Series) or getattr(
            getattr(data, "dtype", None), "names", None
        ):
            return pd.DataFrame(data)
        frame = narwhals.from_native(data, pass_through=True)
        frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    except ValueError as error:
        raise InputError(f"data is no table: {error}.") from None
    if not isinstance(frame, narwhals.DataFrame):
        raise InputError(
            f"data must be a path, a DataFrame or a dict of columns, not a {type(data).__name__}."
        )
    # By way of lists, since a conversion to pandas may need pyarrow.
    return pd.DataFrame(
        {
            name: pd.Series(
                frame[name].to_list(), dtype="float32" if kind == narwhals.Float32 else object
            )
            for name, kind in frame.schema.items()
        }
    )


def frame_columns(frame: "pd.DataFrame", mentions: Mentions, source: str) -> dict[str, Array]:
    """A named index counts as columns. One with no name is the column `index`, if that is used."""
    check_cells(len(frame), frame.shape[1], source)
    pairs = [(_name(name), frame.iloc[:, at]) for at, name in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        is_asked = frame.index.nlevels == 1 and "index" in mentions
        name = _name(name) if name is not None else "index" if is_asked else ""
        if name and name not in dict(pairs):
            pairs.append((name, frame.index.get_level_values(level).to_series()))
    if not len(frame) or not pairs:
        raise InputError(f"{source} has no {'rows' if pairs else 'columns'}.", _KEY)
    columns: dict[str, Array] = {}
    for name, values in pairs:
        if name in columns:
            raise InputError(f"{source}: two columns are named {shown(name)}. Rename one.", _KEY)
        columns[name] = _cells(values)
    return columns


def _name(label: Any) -> str:
    return " ".join(" ".join(map(str, label if isinstance(label, tuple) else [label])).split())


def _cells(values: "pd.Series") -> Array:
    import pandas as pd

    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Lists and the like cannot be hashed.
        codes, distinct = pd.factorize(values.map(str, na_action="ignore"))
    # NumPy's own scalars keep the short spelling of a number in single precision.
    is_single = "float32" in str(values.dtype).lower()
    spellings = [spelled(np.float32(one) if is_single else one).strip() for one in distinct]
    return np.array([*spellings, ""], TEXT)[codes]
