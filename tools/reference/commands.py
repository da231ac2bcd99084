"""Each command's arguments and flags, from its own help."""

from dataclasses import fields
from typing import Any

import typer

from smcrun.cli.flags import RunFlags
from smcrun.cli.main import app
from tools.reference.markup import table

_SHARED = [one.name for one in fields(RunFlags)]


def sections() -> str:
    commands = typer.main.get_command(app).commands
    shared = [one for one in commands["optimize"].params if one.name in _SHARED]
    runs = [f"`{name}`" for name, one in commands.items() if _is_run(one)]
    parts = [
        table(
            ("Command", "What it does"),
            ((f"[`{name}`](#{name})", one.help.split("\n")[0]) for name, one in commands.items()),
        ),
        "## Flags of a run\n",
        f"These are shared by {', '.join(runs[:-1])} and {runs[-1]}.\n",
        table(("Flag", "Meaning"), map(_row, shared)),
    ]
    for name, command in commands.items():
        parts += _section(name, command)
    return "\n".join(parts)


def _is_run(command: Any) -> bool:
    return set(_SHARED) <= {one.name for one in command.params}


def _section(name: str, command: Any) -> list[str]:
    description, _, examples = command.help.partition("\b\n")
    is_run = _is_run(command)
    own = [one for one in command.params if not (is_run and one.name in _SHARED)]
    parts = [
        f"## {name}\n",
        description.strip() + "\n",
        "<!-- not run: the files are the reader's own -->\n```sh",
        *(line.strip() for line in examples.splitlines()[1:]),
        "```\n",
    ]
    if own:
        parts.append(table(("Argument or flag", "Meaning"), map(_row, own)))
    if is_run:
        parts.append("It also takes the [flags of a run](#flags-of-a-run).\n")
    return parts


def _row(parameter: Any) -> tuple[str, str]:
    value, meaning = parameter.metavar or parameter.name.upper(), parameter.help
    if parameter.param_type_name == "argument":
        return f"`{value}`", meaning
    if parameter.required:
        meaning += " It is required."
    elif parameter.default:
        meaning += f" Default: {parameter.default}."
    spellings = (flag if parameter.is_flag else f"{flag} {value}" for flag in parameter.opts)
    return ", ".join(f"`{one}`" for one in spellings), meaning
