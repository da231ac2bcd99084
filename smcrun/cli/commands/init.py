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
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the config for this table, not for an example."),
    ] = None,
    response: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The column to explain. Default: the last that suits."),
    ] = None,
) -> None:
    """Write and show a commented config that runs as it is.

    It becomes KIND.yaml, beside any example data or code that it needs.

    \b
    Example:
      smcrun init curve
      smcrun init model --data trial.xlsx --response weight
    """
    from smcrun.problems.registry import PROBLEMS

    if kind not in PROBLEMS:
        raise InputError(f"there is no problem '{kind}'.{nearest(kind, PROBLEMS)}")
    if response and not data:
        raise InputError("--response names a column of the table that --data gives.")
    contents = _for_table(kind, data, response, out) if data else _template(kind)
    files = {out / name: content for name, content in contents.items()}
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


def _for_table(kind: str, data: Path, response: str | None, out: Path) -> dict[str, bytes]:
    from smcrun.config.starting import starting_files
    from smcrun.data.mentions import Mentions
    from smcrun.data.options import DataOptions
    from smcrun.data.reader import read_table

    options = DataOptions(path=data)
    table = read_table(options, Mentions.of([response] if response else []))
    try:
        path = Path(os.path.relpath(options.path, out.resolve()))
    except ValueError:  # The two are on different drives.
        path = options.path
    files = starting_files(kind, table, path.as_posix(), response)
    return {name: text.encode() for name, text in files.items()}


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
