"""The log of costly calls, from which a resumed run takes what it has already paid for."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from smcrun.support.errors import Breakdown

# A program that fails this often before it has once succeeded is taken to be broken.
_MOST_FAILURES_AT_FIRST = 100


@dataclass(frozen=True)
class Call:
    """One point's height. A program that failed has a kind of `failure`, and `detail` on it."""

    height: float
    seconds: float = 0.0
    failure: str = ""
    detail: str = ""


class CallLog:
    """Calls by a key for their place in the run. `write` gets each new one, with its parameters."""

    def __init__(
        self,
        earlier: Iterable[tuple[str, Call]] = (),
        write: Callable[[str, dict[str, Any], Call], None] | None = None,
    ) -> None:
        self._earlier = dict(earlier)
        self._write, self._lock = write, threading.Lock()
        self.outcomes = Counter(call.failure for call in self._earlier.values())
        if not self.outcomes[""]:
            # Where nothing ever worked, the cause may have been mended since.
            self._earlier, self.outcomes = {}, Counter()

    def find(self, key: str) -> Call | None:
        return self._earlier.get(key)

    def add(self, key: str, parameters: dict[str, Any], call: Call) -> None:
        with self._lock:
            if self._write:
                self._write(key, parameters, call)
            self.outcomes[call.failure] += 1
            if not self.outcomes[""] and self.outcomes.total() >= _MOST_FAILURES_AT_FIRST:
                raise Breakdown(
                    f"The program failed on all of its first {_MOST_FAILURES_AT_FIRST} calls. On "
                    f"the last, it {call.detail}"
                )
