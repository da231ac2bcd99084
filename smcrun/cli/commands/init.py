import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from smcrun.support.errors import InputError, nearest

_TEMPLATES = Path(__file__).parents[2] / "templates"


def init(
    kind: Annotated[str, typer.Argument(help="A kind of problem; `smcrun problems` lists them.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the files.")] = Path(),
) -> None:
    """Write and show a commented config that runs as it is.

    It becomes KIND.yaml, beside any example data or code that it needs.

    \b
    Example:
      smcrun init curve
    """
    from smcrun.problems.registry import PROBLEMS

    if kind not in PROBLEMS:
        raise InputError(f"there is no problem '{kind}'.{nearest(kind, PROBLEMS)}")
    files = {out / name: content for name, content in _template(kind).items()}
    wanted = {path: content for path, content in files.items() if not _is_standard_output(path)}
    try:
        for path, content in wanted.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} is in the way. Move it, or choose a folder with --out.")
        out.mkdir(parents=True, exist_ok=True)
        for path, content in wanted.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}.") from None
    print(files[out / f"{kind}.yaml"].decode(), end="")
    print(f"\nWrote {', '.join(map(str, files))}.", file=sys.stderr)


def _template(kind: str) -> dict[str, bytes]:
    """A kind with no template of its own gets its keys, as comments."""
    from smcrun.problems.registry import PROBLEMS

    if (folder := _TEMPLATES / kind).is_dir():
        return {one.name: one.read_bytes() for one in sorted(folder.iterdir()) if one.is_file()}
    keys = PROBLEMS[kind].load().ProblemOptions.model_fields
    lines = [f"# {PROBLEMS[kind].description}", "problem:", f"  kind: {kind}"]
    lines += [f"  # {name}: {key.description}" for name, key in keys.items()]
    return {f"{kind}.yaml": "\n".join([*lines, ""]).encode()}


def _is_standard_output(path: Path) -> bool:
    """As after `smcrun init curve > curve.yaml`."""
    try:
        return os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except OSError:
        return False
