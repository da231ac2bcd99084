"""One line on standard error that says how far a run is."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from smcrun.execution.job import Job
from smcrun.execution.journal import latest
from smcrun.problems.common.base import Problem

Observer = Callable[[Problem, Job], None]

_TERMINAL_SECONDS = 0.1
_LOG_SECONDS = 10.0


@contextmanager
def progress(quiet: bool) -> Iterator[Observer | None]:
    """Redrawn in place on a terminal; a plain line now and then in a pipe or a log."""
    if quiet:
        logging.getLogger("smcrun").setLevel(logging.WARNING)
        yield None
        return
    with ExitStack() as stack:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.live import Live
            from rich.text import Text

            live = stack.enter_context(Live(console=Console(stderr=True), transient=True))
            yield at_most_every(_TERMINAL_SECONDS, lambda line: live.update(Text(line)))
        else:
            yield at_most_every(_LOG_SECONDS, lambda line: print(line, file=sys.stderr))


def at_most_every(seconds: float, show: Callable[[str], None]) -> Observer:
    due = time.monotonic() + seconds

    def observe(problem: Problem, job: Job) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + seconds
            show(_line(problem, job))

    return observe


def _line(problem: Problem, job: Job) -> str:
    root = job.root
    (names, stage), tally = latest(root.journal), root.so_far()
    parts = [", ".join(names) or "starting"]
    if stage:
        parts.append(f"stage {stage.index}")
        if "value" in stage.powers:
            parts.append(f"power {stage.powers['value']:.3g}")
        labels = {"ess": "ESS", "acceptance": "accepted"}
        parts += [f"{labels[key]} {stage.report[key]:.0%}" for key in labels if key in stage.report]
    if tally.best_point is not None:
        parts.append(f"best {problem.value_of(tally.best_height):.8g}")
    return "  ".join([*parts, f"{tally.evaluations:,} evaluations"])
