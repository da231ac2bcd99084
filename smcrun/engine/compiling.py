"""numba's compiler, with its cache on disk wherever there is a folder for one."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import event

_log = logging.getLogger(__name__)


def cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """numba keeps the code beside the package or, if that is read-only, in the user's folder."""
    try:
        return decorator(cache=True, **options)(function)
    except (RuntimeError, OSError):
        _say_once(
            logging.WARNING,
            "No folder can be written to keep compiled code, so every run compiles it. "
            "Set NUMBA_CACHE_DIR to a folder of yours.",
        )
        return decorator(**options)(function)


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, which compiles at the first call."""
    return lambda function: cached(numba.njit, function, **options)


@cache
def _say_once(level: int, message: str) -> None:
    _log.log(level, message)


class _Announcer(event.Listener):
    """Hears of every function that is not in the cache, a user's own included."""

    def on_start(self, compiling: Any) -> None:
        module = compiling.data["module"] or ""
        if module.startswith("smcrun.filters"):
            _say_once(
                logging.INFO, "Compiling the particle filter for this model. This is done once."
            )
        elif module.startswith("smcrun."):
            _say_once(logging.INFO, "Compiling for this kind of problem. This is done once.")

    def on_end(self, _: Any) -> None:
        """Nothing is said afterwards."""


event.register("numba:run_pass", _Announcer())
