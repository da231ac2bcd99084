"""Spreading independent parts of a job over local processes."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

# Starting workers takes about a second, so less work than this is quicker in one process.
_WORTH_SPREADING_SECONDS = 3.0
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


def side_by_side(
    count: int,
    here: Callable[[int], T],
    detached: Callable[[int], Callable[[], Any] | None],
    returned: Callable[[int, Any], T],
    workers: int | None,
) -> list[T]:
    """The results of all parts, in order. With `workers` unset, use the cores once that pays."""
    results: list[T] = []
    started = time.perf_counter()
    while len(results) < count:
        left = count - len(results)
        expected = (time.perf_counter() - started) / max(len(results), 1) * left
        pays = workers is None and expected > _WORTH_SPREADING_SECONDS
        if left > 1 and (pays or (workers or 1) > 1):
            break
        results.append(here(len(results)))
    else:
        return results

    from loky import cpu_count, get_reusable_executor

    pool = get_reusable_executor(workers or cpu_count(), env=_ONE_THREAD)
    errands = {index: detached(index) for index in range(len(results), count)}
    futures = {index: pool.submit(errand) for index, errand in errands.items() if errand}
    try:
        for index in errands:
            sent = futures.pop(index, None)
            results.append(returned(index, sent.result()) if sent else here(index))
    except BaseException:
        pool.shutdown(wait=False, kill_workers=True)
        raise
    return results
