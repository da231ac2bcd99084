"""Making a run folder and writing a run into it."""

import hashlib
import itertools
import json
import math
import os
import platform
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smcrun._version import __version__
from smcrun.config.yaml_files import to_yaml
from smcrun.methods.common.outcome import Outcome
from smcrun.results.files import csv_text, json_text, sync_folder, write_arrays, write_text
from smcrun.results.packing import pack
from smcrun.support.errors import InputError

if TYPE_CHECKING:
    from smcrun.data.table import Table

FORMAT = 1
RESULTS = Path("results")
REPORT = "report.html"
# Changing these leaves the work so far as good as it was.
ADJUSTABLE = (
    ("method", "max_evaluations"),
    ("method", "max_seconds"),
    ("problem", "on_error"),
    ("problem", "retries"),
    ("problem", "timeout"),
)
_LOCK = ".lock"
_PROVISIONAL = ".provisional.json"


def next_free(parent: Path = RESULTS) -> Path:
    """Creating the folder is what claims it, so two runs that start at once get two."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [one.name[3:] for one in parent.glob("run*")]
        for number in itertools.count(max(map(int, filter(str.isdecimal, taken)), default=0) + 1):
            try:
                (folder := parent / f"run{number}").mkdir()
            except FileExistsError:
                continue
            break
        _sync_ancestors(folder)
    except OSError as error:
        raise InputError(
            f"cannot make a run folder in {parent}: {error.strerror}. Choose one with --out."
        ) from None
    return folder


def claim(folder: Path) -> Path:
    """A folder of the user's choosing, which must be new or empty."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _sync_ancestors(folder)
        is_taken = any(not _is_leftover(one) for one in folder.iterdir())
    except FileExistsError:
        is_taken = True
    except OSError as error:
        raise InputError(f"cannot use {folder} for the run: {error.strerror}.") from None
    if is_taken:
        is_run = (folder / "run.json").is_file()
        other = f", or go on with `{shlex.join(resume_command(folder))}`" if is_run else ""
        raise InputError(
            f"{folder} is already in use, and a run never overwrites anything. "
            f"Choose another{other}."
        )
    return folder


def _sync_ancestors(folder: Path) -> None:
    """A checkpoint is lost with its folder, if the entries that lead there are not on the disk."""
    for parent in folder.absolute().parents:
        if not os.access(parent, os.W_OK):
            break
        sync_folder(parent)


def _is_leftover(path: Path) -> bool:
    return path.name == _LOCK or path.match(".*.partial")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system releases the lock when the process ends, however it ends."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is in use by a run that is still going. Wait for it, or stop it first."
        ) from None
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def config_hash(config: dict[str, Any]) -> str:
    """Of all but what a resumed run may change."""
    fixed = {
        name: {key: one for key, one in section.items() if (name, key) not in ADJUSTABLE}
        if isinstance(section, dict)
        else section
        for name, section in config.items()
    }
    return hashlib.sha256(json.dumps(fixed, default=str).encode()).hexdigest()


def write_start(
    folder: Path, config: dict[str, Any], table: "Table | None", manifest: dict[str, Any]
) -> None:
    """What was asked, and of which inputs. With run.json, which goes last, it can be resumed."""
    manifest = {"format": FORMAT, **manifest, "config_sha256": config_hash(config)}
    if table:
        from smcrun.data.store import to_arrays

        manifest["data_sha256"] = table.sha256
        write_arrays(folder / "data.npz", to_arrays(table))
    write_text(folder / "config.yaml", to_yaml(config))
    write_text(folder / "run.json", json_text(manifest | {"versions": _versions()}))


def _versions() -> dict[str, str]:
    """Read from the names of the packages' records, since importing them would be slow."""
    versions = {"smcrun": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "numba", "pandas"):
        if (spec := find_spec(name)) and spec.origin:
            for record in Path(spec.origin).parents[1].glob(f"{name}-*.dist-info"):
                versions[name] = record.stem.partition("-")[2]
    return versions | {"machine": platform.machine()}


def write_outcome(folder: Path, outcome: Outcome, summary: dict[str, Any]) -> None:
    """The summary goes last, so that where it exists the rest does."""
    written = []

    def path(name: str) -> Path:
        written.append(name)
        return folder / name

    for name, arrays in outcome.arrays.items():
        write_arrays(path(f"{name}.npz"), arrays)
    if outcome.state:
        write_arrays(path("state.npz"), pack(outcome.state))
    for name, columns in outcome.tables.items():
        if columns:
            write_text(path(f"{name}.csv"), csv_text(columns))
    for name, document in outcome.documents.items():
        write_text(path(f"{name}.json"), json_text(document))
    if outcome.status != "converged":
        write_text(folder / _PROVISIONAL, json_text(written))
    write_text(folder / "summary.json", json_text(summary))


def clear_outcome(folder: Path) -> None:
    """Remove what an unfinished run reported, and nothing that its user has put beside that."""
    names = []
    with suppress(OSError, ValueError):
        names = json.loads((folder / _PROVISIONAL).read_bytes())
    for name in ("summary.json", *names, _PROVISIONAL):
        (folder / Path(name).name).unlink(missing_ok=True)


def discard(folder: Path) -> None:
    """Take back the first moments of a run."""
    for name in ("run.json", "config.yaml", "data.npz", "calls.jsonl", "checkpoint*.npz", _LOCK):
        for path in folder.glob(name):
            path.unlink()
    with suppress(OSError):
        folder.rmdir()


def resume_command(folder: Path | str, summary: dict[str, Any] | None = None) -> list[str]:
    """Its words, with twice the room under each limit that the summary says was reached."""
    words = ["smcrun", "resume", str(folder)]
    for name, value in (summary or {}).get("stopped_by", {}).items():
        spent = summary["seconds"] if summary and name == "max_seconds" else 0
        words += ["--set", f"method.{name}={math.ceil(2 * max(value, spent))}"]
    return words
