"""How long each batch of rows took, measured from outside so that no number depends on it."""

import threading
import time
from collections import Counter, defaultdict

from smcrun.execution.job import Job


class Stopwatch:
    """An observer of stages. It sees those of this process and this invocation, and no others."""

    def __init__(self) -> None:
        self._seconds: dict[int, float] = defaultdict(float)
        self._passes: Counter[int] = Counter()
        self._last = threading.local()

    def __call__(self, job: Job) -> None:
        now, stage = time.perf_counter(), job.session.latest
        before, started = getattr(self._last, "seen", (None, now))
        if stage is None or stage is before:
            return
        self._last.seen = stage, now
        if before and stage.index == before.index + 1 and "rows" in stage.report:
            rows = int(stage.report["rows"])
            self._seconds[rows] += now - started
            # A hard batch takes several stages, and every group takes every batch.
            self._passes[rows] += before.report.get("rows") != rows or not self._passes[rows]

    def timings(self) -> dict[str, object]:
        """The content of timings.json: by the rows that a batch reached, one group's seconds."""
        rows = sorted(self._seconds)
        seconds = [self._seconds[one] / self._passes[one] for one in rows]
        return {"rows": rows, "seconds": seconds} if rows else {}
