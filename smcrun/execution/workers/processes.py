"""Workers on this machine."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from functools import cache
from typing import Any

from smcrun.execution.workers.executors import Work, WorkerLost
from smcrun.execution.workers.one_thread import settings


@cache
def cores() -> int:
    """Those that this process may use, which a container or a batch system can limit."""
    from loky import cpu_count

    return cpu_count()


class Processes:
    latency = 0.001

    def __init__(self, slots: int, subject: Any) -> None:
        from smcrun.execution.workers.payload import Payload

        self.slots, self._payload = slots, Payload(subject)
        self._lock = threading.Lock()
        self._start()

    def _start(self) -> None:
        from loky import ProcessPoolExecutor

        arguments = (self._payload.token, self._payload.packed, os.getpid())
        self._pool = ProcessPoolExecutor(
            self.slots, initializer=_initialise_worker, initargs=arguments, env=settings()
        )
        with _children_ignoring_sigint():
            self._greeting = self._pool.submit(_load, self._payload.token)

    @property
    def is_up(self) -> bool:
        return bool(self._greeting.done())

    def submit(self, work: Work) -> Future[Any]:
        from smcrun.execution.workers.payload import run_serialised

        serialised = self._payload.serialise(work)
        with self._lock:
            try:
                return self._pool.submit(run_serialised, serialised)
            except BrokenExecutor:
                self.close()
                self._start()
                return self._pool.submit(run_serialised, serialised)

    def result(self, future: Future[Any]) -> Any:
        from smcrun.execution.workers.payload import result_of

        try:
            return result_of(future.result())
        except BrokenExecutor:
            raise WorkerLost from None

    def close(self) -> None:
        # loky needs psutil for this. Without it, it calls `pgrep`, which slim systems lack.
        self._pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def _children_ignoring_sigint() -> Iterator[None]:
    """Ctrl-C reaches every process of the terminal's group, but only the run should answer it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # Starting this helper, as the first worker would, lifts the block.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _initialise_worker(token: str, packed: bytes, parent: int) -> None:
    from smcrun.execution.workers.payload import RECEIVED, ReceivedPayload

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Standard output is for the answer alone.
    os.dup2(2, 1)
    RECEIVED[token] = ReceivedPayload(packed)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """Only POSIX gives an orphan a new parent, so the run itself is watched."""
    import psutil

    with contextlib.suppress(psutil.NoSuchProcess):
        run = psutil.Process(parent)
        while run.is_running() and run.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)


def _load(token: str) -> bool:
    from smcrun.execution.workers.payload import RECEIVED

    return RECEIVED[token].subject is not None
