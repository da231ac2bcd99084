"""From the bytes of a text file to its lines."""

import codecs
import re

from smcrun.data.code_pages import decode_legacy
from smcrun.data.mentions import Mentions
from smcrun.support.errors import InputError, Notice

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_KEY = ("data", "encoding")


def decode_lines(
    raw: bytes, encoding: str | None, mentions: Mentions, source: str, notes: list[Notice]
) -> list[str]:
    """The file's lines, without their ends. A guessed code page is added to `notes`."""
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"'{encoding}' is not a known character encoding.", _KEY) from None
    except UnicodeError as error:
        if encoding or _is_mostly_utf8(raw):
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            message = (
                f"{source}, line {line} is not valid {encoding or 'UTF-8'}. "
                "Mend the line, or set data.encoding."
            )
            raise InputError(message, _KEY) from None
        text = decode_legacy(raw, mentions, source, notes)
    text = text.rstrip("\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{source}, line {line} holds a zero byte, so it is in no format of a table. "
            "If it is text, mend the line or set data.encoding.",
            ("data", "path"),
        )
    text = _INVISIBLE.sub("", text).replace("\r\r\n", "\n").replace("\r\n", "\n")
    return text.replace("\r", "\n").split("\n")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = raw[0:2000:2], raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _is_mostly_utf8(raw: bytes) -> bool:
    """Whether a few damaged bytes stand among many sound accented letters."""
    text = raw[:1_000_000].decode(errors="replace")
    return len(re.findall("[^\0-\x7f\ufffd]", text)) > 2 * text.count("\ufffd")
