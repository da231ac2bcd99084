"""Problems from a model's text and a dict of columns, with no file."""

from pathlib import Path

import numpy as np

from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.data.cells import TEXT
from smcrun.data.options import DataOptions
from smcrun.data.table import Table


def table_of(columns):
    cells = {}
    for name, values in columns.items():
        array = np.asarray(values)
        cells[name] = array.astype(float) if array.dtype.kind in "ifb" else array.astype(TEXT)
    rows = len(next(iter(cells.values())))
    return Table(cells, np.arange(2, rows + 2), DataOptions(path=Path("t.csv")), "", (), ",")


def problem_of(model, columns, parameters=None, command="sample", kind="model", **keys):
    sections = {name: keys.pop(name) for name in ("constraints",) if name in keys}
    text = {"minimize" if kind == "expression" else "model": model}
    config = {"problem": {"kind": kind, **text, **keys}, "parameters": parameters, **sections}
    if columns:
        config["data"] = "t.csv"
    return Spec.of(Source.of(config), command).build(table_of(columns) if columns else None)


def height(problem, **values):
    """At one point."""
    return problem.heights({name: np.array([one], float) for name, one in values.items()}, None)[0]
