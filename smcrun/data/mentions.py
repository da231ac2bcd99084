"""The words of a config, as evidence of how its table is to be read."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


@dataclass(frozen=True)
class Mentions:
    """Text in which a model names its columns and labels, such as its formulas.

    A table is read before its model is understood, so nothing says which words are columns. They
    only decide between readings: of two sheets, headers or code pages, the one with more of them.
    """

    text: str = ""
    parameters: frozenset[str] = frozenset()

    @classmethod
    def of(cls, texts: Iterable[str], parameters: Iterable[str] = ()) -> "Mentions":
        """The `parameters` are words of the texts that are known to be no columns."""
        return cls(_plain("\n".join(texts)), frozenset(parameters))

    def __bool__(self) -> bool:
        return bool(self.text)

    def __contains__(self, name: str) -> bool:
        """As a whole word, with letter case and spacing set aside."""
        if name in self.parameters:
            return False
        words = _plain(name).replace("_", " ").split()
        if not any(map(str.isalpha, name)) or not all(word in self.text for word in words):
            return False
        return bool(re.search(rf"(?<!\w){'[ _]+'.join(map(re.escape, words))}(?!\w)", self.text))

    def count(self, names: Iterable[str]) -> int:
        return sum(name in self for name in set(names))

    def found_in(self, text: str) -> int:
        """How many of the words that are not plain ASCII occur in `text`."""
        words = {word for word in re.findall(r"[\w°£€]+", self.text) if not word.isascii()}
        text = _plain(text)
        return sum(word in text or word.replace("_", " ") in text for word in words)
