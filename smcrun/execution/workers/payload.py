"""Sending work to another process, where the problem and the user's files have gone once before.

Work is pickled with references in place of the problem and its attributes. This is only ever
between a run and its own workers: nothing that is stored is a pickle.
"""

import io
import pickle
import threading
import uuid
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

import cloudpickle
import numpy as np

from smcrun.support.errors import SmcrunError
from smcrun.support.user_code import defining_file, load_object


class Payload:
    """The sender's side. `packed` is the subject itself, for `ReceivedPayload`."""

    def __init__(self, subject: Any) -> None:
        self.token = uuid.uuid4().hex
        self.packed = _dumps(subject, self.token, {})
        state = subject.__getstate__() or {}
        # Holding the objects keeps their ids from being given to others.
        self._known = {id(one): (name, one) for name, one in [*state.items(), ("", subject)]}

    def serialise(self, work: Callable[[], Any]) -> bytes:
        return _dumps(work, self.token, self._known)


class ReceivedPayload:
    """The worker's side. The user's files lie under `root`, or else where they are at home."""

    def __init__(self, packed: bytes, root: Path | None = None) -> None:
        self.root, self._packed = root, packed
        self._lock = threading.Lock()
        self._loaded: list[Any] = []

    @property
    def subject(self) -> Any:
        with self._lock:
            if not self._loaded:
                self._loaded.append(pickle.loads(self._packed))
        return self._loaded[0]

    def close(self) -> None:
        for subject in self._loaded:
            if hasattr(subject, "close"):
                subject.close()


RECEIVED: dict[str, ReceivedPayload] = {}


def path_under(root: Path, path: PurePath) -> Path:
    """Where a file of the sender's lies on a worker."""
    return root.joinpath(*path.parts[1:])


def run_serialised(serialised: bytes) -> bytes:
    """Run the work. A user's mistake goes home as an answer, so that no worker logs it as ours."""
    try:
        answer = pickle.loads(serialised)()
    except SmcrunError as error:
        answer = error
    return _dumps(answer, None, {})


def result_of(reply: bytes) -> Any:
    answer = pickle.loads(reply)
    if isinstance(answer, SmcrunError):
        raise answer
    return answer


class _Pickler(cloudpickle.Pickler):
    token: str | None
    known: dict[int, tuple[str, Any]]

    def reducer_override(self, obj: Any) -> Any:
        if id(obj) in self.known:
            return _attribute, (self.token, self.known[id(obj)][0])
        if isinstance(obj, np.ndarray):
            # Pickle would turn a view of columns into rows, whose sums round differently.
            return NotImplemented if obj.flags.forc else obj.copy("K").__reduce__()
        if isinstance(obj, Path) and obj.is_absolute() and self.token:
            return _moved, (self.token, str(obj))
        if file := defining_file(obj):
            return load_object, (file, obj.__name__, ())
        return super().reducer_override(obj)


def _dumps(content: Any, token: str | None, known: dict[int, tuple[str, Any]]) -> bytes:
    buffer = io.BytesIO()
    pickler = _Pickler(buffer)
    pickler.token, pickler.known = token, known
    pickler.dump(content)
    return buffer.getvalue()


def _attribute(token: str, name: str) -> Any:
    subject = RECEIVED[token].subject
    return getattr(subject, name) if name else subject


def _moved(token: str, text: str) -> Path:
    root, path = RECEIVED[token].root, Path(text)
    return path_under(root, path) if root and path_under(root, path).exists() else path
