"""Workers of a dask.distributed cluster, which need share no file system with the run."""

import asyncio
import contextlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from pathlib import Path
from typing import Any

from smcrun._version import __version__
from smcrun.execution.workers.executors import Work, lost_again
from smcrun.execution.workers.one_thread import limit_loaded, settings
from smcrun.execution.workers.payload import (
    RECEIVED,
    Payload,
    ReceivedPayload,
    path_under,
    result_of,
    run_serialised,
)
from smcrun.support.errors import Breakdown, InputError, SmcrunError
from smcrun.support.extras import install_hint

try:
    from distributed import Client, KilledWorker, WorkerPlugin
except ImportError:
    raise InputError(f"--cluster needs Dask. {install_hint('cluster')}") from None

_CONNECT_SECONDS = 4
_RECOUNT_SECONDS = 2.0
_SENDING = logging.getLogger("distributed.batched")
_NOT_RECEIVED = "it did not accept the run's files, and its own log says why"
# On a worker: why it could not take a run's problem, by the run's token.
_REFUSALS: dict[str, str] = {}


class _PayloadPlugin(WorkerPlugin):
    """The scheduler hands this to each worker once, also to those that join later."""

    def __init__(self, payload: Payload, files: Iterable[Path]) -> None:
        self.name, self.version = f"smcrun-{payload.token}", __version__
        self.token, self.packed = payload.token, payload.packed
        self.files = {str(path): (path.read_bytes(), path.stat().st_mode) for path in files}

    def setup(self, worker: Any) -> None:
        """Dask passes on an error only from the workers that are there at the start. A later one
        logs it and takes work all the same, so the cause is kept for `_run_if_current`."""
        try:
            self._unpack(worker)
        except Exception as error:
            _REFUSALS[self.token] = _cause(error)
            raise

    def _unpack(self, worker: Any) -> None:
        if self.version != __version__:
            raise InputError(f"a worker has smcrun {__version__}, and the run has {self.version}")
        self.root = Path(tempfile.mkdtemp(prefix="smcrun-", dir=worker.local_directory))
        for name, (content, mode) in self.files.items():
            path = path_under(self.root, Path(name))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            path.chmod(mode & 0o700 | 0o600)
        os.environ.update({name: one for name, one in settings().items() if "NUMBA" not in name})
        limit_loaded()
        RECEIVED[self.token] = ReceivedPayload(self.packed, self.root)

    def teardown(self, worker: Any) -> None:
        _REFUSALS.pop(self.token, None)
        if received := RECEIVED.pop(self.token, None):
            received.close()
        if hasattr(self, "root"):
            shutil.rmtree(self.root, ignore_errors=True)


def _run_if_current(token: str, serialised: bytes) -> bytes | str:
    """The answer, or as text the reason why this worker cannot give one."""
    if (received := RECEIVED.get(token)) is None:
        # Work may also still be queued on a worker when its run has ended.
        return _REFUSALS.get(token, _NOT_RECEIVED)
    try:
        _ = received.subject
    except Exception as error:
        return _cause(error)
    return run_serialised(serialised)


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, SmcrunError) else f"{type(error).__name__}: {error}"


async def _reply(task: Any) -> bytes:
    try:
        reply = await task
        if isinstance(reply, bytes) and reply:
            return reply
        # A worker with an earlier version refuses with empty bytes.
        holders = await task.client.scheduler.who_has(keys=[task.key])
        raise Breakdown(
            f"The worker at {', '.join(holders.get(task.key, ())) or 'an unknown address'} cannot "
            f"take the problem: {(reply or _NOT_RECEIVED).rstrip('.')}. Every worker needs smcrun "
            f"{__version__} and the packages that the model imports. Mend or stop that worker."
        )
    finally:
        task.release()


class DaskCluster:
    """`address` is a scheduler's, or the path of its scheduler file."""

    latency = 0.01
    is_up = True

    def __init__(
        self, address: str, subject: Any, files: Iterable[Path], tell: Callable[[str], None]
    ) -> None:
        self._address, self._tell = address, tell
        self._payload = Payload(subject)
        self._plugin = _PayloadPlugin(self._payload, files)
        self._client = _connected(address)
        self._awaited: set[Future[Any]] = set()
        self._threads, self._counted_at = -1, -_RECOUNT_SECONDS
        _SENDING.addFilter(_is_serious)
        try:
            self._client.register_plugin(self._plugin)
        except Exception as error:
            self.close()
            raise InputError(
                f"the cluster at {address} cannot take the problem ({error}). Its scheduler and "
                f"workers need smcrun {__version__}, and the packages that the model imports."
            ) from None

    @property
    def slots(self) -> int:
        """Workers come and go."""
        if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            self._counted_at = time.monotonic()
            with self._talking():
                threads = sum(self._client.nthreads().values())
            if self._threads and not threads:
                self._tell(f"The cluster at {self._address} has no workers yet. Waiting for some.")
            self._threads = threads
        # Work that waits is what makes an adaptive cluster grow.
        return self._threads or 8

    def submit(self, work: Work) -> Future[Any]:
        serialised = self._payload.serialise(work)
        with self._talking():
            task = self._client.submit(_run_if_current, self._payload.token, serialised, pure=False)
            # Dask's own executor never ends a future whose result is lost on its way here.
            future = asyncio.run_coroutine_threadsafe(_reply(task), self._client.loop.asyncio_loop)
        self._awaited.add(future)
        future.add_done_callback(self._awaited.discard)
        return future

    def result(self, future: Future[Any]) -> Any:
        try:
            with self._talking():
                reply = future.result()
        except KilledWorker:
            raise lost_again() from None
        return result_of(reply)

    def close(self) -> None:
        # The scheduler may be gone, and then there is nothing left to tidy.
        if self._client.status == "running":
            with contextlib.suppress(Exception):
                for future in self._awaited.copy():
                    future.cancel()
                self._client.unregister_worker_plugin(self._plugin.name)
        # Dask logs a traceback when closing cuts short its attempt to reconnect.
        before = logging.root.manager.disable
        logging.disable(logging.ERROR)
        with contextlib.suppress(Exception):
            self._client.close(timeout=_CONNECT_SECONDS)
        logging.disable(before)
        _SENDING.removeFilter(_is_serious)

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise Breakdown(f"The connection to the cluster at {self._address} was lost.") from None


def _is_serious(record: logging.LogRecord) -> bool:
    """Dask notes a lost connection with a traceback, and the run says it in a sentence."""
    return record.levelno > logging.INFO


def _connected(address: str) -> Any:
    is_file = address.endswith(".json")
    if not address.strip() or (is_file and not Path(address).is_file()):
        raise InputError(f"--cluster {address!r}: that is no address, and no scheduler file.")
    try:
        place = {"scheduler_file" if is_file else "address": address}
        return Client(**place, timeout=_CONNECT_SECONDS, set_as_default=False, name="smcrun")
    except Exception as error:
        cause = "no scheduler answers" if isinstance(error, OSError) else str(error)
        raise InputError(
            f"cannot reach a cluster at {address}: {cause}. `dask scheduler` prints its address, "
            "which looks like tcp://HOST:8786."
        ) from None
