"""The ways in which smcrun tells a user that something is wrong."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

Key = tuple[str | int, ...]


class SmcrunError(Exception):
    """A fault that the user can mend; the message says how."""

    exit_code = 1


class InputError(SmcrunError):
    """Bad usage, config or data.

    `key` is the place in the config, such as `("problem", "model")`, which the config layer
    turns into a file and a line. Within a value of several lines, `excerpt` is the number of the
    line at fault (from 0) and its text.
    """

    exit_code = 2

    def __init__(self, message: str, key: Key = (), excerpt: tuple[int, str] | None = None) -> None:
        super().__init__(message)
        self.key, self.excerpt = key, excerpt


class RunError(SmcrunError):
    """A run that started and cannot go on."""


class Breakdown(SmcrunError):
    """A fault of the disk or the workers. Unlike a `RunError`, no method may put it down to a
    point and go on."""


@dataclass(frozen=True)
class Notice:
    """Something that the user should know about a run: a stable code, and plain words."""

    code: str
    message: str


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence, with its leading space, that names what was probably meant by `word`."""
    by_folded = {name.casefold(): name for name in known}
    if close := get_close_matches(word.casefold(), by_folded, n=1):
        return f" Did you mean '{by_folded[close[0]]}'?"
    return f" Choose from: {first_few(by_folded.values(), 20)}." if by_folded else ""


def unreadable(path: Path, error: OSError) -> str:
    """A sentence on a file that could not be read, with any file beside it of a like name."""
    beside = [] if path.exists() else sorted(one.name for one in path.parent.glob("*"))
    close = get_close_matches(path.name, beside, n=1)
    return f"cannot read {path}: {error.strerror}." + (
        f" Did you mean '{close[0]}'?" if close else ""
    )


def first_few(texts: Iterable[str], most: int = 8) -> str:
    """A list for a message, which shows where it was cut short."""
    shown = list(islice(texts, most + 1))
    return ", ".join([*shown[:most], "..."] if len(shown) > most else shown)
