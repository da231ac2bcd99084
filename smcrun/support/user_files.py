"""The files that a user's model depends on, which a run hashes and sends to a cluster."""

import ast
from collections.abc import Iterable, Iterator
from pathlib import Path

from smcrun.support.errors import InputError


def with_neighbours(files: Iterable[Path]) -> tuple[Path, ...]:
    """The files, and the modules beside each Python file that it imports, directly or not.

    They are found by reading the imports, so one inside a function counts before it has run.
    """
    found = dict.fromkeys(files)
    for start in [one for one in found if one.suffix == ".py"]:
        unread = [start]
        while unread:
            for name in sorted(_imported(unread.pop())):
                fresh = [one for one in _module_files(start.parent, name) if one not in found]
                found |= dict.fromkeys(fresh)
                unread += [one for one in fresh if one.suffix == ".py"]
    return tuple(found)


def listed_files(paths: Iterable[Path]) -> list[Path]:
    """Those under `problem.files`, where a folder stands for all that is in it."""
    files: list[Path] = []
    for index, path in enumerate(paths):
        if not path.exists():
            raise InputError(f"there is no {path}.", ("problem", "files", index))
        inside = (one for one in sorted(path.rglob("*")) if "__pycache__" not in one.parts)
        files += [path] if path.is_file() else filter(Path.is_file, inside)
    return files


def _imported(path: Path) -> set[str]:
    """The top-level names."""
    try:
        tree = ast.parse(path.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return set()
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return {name.partition(".")[0] for name in names} - {"smcrun"}


def _module_files(folder: Path, name: str) -> Iterator[Path]:
    for suffix in (".py", ".so", ".*.so", ".pyd", ".*.pyd"):
        yield from sorted(folder.glob(name + suffix))
        yield from sorted(folder.glob(f"{name}/**/*{suffix}"))
