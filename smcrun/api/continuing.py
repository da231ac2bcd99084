"""Rebuilding the config and problem of a stored run, to go on from it."""

from pathlib import Path

from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.results.folder import file_hash
from smcrun.results.stored import StoredRun
from smcrun.smc.seeds import Seed
from smcrun.support.errors import InputError


def child_source(parent: StoredRun) -> Source:
    """The parent's config, naming it, with a seed that repeats none of its random numbers."""
    source = parent.source()
    source.set(("parent",), str(parent.folder.resolve()), source.name)
    source.set(("seed",), Seed(source.content["seed"]).child("next").integer(31), source.name)
    return source


def child_spec(parent: StoredRun, source: Source) -> Spec:
    check_files(parent, "files")
    return Spec.of(source, parent.manifest["command"])


def check_files(run: StoredRun, *kinds: str) -> None:
    """A stored cloud means nothing under other code. `kinds` are keys of run.json."""
    for name, digest in (item for kind in kinds for item in run.manifest[kind].items()):
        path = Path(name)
        if not path.is_file() or file_hash(path) != digest:
            what = "has changed" if path.is_file() else "is gone"
            raise InputError(
                f"{path} {what} since {run.folder} was made. Put it back, or start a new run."
            )
