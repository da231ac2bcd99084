"""Any executable as the objective: parameters in, a number out."""

import json
import math
import re
import shlex
import signal
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field, field_validator

from smcrun.execution.batches import Traits
from smcrun.execution.call_log import Call
from smcrun.parameters.space import Values, count_of
from smcrun.problems.command.arguments import Arguments
from smcrun.problems.command.launcher import Launcher, ProcessResult
from smcrun.problems.common.base import Objective
from smcrun.problems.common.capabilities import External
from smcrun.problems.common.goals import chosen_goal
from smcrun.problems.common.setting import Setting
from smcrun.support.arrays import Floats
from smcrun.support.errors import Breakdown, InputError, Notice, RunError
from smcrun.support.options import Count, InputPath, Number, Options
from smcrun.support.user_files import listed_files

_GOALS = ("minimize", "maximize", "log_likelihood")
_SHOWN_CHARACTERS = 200


class ProblemOptions(Options):
    """A program and its arguments, in which `{name}` stands for a parameter. It also gets all the
    parameters as a JSON object on standard input."""

    minimize: list[str] | None = Field(default=None, description="The command to make small.")
    maximize: list[str] | None = Field(default=None, description="The command to make large.")
    log_likelihood: list[str] | None = Field(default=None, description="The command to infer from.")
    folder: InputPath = Field(
        default=Path(),
        validate_default=True,
        description="Where the files that the command names are. Default: the config's folder.",
    )
    files: list[str] = Field(
        default=[], description="Files or folders within `folder` to copy into each call's folder."
    )
    output: str | None = Field(
        default=None, description="Read the value from this file, not from standard output."
    )
    pattern: str | None = Field(
        default=None,
        description="A regular expression whose group, at its last match, is the value. Default: "
        "the last line.",
    )
    timeout: Number | None = Field(
        default=None, gt=0, le=1e9, description="Seconds after which a call is ended, as a failure."
    )
    retries: Count = Field(default=0, ge=0, description="How often to try a failed call again.")
    on_error: Literal["stop", "infeasible"] = Field(
        default="stop", description="What to do at a point where the program fails."
    )
    noisy: bool = Field(
        default=False,
        description="The value is random; `{seed}` in an argument gives each call its own seed.",
    )

    @field_validator(*_GOALS, mode="before")
    @classmethod
    def _is_a_list_of_words(cls, command: Any) -> Any:
        example = '[./simulate, --depth, "{depth}"]'
        if isinstance(command, str) or command == []:
            raise ValueError(f"no shell is used, so list the program and each argument: {example}")
        if isinstance(command, list) and any(isinstance(one, dict | bool) for one in command):
            raise ValueError(f"put braces, true and false in quotes, as in {example}")
        return command

    @field_validator("pattern")
    @classmethod
    def _has_one_group(cls, pattern: str | None) -> str | None:
        try:
            groups = 1 if pattern is None else re.compile(pattern).groups
        except re.error as error:
            raise ValueError(f"this is not a regular expression: {error}") from None
        if groups != 1:
            raise ValueError(r"it needs one group, around the value, as in 'cost = (\S+)'")
        return pattern

    @field_validator("output", "files")
    @classmethod
    def _stays_inside(cls, names: Any) -> Any:
        for name in [names] if isinstance(names, str) else names or []:
            if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
                raise ValueError(f"'{name}' must be a relative path that stays inside the folder")
        return names


