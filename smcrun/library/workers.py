"""What a call's `workers` asks for."""

from numbers import Integral
from typing import Any

from smcrun.support.errors import InputError


def placement(workers: Any) -> tuple[int | None, str | None]:
    """The number of processes, or else the address of a cluster's scheduler."""
    if isinstance(workers, str):
        return None, workers
    if address := getattr(getattr(workers, "scheduler", None), "address", None):
        return None, address
    if workers is None:
        return 1, None
    if isinstance(workers, Integral) and int(workers) == -1:
        from smcrun.execution.workers.processes import cores

        return cores(), None
    if isinstance(workers, Integral) and int(workers) > 0:
        return int(workers), None
    raise InputError(
        "workers is a number of processes, -1 for all cores, or a Dask client or its address, "
        f"but it is {workers!r}."
    )
