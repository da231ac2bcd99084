"""How a loop that evaluates no objective learns that its run must stop.

The evaluator looks at the limits before each evaluation. Every other loop that can run long calls
`check_time` in each round, and needs no job passed down to it for that.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

# A step of a cloud that tests only constraints is no evaluation, and would go on for many minutes
# under the smallest budget. These many suffice for any ordinary region in a few dimensions.
_FREE_STEPS, _STEPS_PER_EVALUATION = 5000, 2


class Limited(Protocol):
    max_evaluations: float

    def check_time(self) -> None: ...

    def stopped(self, limit: str) -> Exception: ...


_JOB: ContextVar[Limited | None] = ContextVar("job", default=None)


@contextmanager
def under_limits(job: Limited) -> Iterator[None]:
    """Makes this the job under way, in this thread."""
    token = _JOB.set(job)
    try:
        yield
    finally:
        _JOB.reset(token)


def check_time() -> None:
    """Raises `Stopped` or `KeyboardInterrupt` as the job under way would; outside one, nothing."""
    if job := _JOB.get():
        job.check_time()


def check_steps(steps: int) -> None:
    """As `check_time`, for a search that has taken so many steps and evaluated nothing."""
    check_time()
    if (job := _JOB.get()) and steps > max(
        _FREE_STEPS, _STEPS_PER_EVALUATION * job.max_evaluations
    ):
        raise job.stopped("max_evaluations")
