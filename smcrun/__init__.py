"""Global optimisation and statistical inference by Sequential Monte Carlo.

The names in `__all__` are the public interface; every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from smcrun._version import __version__
from smcrun.support.errors import InputError, RunError, SmcrunError

if TYPE_CHECKING:
    from smcrun.library.calls import compare, load, optimize, sample
    from smcrun.library.curve_fitting import curve_fit
    from smcrun.library.minimizing import minimize
    from smcrun.library.result import Result

__all__ = [
    "InputError",
    "Result",
    "RunError",
    "SmcrunError",
    "__version__",
    "compare",
    "curve_fit",
    "load",
    "minimize",
    "optimize",
    "sample",
]

# Imported on first use, so that `smcrun --help` is quick.
_HOMES = {
    "load": "library.calls",
    "optimize": "library.calls",
    "sample": "library.calls",
    "minimize": "library.minimizing",
    "Result": "library.result",
    "compare": "library.calls",
    "curve_fit": "library.curve_fitting",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'smcrun' has no attribute '{name}'")
    return getattr(import_module(f"smcrun.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
