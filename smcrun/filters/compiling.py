"""Compiling once: numba's cache on disk, made safe for code that spans several files."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import event

_log = logging.getLogger(__name__)
_COMPILED_FILES = ("lanes", "fastmath", "kernel", "codegen", "draws")


@cache
def _sources() -> bytes:
    folder = Path(__file__).parent
    return b"".join((folder / f"{name}.py").read_bytes() for name in _COMPILED_FILES)


def compiled(decorator: Any, function: Callable[..., Any], variant: str = "") -> Any:
    """`function` compiled by one of numba's decorators, or read from the cache.

    Numba names a cache entry after the function and watches only the function's own file, so the
    name is given a digest of all that goes into the code. Numba keeps the entry beside the package
    or, where that is read-only, in the user's cache folder.
    """
    digest = hashlib.sha256(_sources() + variant.encode()).hexdigest()[:20]
    function.__qualname__ = f"{function.__name__}_{digest}"
    with _announced():
        try:
            return decorator(cache=True, error_model="numpy")(function)
        except (RuntimeError, OSError):
            _log.warning(
                "No folder can be written to keep the compiled filter, so every run compiles it. "
                "Set NUMBA_CACHE_DIR to a folder of yours."
            )
            return decorator(error_model="numpy")(function)


class _Announcer(event.Listener):
    spoken = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.spoken:
            _Announcer.spoken = True
            _log.info("Compiling the particle filter for this model. This is done once.")

    def on_end(self, _: Any) -> None:
        """Nothing is said afterwards."""


@contextmanager
def _announced() -> Iterator[None]:
    with event.install_listener("numba:run_pass", _Announcer()):
        yield