class ExternalProgram(External, Objective):
    is_users_code = True
    chunk = 1

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        key, written = chosen_goal(options, _GOALS)
        self.options, self.space, self._key = options, setting.space(), ("problem", key)
        self.goal = "minimize" if key == "minimize" else "maximize"
        self.is_likelihood, self.is_noisy = key == "log_likelihood", options.noisy
        self.label = "log-likelihood" if self.is_likelihood else "objective"
        self._arguments = Arguments(written, options.folder, self.space, self._key)
        self._is_seeded = "seed" in self._arguments.names - set(setting.parameters)
        self._launcher = Launcher()
        if self._is_seeded and not options.noisy:
            raise InputError("{seed} makes the value random, so add noisy: true.", self._key)
        if "/" in written[0] and 0 not in self._arguments.paths and written[0][0] != "/":
            raise InputError(f"there is no program {options.folder / written[0]}.", self._key)
        copies = listed_files([options.folder / name for name in options.files])
        self._copies = {str(path.relative_to(options.folder)): path for path in copies}
        # What the program finds in its own folder needs no other path.
        self._arguments.paths = {
            index: path
            for index, path in self._arguments.paths.items()
            if index == 0 or not (path in copies or written[index] == options.output)
        }
        named = [one for one in self._arguments.paths.values() if one.is_file()]
        self.files = tuple(dict.fromkeys([*named, *copies]))

    @property
    def traits(self) -> Traits:
        return Traits(is_random=self._is_seeded, is_pointwise=True)

    @property
    def notices(self) -> list[Notice]:
        named = self._arguments.names - {"seed"}
        left = [one.name for one in self.space.parameters if one.name not in self._arguments.names]
        if not (named and left):
            return []
        message = f"No argument names {', '.join(left)}; only standard input has all the values."
        return [Notice("unused_parameters", message)]

    def heights(self, values: Values, rng: Generator) -> Floats:
        count = count_of(values)
        points = ({name: one[[row]] for name, one in values.items()} for row in range(count))
        return np.array([self.call(point, rng).height for point in points])

    def close(self) -> None:
        self._launcher.close()

    def call(self, values: Values, rng: Generator) -> Call:
        options, point = self.options, {name: one.tolist()[0] for name, one in values.items()}
        seed = {"seed": int(rng.integers(1, 2**31))} if self._is_seeded else {}
        arguments = self._arguments.filled(point | seed)
        for _ in range(options.retries + 1):
            call = self._read(self._run(arguments, json.dumps(point).encode() + b"\n"))
            if not call.failure:
                return call
        if options.on_error == "stop":
            raise RunError(
                f"The program {call.detail}\nIt was run as: {shlex.join(arguments)}\nwith "
                f"{json.dumps(point)} on standard input. To try again, set problem.retries; to "
                "treat such points as infeasible, set problem.on_error to infeasible."
            )
        return call

    def _run(self, arguments: list[str], given: bytes) -> ProcessResult:
        options = self.options
        try:
            return self._launcher.run(
                arguments, given, self._copies, options.timeout, options.output
            )
        except OSError as error:
            if error.filename != arguments[0]:
                raise Breakdown(f"Cannot prepare a call of the program: {error}.") from None
            raise InputError(
                f"cannot start {arguments[0]}: {error.strerror}. A program must be beside the "
                "config or on the PATH, and executable (chmod +x); a script needs a #! line that "
                "names its interpreter.",
                self._key,
            ) from None

    def _read(self, ending: ProcessResult) -> Call:
        text = self._value_text(ending.output)
        if ending.code is None:
            failure, what = "timeout", f"ran for over {self.options.timeout:g} s and was ended"
        elif ending.code < 0:
            failure, what = "crash", f"was ended by a signal ({signal.strsignal(-ending.code)})"
        elif ending.code:
            failure, what = "crash", f"exited with code {ending.code}"
        elif (value := _number(text)) is not None:
            return Call(self.value_of(value))
        else:
            failure, what = "no_value", self._no_value(text, ending.output)
        errors = ending.errors.strip()
        detail = f"{what}. " + (f"Its error output ends:\n{errors}" if errors else "")
        return Call(math.nan, failure=failure, detail=detail.strip())

    def _value_text(self, output: str) -> str:
        if self.options.pattern is None:
            return output.strip().rpartition("\n")[2]
        return [*[""], *re.findall(self.options.pattern, output, re.MULTILINE)][-1]

    def _no_value(self, text: str, output: str) -> str:
        place = self.options.output or "standard output"
        if not output.strip():
            return f"wrote nothing to {place}"
        if self.options.pattern is None:
            shown = text[-_SHOWN_CHARACTERS:]
            return f"ended {place} with {shown!r}, which is no number (see problem.pattern)"
        shown = output[-_SHOWN_CHARACTERS:]
        return f"wrote no number that problem.pattern finds; {place} ends {shown!r}"


def _number(text: str) -> float | None:
    """Also as Fortran writes it, with D for the exponent."""
    try:
        return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text))
    except ValueError:
        return None


def build(options: ProblemOptions, setting: Setting) -> ExternalProgram:
    return ExternalProgram(options, setting)
