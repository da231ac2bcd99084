"""A command's arguments, with places in them for the parameters."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from smcrun.parameters.space import Space
from smcrun.support.errors import InputError, Key, nearest

# Only braces around something like a name are ours, so that scripts and JSON keep theirs.
_NAME = r"[^\W\d]\w*(?:\[\d+\])?"
_PLACE = re.compile(rf"\{{(\{{{_NAME}\}})\}}|\{{({_NAME})\}}")


class Arguments:
    """`paths` are the arguments that name something in `folder`, by position."""

    def __init__(self, written: Sequence[str], folder: Path, space: Space, key: Key) -> None:
        self.written = list(written)
        self.paths = {
            index: path for index, text in enumerate(written) if (path := _path(text, folder))
        }
        self.names: set[str] = set()
        vectors = {one.name for one in space.parameters} - set(space.labels)
        known = [*space.labels, *vectors, "seed"]
        for index, text in enumerate(written):
            if "\0" in text:
                raise InputError("an argument cannot hold a null character.", (*key, index))
            for name in filter(None, (match[2] for match in _PLACE.finditer(text))):
                if name not in known:
                    raise InputError(
                        f"there is no parameter '{name}'.{nearest(name, known)} For the braces "
                        f"themselves, write {{{{{name}}}}}.",
                        (*key, index),
                    )
                if name in vectors and text != f"{{{name}}}":
                    raise InputError(
                        f"'{name}' is a vector. Give it an argument of its own, which becomes one "
                        f"for each element, or name an element, as in {{{name}[0]}}.",
                        (*key, index),
                    )
                self.names.add(name.partition("[")[0])

    def filled(self, point: Mapping[str, Any]) -> list[str]:
        """A value is put in once, as it is, and never splits an argument."""

        def value(match: re.Match[str]) -> str:
            if match[1]:
                return match[1]
            name, _, index = match[2].removesuffix("]").partition("[")
            return _text(point[name][int(index)] if index else point[name])

        filled = []
        for index, text in enumerate(self.written):
            whole = point.get(text[1:-1]) if _PLACE.fullmatch(text) else None
            if index in self.paths:
                filled.append(str(self.paths[index]))
            elif isinstance(whole, list):
                filled += map(_text, whole)
            else:
                filled.append(_PLACE.sub(value, text))
        return filled


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _path(text: str, folder: Path) -> Path | None:
    """The program runs elsewhere, so what it is to find beside the config needs its full path."""
    try:
        path = folder / text
        is_ours = path.is_file() or (path.is_dir() and "/" in text and text != "./")
    except (OSError, ValueError):
        return None
    if not is_ours or Path(text).is_absolute():
        return None
    # A link keeps its own name, by which a virtual environment's Python finds its packages.
    return path.parent.resolve() / path.name
