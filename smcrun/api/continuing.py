"""Rebuilding the config and problem of a stored run, to go on from it."""

from dataclasses import replace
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
    spec = stored_spec(parent, source)
    if (spec.filter == "particle") != (stored_spec(parent, parent.source()).filter == "particle"):
        raise InputError(f"{parent.folder} was made with another filter. Start a new run instead.")
    return spec


def stored_spec(run: StoredRun, source: Source) -> Spec:
    """A run whose config does not say `filter` is from before there was a Kalman filter."""
    spec = Spec.of(source, run.manifest["command"])
    if spec.kind in ("local-level", "state-space") and "filter" not in spec.sections.problem:
        return replace(spec, problem=spec.problem.model_copy(update={"filter": "particle"}))
    return spec


def check_files(run: StoredRun, *kinds: str) -> None:
    """A stored cloud means nothing under other code. `kinds` are keys of run.json."""
    for name, digest in (item for kind in kinds for item in run.manifest[kind].items()):
        path = Path(name)
        if not path.is_file() or file_hash(path) != digest:
            what = "has changed" if path.is_file() else "is gone"
            raise InputError(
                f"{path} {what} since {run.folder} was made. Put it back, or start a new run."
            )
