"""calls.jsonl: a line for each finished call of a costly objective."""

import json
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from smcrun.execution.call_log import Call, CallLog
from smcrun.results.files import sync_folder
from smcrun.support.errors import Breakdown

NAME = "calls.jsonl"
_SYNC_SECONDS = 1.0


class CallFile:
    """`value_of` turns a height into the user's terms, and back."""

    def __init__(self, folder: Path, value_of: Callable[[float], float]) -> None:
        self._path, self._value_of = folder / NAME, value_of
        self._synced_at = time.monotonic()
        self._is_torn = False

    def log(self) -> CallLog:
        return CallLog(self._earlier(), self._append)

    def _earlier(self) -> Iterator[tuple[str, Call]]:
        """A line that a crash tore is passed over, and its call is made again."""
        if not self._path.is_file():
            return
        with self._path.open("rb") as file:
            for line in file:
                self._is_torn = not line.endswith(b"\n")
                try:
                    entry = json.loads(line)
                    height = self._value_of(float(entry["value"]))
                    call = Call(height, float(entry["seconds"]), str(entry.get("failure", "")))
                    yield str(entry["key"]), call
                except (ValueError, LookupError, TypeError):
                    continue

    def _append(self, key: str, parameters: dict[str, Any], call: Call) -> None:
        value = float(self._value_of(call.height))
        entry = {
            "parameters": parameters,
            "value": value if math.isfinite(value) else str(value),
            "seconds": round(call.seconds, 4),
            **({"failure": call.failure, "detail": call.detail} if call.failure else {}),
            "key": key,
        }
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" * self._is_torn + json.dumps(entry) + "\n")
                self._is_torn = False
                if time.monotonic() > self._synced_at + _SYNC_SECONDS:
                    file.flush()
                    os.fsync(file.fileno())
                    sync_folder(self._path.parent)
                    self._synced_at = time.monotonic()
        except OSError as error:
            raise Breakdown(f"Cannot write {self._path}: {error.strerror}.") from None
