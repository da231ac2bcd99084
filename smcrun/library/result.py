"""What the Python calls return."""

import io
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from functools import cached_property
from importlib.metadata import PackageNotFoundError, version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smcrun.display.answer import show_answer, show_warnings
from smcrun.display.sections import comparison
from smcrun.display.terminal import recorded
from smcrun.execution.workers.one_thread import one_thread
from smcrun.library.configs import with_data
from smcrun.library.notebook import as_html
from smcrun.results import folder as folders
from smcrun.results.draws import particle_columns
from smcrun.results.ended import Unsaved
from smcrun.results.files import json_text, write_text
from smcrun.results.stored import StoredRun
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, SmcrunError, nearest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class _Shown:
    """Prints, and shows in a notebook, in the words of the command line."""

    def _show(self) -> None:
        raise NotImplementedError

    def __str__(self) -> str:
        with redirect_stdout(io.StringIO()) as text:
            self._show()
        return text.getvalue().rstrip()

    def _repr_html_(self) -> str:
        with recorded() as blocks:
            self._show()
        return as_html(blocks)


class Comparison(_Shown, dict[str, Any]):
    def _show(self) -> None:
        comparison.show(self)
        show_warnings(self["warnings"])


class Result(_Shown):
    """A run's answer. `summary` is what summary.json holds, and `print` shows it in words."""

    def __init__(
        self,
        summary: dict[str, Any],
        cloud: dict[str, Array] | None,
        files: Path | Unsaved | None = None,
    ) -> None:
        self.summary = summary
        self._cloud, self._files = cloud, files

    def __repr__(self) -> str:
        shown = ("status", "optimum", "log_evidence")
        parts = (f"{name}={self.summary[name]!r}" for name in shown if name in self.summary)
        return f"Result({', '.join(parts)})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def __getstate__(self) -> dict[str, Any]:
        return {name: one for name, one in vars(self).items() if name != "_stored"}

    def _show(self) -> None:
        show_answer(self.summary)

    @cached_property
    def particles(self) -> "pd.DataFrame":
        """A column for each parameter, then `weight`, `value` and, if there were any, `group`.

        One of those three gains an underscore where a parameter has its name.
        """
        import pandas as pd

        return pd.DataFrame(particle_columns(self._cloud) if self._cloud else {})

    @cached_property
    def estimates(self) -> "pd.DataFrame":
        """A row for each parameter, with the columns of the run's estimates.csv."""
        import pandas as pd

        if self._stored.has("estimates.csv"):
            table = self._stored.table("estimates")
            return table.set_index(table.columns[0])
        found = self.summary.get("optimum", {}).get("parameters", {})
        return pd.DataFrame({"estimate": [*found.values()]}, pd.Index([*found], name="parameter"))

    def predict(self, data: Any) -> "pd.DataFrame":
        """What `smcrun predict` gives for new rows: a DataFrame, a dict of columns or a path.

        A pandas DataFrame keeps its index. The command's warnings become Python's.
        """
        import pandas as pd

        from smcrun.api.predicting import predict

        with self._named() as renamed, one_thread():
            source = self._stored.source()
            with_data(source, data, are_all_rows=True)
            found = predict(self._stored, source)
        for notice in found.notices:
            warnings.warn(renamed(notice.message), stacklevel=2)
        frame = pd.DataFrame(found.tables["predictions"])
        if isinstance(data, pd.DataFrame) and len(data) == len(frame):
            frame.index = data.index
        return frame

    def plot(self, name: str | None = None) -> "Figure":
        """One of the report's figures, as a Matplotlib figure; by default its first.

        `name` is that of the figure's file in a report, such as `pairs`. A name that the run has
        no figure for raises `InputError`, which lists those that it has.
        """
        from smcrun.report.figures.gallery import figures
        from smcrun.report.run_data import RunData

        names = []
        for one in figures(RunData(self._stored)):
            if name in (None, one.name):
                # A notebook draws figures unasked only once pyplot has been imported.
                vars(one.figure)["_repr_png_"] = one.png
                return one.figure
            names.append(one.name)
        wanted = f" '{name}'.{nearest(name, names)}" if name else "."
        raise InputError(f"this run has no figure{wanted}")

    def to_arviz(self) -> Any:
        """The posterior's draws, equally weighted, with each independent group as a chain.

        That is an xarray `DataTree`, or an `InferenceData` if an ArviZ before 1.0 is installed.
        """
        from smcrun.results.draws import evened, stored_cloud
        from smcrun.results.netcdf import data_tree

        if "posterior" not in self.summary:
            raise InputError("this run has no posterior for ArviZ. `smcrun.sample` draws one.")
        cloud = evened(stored_cloud(self._stored), self.summary["seed"])
        tree = data_tree(self._stored, cloud)[0]
        try:
            is_older = version("arviz").startswith("0.")
        except PackageNotFoundError:
            is_older = False
        if not is_older:
            return tree
        import arviz

        return arviz.InferenceData(
            **{name: one.to_dataset() for name, one in tree.children.items()}
        )

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the run to a new or empty folder, which every command and `load` can open.

        A callable is not stored, so a run that had one cannot be resumed, refined or updated.
        """
        origin, folder = self._stored.folder, folders.claim(Path(folder))

        def left_out(parent: str, names: list[str]) -> list[str]:
            """The summary goes last, and the new folder may lie within the old one."""
            itself = [name for name in names if Path(parent, name).resolve() == folder.resolve()]
            return ["summary.json", ".lock", *itself]

        try:
            shutil.copytree(origin, folder, ignore=left_out, dirs_exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot save the run in {folder}: {error}") from None
        summary = {**self._stored.summary, "run": str(folder)}
        write_text(folder / "summary.json", json_text(summary))
        return folder

    @cached_property
    def _stored(self) -> StoredRun:
        """All that reads a run reads a folder, so an unsaved one gets a temporary folder."""
        if not isinstance(self._files, Unsaved):
            return StoredRun(self._files or self.summary["run"])
        folder = Path(tempfile.mkdtemp(prefix="smcrun-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self._files.write(folder, self.summary)
        return StoredRun(folder)

    def _named(self) -> Any:
        is_unsaved = isinstance(self._files, Unsaved)
        return named({str(self._stored.folder): "this run"} if is_unsaved else {})


@contextmanager
def named(names: Mapping[str, str]) -> Iterator[Callable[[Any], Any]]:
    """Puts names for temporary folders in any error, and gives a function that does so in text."""

    def renamed(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: renamed(one) for key, one in value.items()}
        if isinstance(value, list):
            return [renamed(one) for one in value]
        for folder, name in names.items() if isinstance(value, str) else ():
            value = value.replace(folder, name)
        return value

    try:
        yield renamed
    except SmcrunError as error:
        error.args = (renamed(str(error)),)
        raise
