"""The one interface to anything that runs calls, and the calls that are out on one."""

import contextlib
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

from smcrun.support.errors import Breakdown

_PATIENCE_SECONDS = 0.1
# Work that loses its worker this often is taken to be the cause.
_MOST_LOSSES = 3

Work = Callable[[], Any]


class WorkerLost(Exception):
    """The worker died before it answered; the call may do better on another."""


class Executor(Protocol):
    """`latency` is roughly the seconds that it takes to send a call and get its answer."""

    latency: float

    @property
    def slots(self) -> int:
        """How many calls can run at once."""

    @property
    def is_up(self) -> bool: ...

    def submit(self, work: Work) -> Future[Any]: ...

    def result(self, future: Future[Any]) -> Any: ...

    def close(self) -> None:
        """Without waiting for calls that are running."""


class Threads:
    latency = 1e-4
    is_up = True

    def __init__(self, slots: int) -> None:
        self.slots, self._pool = slots, ThreadPoolExecutor(slots)

    def submit(self, work: Work) -> Future[Any]:
        return self._pool.submit(work)

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def close(self, wait: bool = False) -> None:
        self._pool.shutdown(wait, cancel_futures=True)


class PendingCalls:
    """Calls that are out, each with a label. One whose worker dies is sent again.

    Those that are never collected end by themselves, or when the executor is closed.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._out: dict[Future[Any], tuple[Any, Work, int]] = {}
        self._done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._out)

    def send(self, label: Any, work: Work, losses: int = 0) -> None:
        future = self._executor.submit(work)
        self._out[future] = (label, work, losses)
        future.add_done_callback(self._done.put)

    def completed(self) -> Iterator[tuple[Any, Any]]:
        """The label and result of each call that has ended, after a short wait for the first."""
        patience = _PATIENCE_SECONDS
        with contextlib.suppress(queue.Empty):
            while self._out:
                future, patience = self._done.get(timeout=patience), 0
                label, work, losses = self._out.pop(future)
                try:
                    result = self._executor.result(future)
                except WorkerLost:
                    if losses + 1 == _MOST_LOSSES:
                        raise lost_again() from None
                    self.send(label, work, losses + 1)
                else:
                    yield label, result


def lost_again() -> Breakdown:
    return Breakdown(
        "Workers died again and again on the same work. The model may be crashing its process, or "
        "the workers may be short of memory; try fewer of them."
    )
