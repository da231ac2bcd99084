"""A config before validation: its content, its overrides, and where each key came from."""

import codecs
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from smcrun.config.yaml_files import MAX_BYTES, parse_yaml
from smcrun.support.errors import InputError, Key, unreadable

ConfigLike = str | PathLike[str] | Mapping[str, Any]

_NO_CONFIGS = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".py")
_COMMENT = re.compile(r"(?:^|\s)#")


@dataclass
class Source:
    """`frame` is a DataFrame that a Python call gave in the place of the data file."""

    content: dict[str, Any]
    folder: Path
    name: str = "config"
    places: dict[Key, str] = field(default_factory=dict)
    lines: dict[Key, int] = field(default_factory=dict)
    text: str = ""
    frame: Any = None

    @classmethod
    def of(cls, config: ConfigLike) -> "Source":
        if isinstance(config, Mapping):
            return cls(plain(config), Path.cwd())
        path = Path(config)
        text = _read(path)
        document = parse_yaml(text, str(path))
        if not isinstance(document.content, dict):
            raise InputError(
                f"{path} is not a config: it has no 'problem:' section. "
                "`smcrun init expression` writes one to start from."
            )
        places = {key: f"{path}, line {line}" for key, line in document.lines.items() if key}
        return cls(document.content, path.resolve().parent, str(path), places, document.lines, text)

    def assign(self, assignment: str) -> None:
        """Apply one `--set a.b=value`."""
        dotted, sign, text = assignment.partition("=")
        if not sign or not all(dotted.split(".")):
            raise InputError(f"--set {assignment}: write it as key=value, as in method.ess=0.7.")
        place = f"--set {assignment}"
        self.set(tuple(dotted.strip().split(".")), parse_yaml(text, place).content, place)

    def set(self, key: tuple[str, ...], value: Any, place: str) -> None:
        section: Any = self.content
        reached: Key = ()
        for name in key:
            is_item = isinstance(section, list) and name.isdecimal() and int(name) < len(section)
            if not is_item and not isinstance(section, dict):
                raise InputError(f"{place}: {dotted(reached)} has no part '{name}'.")
            step = int(name) if is_item else name
            reached = (*reached, step)
            if len(reached) == len(key):
                section[step] = value
            elif not is_item and section.get(step) is None:
                section[step] = {}
            elif reached == ("data",) and isinstance(section[step], str):
                section[step] = {"path": section[step]}
            elif reached[:-1] == ("parameters",) and isinstance(section[step], list):
                section[step] = {"bounds": section[step]}
            self.places.setdefault(reached, place)
            section = section[step]
        self.places = {at: old for at, old in self.places.items() if at[: len(key)] != reached}
        self.places[reached] = place

    def locate(self, key: Key) -> str:
        """The file and line of a key, or else of the closest section around it."""
        enclosing = (key[:length] for length in range(len(key), 0, -1))
        return next((self.places[one] for one in enclosing if one in self.places), self.name)

    @contextmanager
    def located(self) -> Iterator[None]:
        """Put the place in front of any error that names a key."""
        try:
            yield
        except InputError as error:
            if not error.key:
                raise
            place = self._within(error.key, error.excerpt) or self.locate(error.key)
            raise InputError(f"{place}: {dotted(error.key)}: {error}") from None

    def _within(self, key: Key, excerpt: tuple[int, str] | None) -> str | None:
        """The file's own line for one line of a long value, which is no nearer its key than
        that."""
        first = self.lines.get(key)
        if not (excerpt and first and self.places.get(key) == f"{self.name}, line {first}"):
            return None
        later = enumerate(self.text.split("\n")[first - 1 + excerpt[0] :], first + excerpt[0])
        return next((f"{self.name}, line {at}" for at, line in later if excerpt[1] in line), None)


def dotted(key: Key) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)
    return "".join(parts).removeprefix(".")


def _read(path: Path) -> str:
    if (path / "config.yaml").is_file():
        raise InputError(
            f"{path} is a folder. To run its config again, name {path / 'config.yaml'}."
        )
    if path.suffix.lower() in _NO_CONFIGS:
        raise InputError(
            f"{path} is not a config. A config is a YAML file that names your data and code; "
            "`smcrun problems` lists its kinds, and `smcrun init KIND` writes one."
        )
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(unreadable(path, error)) from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES:,} bytes, which is the limit for a config.")
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    for number, line in enumerate(text.split("\n"), start=1):
        # In a comment, the letters of another code page do no harm.
        if "\ufffd" in _COMMENT.split(line, maxsplit=1)[0]:
            raise InputError(f"{path}, line {number}: this is not UTF-8. Save the file as that.")
    # Text pasted from a web page has no-break spaces, which YAML would take for letters.
    return text.replace("\u00a0", " ")


def plain(value: Any) -> Any:
    """A copy in the types that YAML would have given."""
    if isinstance(value, Mapping):
        return {str(name): plain(one) for name, one in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(one) for one in value]
    return fspath(value) if isinstance(value, PathLike) else value
