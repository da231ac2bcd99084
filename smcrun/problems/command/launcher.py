"""Running a program with no shell, in a folder of its own, and leaving no process behind."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from smcrun.problems.command import watchdog
from smcrun.support.errors import Breakdown, InputError

# Only the end of each stream is kept, so that a talkative program cannot fill the memory.
_MOST_OUTPUT_BYTES = 2**20
_MOST_ERROR_BYTES = 2000
_GRACE_SECONDS = 1.0


@dataclass(frozen=True)
class ProcessResult:
    """`code` is None after the time limit. Of a long output only the end is kept."""

    code: int | None
    output: str
    errors: str


class Launcher:
    """Safe to use from many threads. It starts nothing until the first call."""

    def __init__(self) -> None:
        # Also on a cluster's worker, which may have another system than the run.
        if not hasattr(os, "killpg"):
            raise InputError(
                "a command needs the process groups of Linux or macOS; on Windows, use WSL.",
                ("problem", "kind"),
            )
        self._lock = threading.Lock()
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._is_closed = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Launcher, ()

    def run(
        self,
        arguments: Sequence[str],
        given: bytes,
        copies: Mapping[str, Path],
        timeout: float | None,
        output_file: str | None,
    ) -> ProcessResult:
        """`given` is the standard input, and `copies` are files for the folder, by name there."""
        folder = Path(tempfile.mkdtemp(dir=self._scratch()))
        try:
            # Unlike pipes, files never block, whatever a program and its children leave open.
            with contextlib.ExitStack() as stack:
                stdin, stdout, stderr = (
                    stack.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in range(3)
                )
                for name, path in copies.items():
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy(path, folder / name)
                stdin.write(given)
                stdin.seek(0)
                code = self._wait(self._start(arguments, folder, stdin, stdout, stderr), timeout)
                if output_file:
                    (folder / output_file).parent.mkdir(parents=True, exist_ok=True)
                    stdout = stack.enter_context((folder / output_file).open("a+b"))
                return ProcessResult(
                    code, _tail(stdout, _MOST_OUTPUT_BYTES), _tail(stderr, _MOST_ERROR_BYTES)
                )
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def close(self) -> None:
        """Ends the programs that are running, and returns once they are gone."""
        with self._lock:
            self._is_closed = True
            if self._watchdog and self._watchdog.returncode is None:
                self._watchdog.communicate()

    def _scratch(self) -> str:
        with self._lock:
            self._check_open()
            if self._watchdog is None:
                self._root = tempfile.mkdtemp(prefix="smcrun-")
                self._watchdog = subprocess.Popen(
                    [sys.executable, "-I", "-S", watchdog.__file__, self._root],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    start_new_session=True,
                )
        return self._root

    def _start(
        self, arguments: Sequence[str], folder: Path, *streams: IO[bytes]
    ) -> subprocess.Popen[bytes]:
        stdin, stdout, stderr = streams
        with self._lock:
            self._check_open()
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env=os.environ | {"PWD": str(folder)},
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
            self._tell_watchdog(f"+{process.pid}")
        return process

    def _wait(self, process: subprocess.Popen[bytes], timeout: float | None) -> int | None:
        is_late = threading.Event()

        def end_late() -> None:
            is_late.set()
            watchdog.end_family(process.pid)

        timer = threading.Timer(timeout or 0, end_late)
        try:
            if timeout:
                timer.start()
            process.wait()
        except BaseException:
            watchdog.end_family(process.pid)
            process.wait()
            raise
        finally:
            timer.cancel()
            watchdog.end_group(process.pid)
        if process.returncode == -signal.SIGTERM:
            # A batch system signals all its processes, and the run's own signal may be on its way.
            time.sleep(_GRACE_SECONDS)
        with self._lock:
            # A program that was ended with the run has not failed.
            self._check_open()
            self._tell_watchdog(f"-{process.pid}")
        return None if is_late.is_set() else process.returncode

    def _check_open(self) -> None:
        if self._is_closed:
            raise Breakdown("The run has ended.")

    def _tell_watchdog(self, line: str) -> None:
        assert self._watchdog and self._watchdog.stdin
        # A batch system that ends the run may have ended the watchdog first.
        with contextlib.suppress(BrokenPipeError):
            self._watchdog.stdin.write(f"{line}\n".encode())


def _tail(file: IO[bytes], most: int) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - most))
    return file.read(most).decode(errors="replace")
