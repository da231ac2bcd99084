import re
import shlex
import subprocess
import sys

import pytest
from typer.main import get_command

from smcrun.cli.main import app

COMMANDS = get_command(app).commands
EVERY_HELP = """
import contextlib, io, sys
from smcrun.cli.main import main
for arguments in [["--version"], ["--help"], *([name, "--help"] for name in sys.argv[1:])]:
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        main(arguments)
print(*{name.partition(".")[0] for name in sys.modules})
"""


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_that_the_command_accepts(cli, name):
    reply = cli(name, "--help")
    examples = re.findall(rf"^ +smcrun {name}\b(.*?)(?: > .*)?$", reply.out, re.M)
    assert reply.code == 0
    assert examples
    for example in examples:
        # This parses the flags, and raises if one is unknown or missing; it runs nothing.
        COMMANDS[name].make_context(name, shlex.split(example))


def test_help_imports_nothing_slow(root):
    command = [sys.executable, "-c", EVERY_HELP, *COMMANDS]
    imported = set(subprocess.check_output(command, cwd=root, text=True).split())
    assert "typer" in imported
    assert not imported & {"numba", "scipy", "pandas", "matplotlib", "jinja2"}


def test_every_command_that_runs_something_can_report_on_it():
    flags = {name: {one.opts[0] for one in command.params} for name, command in COMMANDS.items()}
    running = {name for name in flags if "--workers" in flags[name]}
    assert running >= {"optimize", "sample", "replicate", "refine", "update", "resume"}
    assert {name for name in flags if "--report" in flags[name]} == running
