"""What the Python calls return."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from smcrun.support.arrays import Array

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """A run's `summary`, as in summary.json, and its final cloud as `particles`."""

    def __init__(self, summary: dict[str, Any], cloud: dict[str, Array] | None) -> None:
        self.summary = summary
        self._cloud = cloud

    def __repr__(self) -> str:
        shown = ("status", "optimum", "log_evidence")
        parts = (f"{name}={self.summary[name]!r}" for name in shown if name in self.summary)
        return f"Result({', '.join(parts)})"

    @cached_property
    def particles(self) -> "pd.DataFrame":
        """A column for each parameter, then `weight`, `value` and, if there were any, `group`.

        One of those three gains an underscore where a parameter has its name.
        """
        import pandas as pd

        return pd.DataFrame(particle_columns(self._cloud) if self._cloud else {})


def particle_columns(cloud: dict[str, Array]) -> dict[str, Array]:
    columns = {}
    for index, name in enumerate(cloud["names"].tolist()):
        column = cloud["points"][:, index]
        if "is_integer" in cloud and cloud["is_integer"][index]:
            column = column.astype(int)
        choices = cloud.get(f"choices_{index}")
        columns[name] = column if choices is None else choices[column]
    for heading in ("weight", "value", "group"):
        if (extra := cloud.get(f"{heading}s")) is not None:
            while heading in columns:
                heading += "_"
            columns[heading] = extra
    return columns
