"""Ending a run in good order when it is told to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from smcrun.execution.job import Session


@contextmanager
def interrupting(session: Session) -> Iterator[None]:
    """The first Ctrl-C, SIGTERM or hang-up raises `KeyboardInterrupt`.

    Later ones are ignored, since the run is by then saving its work.
    """

    def interrupt(number: int, frame: Any) -> None:
        if not session.is_interrupted:
            session.is_interrupted = True
            raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    # Under nohup a hang-up is ignored, and must stay so.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
