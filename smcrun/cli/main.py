"""The `smcrun` command."""

import atexit
import gc
import logging
import sys
from importlib import import_module
from typing import Annotated

import typer

from smcrun._version import __version__
from smcrun.engine.workers.one_thread import one_thread
from smcrun.errors import SmcrunError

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
        from smcrun.cli.terminal import printable

        print(printable(record.getMessage()), file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        # Searching the libraries' objects for cycles, on import and at exit, slows a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    messages = logging.getLogger("smcrun")
    messages.handlers = [_ToStandardError()]
    messages.setLevel(logging.INFO)
    try:
        with one_thread():
            app(arguments, prog_name="smcrun")
    except SmcrunError as error:
        from smcrun.cli.terminal import printable

        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(error.exit_code)
