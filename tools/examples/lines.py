"""Lines of output as words and numbers, and how far two runs' numbers may differ."""

import math
import re
import textwrap
from dataclasses import dataclass
from functools import cached_property

OMISSION = "..."

_WIDTH = 96
# The digits in `x1`, `level[2]` and `0.3.0` belong to words.
_NUMBER = re.compile(
    r"(?<![\w.-])(?<!\w\[)-?(?:\d{1,3}(?:,\d{3})+(?= |\.(?!\d)|$)|\d+)(?:\.\d*)?(?:e[-+]?\d+)?"
    r"(?!\w|\.\d)"
)
# What depends on the clock, or on how many tries a search happened to need.
_INCIDENTAL = re.compile(
    r"[\d,]+(?= evaluations)|[\d.e+-]+(?= (s|ms|seconds)\b)|(?<=\(seed )\d+"
    r"|(\d+ of )?\d+(?= independent searches)|(at most \S+|no)(?= better than)"
    r"|(?<=The searches solved )[\d,]+"
)
_OCCASIONAL = "Other optima met:"
# Two numbers this small are both rounding errors of zero.
_NEGLIGIBLE = 1e-7
# Where a polished optimum ends up depends on the path to it, in about the sixth digit.
_RELATIVE = 1e-5
# Five standard errors of the difference between two runs.
_ERRORS = 5 * math.sqrt(2)
# An error estimated from 16 groups is within this factor of another such, but for 1 time in 2,000.
_ERROR_FACTOR = 2.5


@dataclass(frozen=True)
class Line:
    """`heading` is that of the table that the line is a row of."""

    text: str
    is_after_blank: bool = False
    heading: str = ""

    @property
    def is_omission(self) -> bool:
        return self.text.strip() == OMISSION

    @property
    def is_occasional(self) -> bool:
        """Whether it is luck that a run prints this line at all."""
        return self.text.startswith(_OCCASIONAL)

    @cached_property
    def _essential(self) -> str:
        return _OCCASIONAL if self.is_occasional else _INCIDENTAL.sub("_", self.text)

    @cached_property
    def words(self) -> tuple[str, ...]:
        # Arrays and tables are padded and ruled to the width of their numbers.
        plain = re.sub(r"─+", "─", _NUMBER.sub(" # ", self._essential))
        return tuple(re.findall(r"\w+|\S", plain))

    @cached_property
    def numerals(self) -> list[str]:
        return [one.replace(",", "") for one in _NUMBER.findall(self._essential)]

    @cached_property
    def numbers(self) -> list[float]:
        return [float(one) for one in self.numerals]

    @cached_property
    def allowances(self) -> list[float]:
        """How far off each number may be, by the Monte Carlo errors that the line itself gives."""
        allowed = [0.0] * len(self.numbers)
        if self.heading.split()[1:5] == ["Mean", "MC", "error", "SD"] and len(allowed) >= 6:
            _, error, sd, low, middle, high = self.numbers[-6:]
            # A quantile is less precise than the mean, and most so in a long tail.
            share = _ERRORS * error / sd if sd else 0.0
            allowed[-6:] = [
                _ERRORS * error,
                (_ERROR_FACTOR - 1) * error,
                2 * share * sd,
                *(2 * share * width for width in (middle - low, sd, high - middle)),
            ]
        # The error of a leave-one-out accuracy is not one of Monte Carlo.
        elif "elpd" not in self.text:
            for sign in re.finditer("±", self._essential):
                index = len(_NUMBER.findall(self._essential[: sign.start()]))
                if 0 < index < len(allowed):
                    error = self.numbers[index]
                    allowed[index - 1 : index + 1] = _ERRORS * error, (_ERROR_FACTOR - 1) * error
        return allowed

    def wrapped(self) -> str:
        if _is_sentence(self.text):
            return textwrap.fill(
                self.text,
                _WIDTH,
                subsequent_indent="  ",
                break_long_words=False,
                break_on_hyphens=False,
            )
        return self.text


def read(text: str) -> list[Line]:
    """The lines that are not blank, with wrapped sentences joined again."""
    lines: list[Line] = []
    is_after_blank, heading = False, ""
    for one in map(str.rstrip, text.splitlines()):
        if not one:
            is_after_blank, heading = bool(lines), ""
            continue
        if lines and not is_after_blank and _continues(lines[-1].text, one):
            last = lines.pop()
            lines.append(Line(last.text + one[1:], last.is_after_blank))
            continue
        lines.append(Line(one, is_after_blank, heading))
        is_after_blank, heading = False, one if "MC error" in one else heading
    return lines


def written(lines: list[Line]) -> str:
    text = "".join("\n" * line.is_after_blank + line.wrapped() + "\n" for line in lines)
    return text.lstrip("\n")


def _is_sentence(text: str) -> bool:
    return " " in text and "  " not in text and not text.startswith(" ")


def _continues(before: str, line: str) -> bool:
    is_indented = re.match(r"  \S", line) and "  " not in line[2:]
    return bool(is_indented) and _is_sentence(before) and len(f"{before} {line[2:]}") > _WIDTH


def agree(shown: Line, printed: list[Line]) -> bool:
    """Whether a page's line could have come from a run like those that printed these."""
    alike = [line for line in printed if line.words == shown.words]
    return bool(alike) and all(
        _is_near(numeral, index, alike) for index, numeral in enumerate(shown.numerals)
    )


def _is_near(numeral: str, index: int, lines: list[Line]) -> bool:
    value, values = float(numeral), [line.numbers[index] for line in lines]
    low, high = min(values), max(values)
    if max(abs(value), min(map(abs, values))) < _NEGLIGIBLE:
        return True
    numerals = [numeral, *(line.numerals[index] for line in lines)]
    rounding = (_last_place(numeral) + min(map(_last_place, numerals[1:]))) / 2
    is_count = all(one.lstrip("-").isdigit() for one in numerals)
    slack = max(
        0 if is_count else 1.001 * rounding + _RELATIVE * abs(value),
        *(line.allowances[index] for line in lines),
        3 * (high - low),
    )
    return low - slack <= value <= high + slack


def _last_place(numeral: str) -> float:
    """Zero for a whole number, which may be a longer one without its trailing zeros."""
    digits, _, exponent = numeral.partition("e")
    decimals = digits.partition(".")[2]
    return 10.0 ** (int(exponent or 0) - len(decimals)) if decimals or exponent else 0.0
