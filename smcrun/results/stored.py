"""Reading a run folder. Nothing here runs a user's code or unpickles."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from smcrun.config.source import Source
from smcrun.results.files import unguarded
from smcrun.results.folder import FORMAT, RESULTS
from smcrun.results.packing import unpack
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from smcrun.data.table import Table

_DAMAGE = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    EOFError,
    zipfile.BadZipFile,
)


class StoredRun:
    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        if not self.has("run.json"):
            cause = "is not a run folder" if self.folder.exists() else "does not exist"
            raise InputError(f"{self.folder} {cause}. {_likely_run(self.folder)}")
        self.manifest = self.document("run")
        with self.reading("run.json"):
            is_newer = self.manifest["format"] > FORMAT
        if is_newer:
            raise InputError(
                f"{self.folder} has format {self.manifest['format']}, and this smcrun reads up to "
                f"format {FORMAT}. Upgrade smcrun to open it."
            )

    def has(self, file: str) -> bool:
        return (self.folder / file).is_file()

    @contextmanager
    def reading(self, file: str) -> Iterator[Path]:
        path = self.folder / file
        try:
            yield path
        except FileNotFoundError:
            raise InputError(f"{self.folder} has no {file}.") from None
        except _DAMAGE as error:
            raise InputError(f"{path} is damaged and cannot be read ({error}).") from None

    @cached_property
    def summary(self) -> dict[str, Any]:
        if not self.has("summary.json"):
            raise InputError(f"{self.folder} has no summary.json: the run has not finished.")
        return self.document("summary")

    def document(self, name: str) -> dict[str, Any]:
        with self.reading(f"{name}.json") as path:
            return dict(json.loads(path.read_bytes()))

    def arrays(self, name: str) -> dict[str, Array]:
        with self.reading(f"{name}.npz") as path, path.open("rb") as file:
            return dict(np.load(file, allow_pickle=False))

    def unpacked(self, name: str = "state") -> Any:
        arrays = self.arrays(name)
        with self.reading(f"{name}.npz"):
            return unpack(arrays)

    def table(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        with self.reading(f"{name}.csv") as path:
            frame = pd.read_csv(path, dtype=object, keep_default_na=False, na_values=[""])
        return pd.DataFrame({unguarded(one): _typed(frame[one].to_numpy()) for one in frame})

    def source(self) -> Source:
        """The resolved config."""
        source = Source.of(self.folder / "config.yaml")
        problem = source.content.get("problem") or {}
        if problem.get("kind") == "curve" and self.manifest["command"] == "sample":
            # Only version 0.2 wrote no such key, and its posterior has no `noise_sd`.
            problem.setdefault("fixed_noise", True)
        return source

    def data(self) -> "Table | None":
        """The run's own copy of the columns that it used."""
        from smcrun.data.store import from_arrays

        return from_arrays(self.arrays("data")) if self.has("data.npz") else None


def _typed(cells: Array) -> Array:
    """Python reads a number back to its last digit, as not every version of pandas does."""
    for kind in (int, float):
        with suppress(ValueError, OverflowError):
            return cells.astype(kind)
    if set(cells) <= {"True", "False"}:
        return cells == "True"
    return np.array([unguarded(cell) for cell in cells], dtype=object)


def _likely_run(path: Path) -> str:
    inside = sorted(path.glob("*/run.json"), key=lambda one: -one.stat().st_mtime)
    for folder in (path.parent, RESULTS / path.name, *(one.parent for one in inside)):
        if (folder / "run.json").is_file():
            return f"Did you mean {folder}?"
    return "`smcrun optimize` and `smcrun sample` write runs to folders such as results/run1."
