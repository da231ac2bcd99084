"""How a loop that evaluates no objective learns that its run must stop.

The gate looks at the clock before each evaluation. Every other loop that can run long calls
`check_time` in each round, and needs no job passed down to it for that.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CHECK: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


def check_time() -> None:
    """Raises `Stopped` or `KeyboardInterrupt` as the job under way would; outside one, nothing."""
    if check := _CHECK.get():
        check()


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """What `check_time` does meanwhile, in this thread."""
    token = _CHECK.set(check)
    try:
        yield
    finally:
        _CHECK.reset(token)
