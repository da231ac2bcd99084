"""Whether the machine was fit to be timed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_STAT = Path("/proc/stat")
_TOLERATED = 0.02


def _ticks() -> tuple[int, int]:
    """Those spent working, and those that a virtual machine's host gave to others."""
    if not _STAT.exists():
        return 0, 0
    user, nice, system, _, _, _, _, stolen = map(int, _STAT.read_text().split()[1:9])
    return user + nice + system, stolen


@contextmanager
def stolen_time() -> Iterator[None]:
    """A busy host takes most from runs on several cores, and so spoils a speed-up."""
    before = _ticks()
    yield
    worked, stolen = (now - then for now, then in zip(_ticks(), before, strict=True))
    if stolen > _TOLERATED * worked:
        print(f"The host withheld {stolen / (worked + stolen):.0%} of the processor time below.")
