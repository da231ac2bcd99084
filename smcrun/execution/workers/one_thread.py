"""Linear algebra on one thread, everywhere.

The last digits of a threaded product depend on the number of threads, and workers that each used
every core would fight over them.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_BLAS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# A user's own parallel code may have more, if the environment says so.
_OTHERS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


def settings() -> dict[str, str]:
    """For the environment of a process that is yet to load its libraries."""
    return dict.fromkeys(_BLAS, "1") | {name: os.environ.get(name, "1") for name in _OTHERS}


def limit_loaded() -> int:
    """Hold the libraries already in memory to one thread, and say how many they had."""
    if "numpy" not in sys.modules:
        return 1
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas").get_original_num_threads()["blas"] or 1


@contextmanager
def one_thread() -> Iterator[None]:
    # numba refuses a change to its setting once it is loaded.
    wanted = settings()
    if "numba" in sys.modules:
        del wanted["NUMBA_NUM_THREADS"]
    before, threads = {name: os.environ.get(name) for name in wanted}, limit_loaded()
    os.environ.update(wanted)
    try:
        yield
    finally:
        if "numba" in sys.modules:
            before.pop("NUMBA_NUM_THREADS", None)
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
        if threads > 1:
            from threadpoolctl import threadpool_limits

            threadpool_limits(threads, "blas")
