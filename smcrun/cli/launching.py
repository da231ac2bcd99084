"""Starting a run from the command line, and ending with its answer and exit code."""

import shlex
import sys
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from smcrun.api.running import execute
from smcrun.api.tasks import RunContext, Task
from smcrun.cli.flags import RunFlags
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.display.answer import show_answer
from smcrun.display.progress import progress
from smcrun.display.terminal import printable
from smcrun.results.ended import Ended
from smcrun.results.files import json_text
from smcrun.results.folder import REPORT, resume_command
from smcrun.support.errors import InputError, SmcrunError

_EXIT_CODES = {"converged": 0, "failed": 1, "limit": 3, "interrupted": 130}


def overridden(source: Source, flags: RunFlags) -> Source:
    for assignment in flags.assignments or []:
        source.assign(assignment)
    if flags.seed is not None:
        source.set(("seed",), flags.seed, "--seed")
    if flags.data:
        source.set(("data", "path"), str(flags.data.resolve()), "--data")
    return source


def launch(start: Callable[[RunContext], Ended], flags: RunFlags) -> None:
    if flags.workers and flags.cluster is not None:
        raise InputError("give --workers or --cluster, not both: a cluster has its own workers.")
    folders: list[Path] = []
    try:
        # Whatever the user's own code prints must stay out of the answer.
        with redirect_stdout(sys.stderr), progress(flags.quiet) as observer:
            context = RunContext(
                flags.out, True, flags.workers, observer, flags.cluster, _tell, True
            )
            summary = start(replace(context, opened=folders.append)).summary
    except SmcrunError:
        # The run's own error matters more than any of its report.
        with suppress(SmcrunError):
            for folder in folders:
                _report(folder, flags)
        raise
    if flags.as_json:
        print(json_text(summary), end="", flush=True)
    else:
        show_answer(summary)
        sys.stdout.flush()
    if summary["status"] == "interrupted" or "stopped_by" in summary:
        _tell(f"To go on: {_resuming(summary, flags)}")
    _report(folders[0] if folders else Path(summary["run"]), flags)
    raise typer.Exit(_EXIT_CODES[summary["status"]])


def _report(folder: Path, flags: RunFlags) -> None:
    """A resumed run's report is renewed unasked, since it would show what is no longer so."""
    if flags.report or (folder / REPORT).exists():
        from smcrun.cli.reporting import report_on

        _tell(report_on(folder))


def _tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _resuming(summary: dict[str, Any], flags: RunFlags) -> str:
    words = resume_command(summary["run"], summary)
    for flag, value in (("--workers", flags.workers), ("--cluster", flags.cluster)):
        words += [flag, str(value)] if value else []
    return shlex.join(words)


def launch_config(command: str, config: Path, flags: RunFlags) -> None:
    task = Task(Spec.of(overridden(Source.of(config), flags), command))
    launch(lambda context: execute(task, context), flags)
