"""The `smcrun` command."""

import atexit
import gc
import io
import logging
import sys
from importlib import import_module
from typing import Annotated

import typer

from smcrun._version import __version__
from smcrun.execution.workers.one_thread import one_thread
from smcrun.support.errors import InputError, SmcrunError

# Each is a module in `commands` with a function of the same name, whose docstring is its help.
_COMMANDS = (
    "optimize",
    "sample",
    "replicate",
    "evt",
    "refine",
    "resume",
    "update",
    "compare",
    "predict",
    "report",
    "export",
    "check",
    "init",
    "problems",
    "schema",
)

_GUESSED_COMMANDS = ("run", "fit", "solve", "minimize", "maximize")
_GUESSED_FLAGS = {
    "--method": "kind",
    "--particles": "particles",
    "--max-evaluations": "max_evaluations",
    "--max-seconds": "max_seconds",
}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in _COMMANDS:
    app.command(_name)(getattr(import_module(f"smcrun.cli.commands.{_name}"), _name))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"smcrun {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Global optimisation and statistical inference by Sequential Monte Carlo.

    \b
    Example:
      smcrun init expression
      smcrun optimize expression.yaml
    """


class _ToStandardError(logging.Handler):
    """Looks the stream up each time, since the progress line replaces it for a while."""

    def emit(self, record: logging.LogRecord) -> None:
        from smcrun.display.terminal import printable

        print(printable(record.getMessage()), file=sys.stderr)


def _catch_guesses(words: list[str]) -> None:
    """Commands and flags that people expect, for which "no such command" would be little help."""
    first = words[0] if words else ""
    if first in _GUESSED_COMMANDS or first.endswith((".yaml", ".yml")):
        config = next((one for one in words if one.endswith((".yaml", ".yml"))), "CONFIG")
        raise InputError(
            f"there is no command '{first}'. Use `smcrun optimize {config}` for the best point, or "
            f"`smcrun sample {config}` for a posterior."
        )
    for flag in (word.partition("=")[0] for word in words):
        if key := _GUESSED_FLAGS.get(flag.replace("_", "-")):
            raise InputError(f"there is no flag {flag}. Write --set method.{key}=VALUE.")


def _write_any_text() -> None:
    """JSON and CSV must be UTF-8 in any locale, and a sign that a terminal lacks is no error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        # Searching the libraries' objects for cycles, on import and at exit, slows a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        _write_any_text()
    messages = logging.getLogger("smcrun")
    messages.handlers = [_ToStandardError()]
    messages.setLevel(logging.INFO)
    try:
        with one_thread():
            _catch_guesses(sys.argv[1:] if arguments is None else arguments)
            app(arguments, prog_name="smcrun")
    except SmcrunError as error:
        from smcrun.display.terminal import printable

        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(error.exit_code)
