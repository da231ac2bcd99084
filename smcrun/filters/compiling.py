"""Compiling once: numba's cache on disk, made safe for code that spans several files."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from smcrun.engine.compiling import cached

_COMPILED_FILES = ("lanes", "fastmath", "kernel", "codegen", "draws")


@cache
def _sources() -> bytes:
    folder = Path(__file__).parent
    return b"".join((folder / f"{name}.py").read_bytes() for name in _COMPILED_FILES)


def compiled(decorator: Any, function: Callable[..., Any], variant: str = "") -> Any:
    """`function` compiled by one of numba's decorators, or read from the cache.

    Numba names a cache entry after the function and watches only the function's own file, so the
    name is given a digest of all that goes into the code.
    """
    digest = hashlib.sha256(_sources() + variant.encode()).hexdigest()[:20]
    function.__qualname__ = f"{function.__name__}_{digest}"
    return cached(decorator, function, error_model="numpy")
