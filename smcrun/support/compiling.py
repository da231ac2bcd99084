"""numba's compiler, with a cache on disk that is neither stale nor damaged when it is used."""

import ast
import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

_log = logging.getLogger(__name__)
_SUBJECT = "for this kind of problem"


def jit(
    signature: Any = None, subject: str = _SUBJECT, **options: Any
) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, which compiles at the first call, or at once for a given signature.

    `subject` completes the sentence "Compiling ..." that a user sees.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(**options)(function)
        compiled._cache = _cache_for(function, subject)
        if signature is not None:
            compiled.compile(signature)
            compiled.disable_compile()
        return compiled

    return decorate


def _cache_for(function: Callable[..., Any], subject: str) -> Any:
    """numba picks a folder beside the package or, if that is read-only, in the user's home."""
    try:
        kept = FunctionCache(function)
    except (RuntimeError, OSError):
        _cannot_keep()
        return NullCache()
    versions = f"{numba.__version__} {llvmlite.__version__} {np.__version__}"
    stem = Path(kept.cache_path, kept._impl.filename_base)
    kept._cache_file = _Entries(stem, versions + _sources_digest(function.__module__), subject)
    return kept


class _Entries:
    """Stands in for numba's `IndexDataCacheFile`, which watches only the function's own file and
    runs whatever bytes it finds. Here each entry is one file, headed by a checksum of its code and
    of all that the code was made from."""

    def __init__(self, stem: Path, origin: str, subject: str) -> None:
        self._stem, self._origin, self._subject = stem, origin, subject

    def load(self, key: Any) -> Any:
        """None has numba compile the function, and save it over the entry."""
        with suppress(OSError):
            checksum, _, code = self._path(key).read_bytes().partition(b"\n")
            if checksum == self._checksum(key, code):
                return pickle.loads(code)
        _say_once(logging.INFO, f"Compiling {self._subject}. This is done once.")
        return None

    def save(self, key: Any, data: Any) -> None:
        path, code = self._path(key), dumps(data)
        # Workers may save the same entry at once.
        partial = path.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(self._checksum(key, code) + b"\n" + code)
            os.replace(partial, path)
        except OSError:
            _cannot_keep()
            with suppress(OSError):
                partial.unlink()

    def _path(self, key: Any) -> Path:
        return Path(f"{self._stem}.{_digest(repr(key))}.nbc")

    def _checksum(self, key: Any, code: bytes) -> bytes:
        return hashlib.sha256(f"{self._origin} {key!r}".encode() + code).hexdigest().encode()


@cache
def _sources_digest(module: str) -> str:
    return _digest(repr(sorted(sources(module).items())))


def sources(module: str) -> dict[str, str]:
    """The text of a module, and of all in its package that it imports, directly or not."""
    package = module.partition(".")[0]
    top = sys.modules[package]
    root = Path(str(top.__file__)).parents[hasattr(top, "__path__")]
    found: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        path = root.joinpath(*name.split("."))
        is_package = (path / "__init__.py").is_file()
        path = path / "__init__.py" if is_package else path.with_suffix(".py")
        if name not in found and name.partition(".")[0] == package and path.is_file():
            found[name] = path.read_text(encoding="utf-8")
            waiting += _imports(found[name], name if is_package else name.rpartition(".")[0])
    return found


@cache
def _imports(source: str, package: str) -> tuple[str, ...]:
    """Every name that may be a module which the source imports."""
    names: list[str] = []
    statements: list[ast.AST] = [ast.parse(source)]
    for node in statements:
        if isinstance(node, ast.Import):
            names += (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names += (origin, *(f"{origin}.{alias.name}" for alias in node.names))
        else:
            statements += (
                one for one in ast.iter_child_nodes(node) if not isinstance(one, ast.expr)
            )
    return tuple(names)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def _cannot_keep() -> None:
    _say_once(
        logging.WARNING,
        "No folder can be written to keep compiled code, so every run compiles it. "
        "Set NUMBA_CACHE_DIR to a folder of yours.",
    )


@cache
def _say_once(level: int, message: str) -> None:
    _log.log(level, message)
