"""A page's examples, run from top to bottom in an empty folder."""

import contextlib
import io
import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import yaml

from smcrun.cli.main import main
from smcrun.config.sections import Sections
from smcrun.smc.seeds import Seed
from tools.examples.pages import ROOT, Block, blocks, pictures

# Of the other commands in an `sh` block, such as `make` and `pip`, none is run.
_PROGRAMS = ("smcrun", "python", "cat", "head", "tail", "cut", "grep", "ls", "cp", "mkdir", "echo")
_PROGRESS = re.compile(r"^(.*  [\d,]+ evaluations|Compiling .* This is done once\.)\n", re.M)


class ExampleError(Exception):
    """An example that does not run as the page says."""


@dataclass(frozen=True)
class Output:
    """What one command printed, and what the page shows. A `text` block has no `command`."""

    block: Block
    command: str
    shown: str
    printed: str


@dataclass
class Transcript:
    """`pictures` has the content of each picture, by the page's link to it."""

    outputs: list[Output] = field(default_factory=list)
    pictures: dict[str, bytes] = field(default_factory=dict)


def run(text: str, variation: int = 0) -> Transcript:
    """Each `variation` but 0 gives smcrun other random numbers under the same seeds."""
    transcript, names = Transcript(), {"__name__": "example"}
    with _in_empty_folder(), _varied(variation):
        if re.search(r"\b(configs|problems)/", text):
            for name in ("configs", "problems"):
                shutil.copytree(ROOT / name, name)
        printed = None
        for block in blocks(text):
            if block.is_run and block.language == "text" and printed is not None:
                transcript.outputs.append(Output(block, "", block.body, printed))
            try:
                printed = _run_block(block, names, transcript) if block.is_run else None
            except Exception as error:
                raise ExampleError(f"line {block.line}: {error!r}") from error
        for written, link in pictures(text):
            if not Path(written).is_file():
                raise ExampleError(f"no example writes the picture {written}")
            transcript.pictures[link] = Path(written).read_bytes()
    return transcript


def _run_block(block: Block, names: dict[str, Any], transcript: Transcript) -> str | None:
    """Returns what a Python block printed, for a `text` block after it."""
    language, body = block.language, block.body
    if file := re.match(r"# ([\w./-]+\.\w+)\n", body):
        Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
        Path(file[1]).write_text(body[file.end() :] if language == "csv" else body, "utf-8")
    elif language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(body, names)
        return _tidy(printed.getvalue())
    elif language == "yaml":
        if unknown := set(yaml.safe_load(body)) - set(Sections.model_fields):
            raise ExampleError(f"a config has no key {unknown.pop()}")
    elif language == "sh":
        for command in body.replace("\\\n", " ").splitlines():
            if command.partition(" ")[0] in _PROGRAMS:
                _run_command(command)
    elif language == "console":
        parts = re.split(r"^(\$ (?:.*\\\n)*.*\n)", body, flags=re.M)
        if parts[0].strip():
            raise ExampleError("a console block starts with a command, after '$ '")
        for command, shown in zip(parts[1::2], parts[2::2], strict=True):
            printed = _run_command(command[2:].replace("\\\n", " "))
            transcript.outputs.append(Output(block, command, shown, printed))
    return None


def _run_command(command: str) -> str:
    words = shlex.split(command, comments=True)
    if words[0] not in _PROGRAMS:
        raise ExampleError(f"{words[0]} is not among the programs that an example may run")
    end = next((index for index, word in enumerate(words) if word in (">", "|")), len(words))
    # Standard error keeps its place among the other lines, as on a terminal.
    screen = io.StringIO()
    out = io.StringIO() if words[end:] else screen
    code = _call(words[:end], out, screen)
    if words[end:]:
        rest = " ".join(word if word in (">", "|") else shlex.quote(word) for word in words[end:])
        piped = subprocess.check_output(f"cat {rest}", shell=True, input=out.getvalue().encode())
        screen.write(piped.decode())
    expected = re.search(r"# exits (\d+)", command)
    if code != (int(expected[1]) if expected else 0):
        raise ExampleError(f"`{command.strip()}` exits with {code}: {screen.getvalue()}")
    return _tidy(screen.getvalue())


def _call(words: list[str], out: io.StringIO, errors: io.StringIO) -> int:
    if words[0] != "smcrun":
        program = sys.executable if words[0] == "python" else words[0]
        ended = subprocess.run([program, *words[1:]], capture_output=True, encoding="utf-8")
        out.write(ended.stdout)
        errors.write(ended.stderr)
        return ended.returncode
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        try:
            main(words[1:])
        except SystemExit as ended:
            return int(ended.code or 0)
    return 0


def _tidy(printed: str) -> str:
    """Without the lines of progress and the folder's path, which depend on the machine."""
    return _PROGRESS.sub("", printed).replace(os.getcwd() + os.sep, "")


@contextlib.contextmanager
def _in_empty_folder() -> Iterator[None]:
    logger = logging.getLogger("smcrun")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(logger, "handlers", []),
        mock.patch.dict(os.environ, COLUMNS="100"),
    ):
        yield


def _varied(variation: int) -> contextlib.AbstractContextManager[Any]:
    def child(seed: Seed, *keys: str | int) -> Seed:
        return Seed(seed.root, (*(seed.path or ("variation", variation)), *keys))

    return mock.patch.object(Seed, "child", child) if variation else contextlib.nullcontext()
