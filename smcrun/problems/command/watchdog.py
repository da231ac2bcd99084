"""Ends programs with all that they started. Run as a script, it does so for a run that was killed.

The script reads `+PID` and `-PID` as programs start and end. Its input closes when the run dies,
however that happens. It imports only the standard library, to start quickly.
"""

import contextlib
import os
import shutil
import signal
import sys


def end_group(leader: int) -> None:
    with contextlib.suppress(OSError):
        os.killpg(leader, signal.SIGKILL)


def end_family(leader: int) -> None:
    """Also the descendants that left its process group, where /proc shows them."""
    kin = {}
    for name in filter(str.isdecimal, os.listdir("/proc") if os.path.isdir("/proc") else []):
        with contextlib.suppress(OSError, ValueError), open(f"/proc/{name}/stat", "rb") as file:
            _, parent, _, session = file.read().rpartition(b")")[2].split()[:4]
            kin[int(name)] = {int(parent), int(session)}
    family = {leader}
    while found := {pid for pid, elders in kin.items() if elders & family} - family:
        family |= found
    end_group(leader)
    for pid in family - {leader}:
        with contextlib.suppress(OSError):
            os.kill(pid, signal.SIGKILL)


def _keep_watch(scratch: str) -> None:
    running: set[int] = set()
    for line in sys.stdin:
        (running.add if line.startswith("+") else running.discard)(abs(int(line)))
    for leader in running:
        end_family(leader)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    _keep_watch(sys.argv[1])
