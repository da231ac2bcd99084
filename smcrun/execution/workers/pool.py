"""When workers are worth using, from what the run has cost so far. No number depends on this."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smcrun.execution.workers.executors import Executor

# Starting workers takes about a second, so less work than this is quicker in one process.
_WORTH_STARTING_SECONDS = 3.0
_NEGLIGIBLE_SECONDS = 0.002
_COSTLY_SECONDS = 0.005
# A batch is worth sending only if it takes this many round trips.
_BATCH_PER_LATENCY = 10
# The weight that earlier timings keep at each new one.
_MEMORY = 0.8
# A run has seldom more independent parts than this, and each idle worker costs memory.
_MOST_FOR_CHEAP = 16


@dataclass
class WorkerPool:
    """`subject` (the problem) and the user's `files` reach each worker once.

    With `is_external`, a call only waits for another program. `seconds_per_point` is the recent
    cost of a point, and `serial_seconds` the time spent on work that workers could have shared.
    """

    subject: Any = None
    files: tuple[Path, ...] = ()
    is_external: bool = False
    seconds_per_point: float | None = None
    serial_seconds: float = 0.0
    _executor: "Executor | None" = None
    _is_remote: bool = False
    _recent: tuple[float, float] = (0.0, 0.0)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def connect(self, address: str, tell: Callable[[str], None]) -> None:
        from smcrun.execution.workers.dask import DaskCluster

        self._executor, self._is_remote = DaskCluster(address, self.subject, self.files, tell), True

    def executor(self, workers: int | None) -> "Executor":
        with self._lock:
            if self._executor is None:
                from smcrun.execution.workers.executors import Threads
                from smcrun.execution.workers.processes import Processes, cores

                count = workers or (cores() if self.is_costly else min(cores(), _MOST_FOR_CHEAP))
                self._executor = (
                    Threads(count) if self.is_external else Processes(count, self.subject)
                )
            return self._executor

    def close(self) -> None:
        if self._executor:
            self._executor.close()

    def note_cost(self, seconds: float, points: int) -> None:
        before = self._recent
        self._recent = recent = (_MEMORY * before[0] + seconds, _MEMORY * before[1] + points)
        self.seconds_per_point = max(recent[0] / recent[1], 1e-12)

    @property
    def is_remote(self) -> bool:
        return self._is_remote

    @property
    def is_costly(self) -> bool:
        return self.is_external or (self.seconds_per_point or 0.0) >= _COSTLY_SECONDS

    @property
    def may_be_costly(self) -> bool:
        """A user's code that has not been timed yet."""
        return self.seconds_per_point is None and bool(self.files) and not self.is_external

    def may_share(self, points: int) -> bool:
        """False for a batch so quick that even asking where it should run would slow it down."""
        return (
            self.seconds_per_point is None
            or self.is_external
            or self.seconds_per_point * points > _NEGLIGIBLE_SECONDS
        )

    def is_ready_for(self, seconds: float, workers: int | None) -> bool:
        """Whether to spread so much work. Unless they were asked for, workers start only once that
        pays, and the work goes on here until they are up."""
        if workers or self._is_remote:
            return True
        if not (self._executor or self.is_external):
            if self.serial_seconds + seconds < _WORTH_STARTING_SECONDS:
                return False
            from smcrun.execution.workers.processes import cores

            if cores() == 1:
                return False
        return self.executor(workers).is_up

    def is_ready_for_batch(self, points: int, pieces: int, workers: int | None) -> bool:
        if pieces == 1 and not self._is_remote:
            return False
        if self.is_external:
            return True
        if self.seconds_per_point is None:
            return bool(workers or self._is_remote)
        seconds = self.seconds_per_point * points
        latency = self._executor.latency if self._executor else 0.001
        # One slow call may only have been compiling, so it promises nothing by itself.
        promised = min(seconds, 3 * self.serial_seconds)
        return seconds > _BATCH_PER_LATENCY * latency and self.is_ready_for(promised, workers)
