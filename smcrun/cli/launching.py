"""Starting a run from the command line, and ending with its answer and exit code."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import typer

from smcrun.api.running import Task, Venue, execute
from smcrun.cli.answer import show_answer
from smcrun.cli.flags import RunFlags
from smcrun.cli.progress import progress
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.results.files import json_text
from smcrun.results.result import Result

_EXIT_CODES = {"converged": 0, "failed": 1, "limit": 3, "interrupted": 130}


def overridden(source: Source, flags: RunFlags) -> Source:
    for assignment in flags.assignments or []:
        source.assign(assignment)
    if flags.seed is not None:
        source.set(("seed",), flags.seed, "--seed")
    if flags.data:
        source.set(("data", "path"), str(flags.data.resolve()), "--data")
    return source


def launch(start: Callable[[Venue], Result], flags: RunFlags) -> None:
    # Whatever the user's own code prints must stay out of the answer.
    with redirect_stdout(sys.stderr), progress(flags.quiet) as observer:
        summary = start(Venue(flags.out, True, flags.workers, observer)).summary
    if flags.as_json:
        print(json_text(summary), end="")
    else:
        show_answer(summary)
    raise typer.Exit(_EXIT_CODES[summary["status"]])


def launch_config(command: str, config: Path, flags: RunFlags) -> None:
    task = Task(Spec.of(overridden(Source.of(config), flags), command))
    launch(lambda venue: execute(task, venue), flags)
