"""Which legacy code page a file is in, and which others it may be in."""

import re
import unicodedata

from smcrun.data.cells import shown
from smcrun.data.mentions import Mentions
from smcrun.support.errors import Notice

# How much likelier than the others a page is before a file is seen. Equals keep this order.
_PAGES = {
    "cp1252": 1.3,
    "cp1250": 1.0,
    "cp1251": 1.3,
    **dict.fromkeys(("cp1253", "cp1254", "gb18030", "cp932", "cp949", "big5hkscs"), 1.0),
    **dict.fromkeys(("iso8859-2", "iso8859-7", "koi8-r", "cp866", "euc_jis_2004"), 0.9),
    **dict.fromkeys(("cp1255", "cp1256", "cp1257", "cp874"), 0.8),
    **dict.fromkeys(("mac-roman", "cp850", "cp852", "iso8859-5"), 0.5),
}
_SAMPLE_LINES, _SAMPLE_WORDS = 100_000, 2000
# A page is named as a rival if it scores this share of the best.
_RIVAL_SHARE, _MOST_RIVALS = 0.5, 3
# The detector gives a lone symbol no score under any page.
_LEAST_SCORE = 0.01
_RARE_SYMBOLS = set("¤¦¨¬¯¶¸ƒ\u2039\u203a\u02c6\u02dc")
_ALPHABETS = {"LATIN", "CYRILLIC", "GREEK", "HEBREW", "ARABIC", "THAI"}


def decode_legacy(raw: bytes, mentions: Mentions, source: str, notes: list[Notice]) -> str:
    """The text under the likeliest page. A note names it, and any rival that reads differently."""
    lines = [line for line in re.split(rb"[\r\n]", raw) if not line.isascii()]
    sample = b"\n".join(list(dict.fromkeys(lines))[:_SAMPLE_LINES])
    # None of these bytes is ever the second of a pair.
    pieces = dict.fromkeys(re.split(rb'[\t\n ,;"]+', sample))
    words = b" ".join([one for one in pieces if not one.isascii()][:_SAMPLE_WORDS])
    readings = {page: text for page in _PAGES if (text := _read(words, page)) is not None}
    for page, *rivals in _rankings(words, readings, mentions):
        if (text := _read(raw, page)) is not None:
            notes.append(Notice("data_encoding", _message(source, page, rivals, readings)))
            return text
    notes.append(Notice("data_encoding", _message(source, "latin-1", [], readings)))
    return raw.decode("latin-1")


def _read(raw: bytes, page: str) -> str | None:
    try:
        return raw.decode(page)
    except UnicodeError:
        return None


def _rankings(words: bytes, readings: dict[str, str], mentions: Mentions) -> list[list[str]]:
    """Each page, the likeliest first, followed by the later ones that are nearly as likely."""
    import chardet

    detected = chardet.detect_all(
        words + b" ", ignore_threshold=True, include_encodings=_PAGES, compat_names=False
    )
    confidence = {one["encoding"]: one["confidence"] for one in detected}
    if all(one.isascii() or not one.isalpha() for one in readings.get("cp1252", "é")):
        confidence = {}  # Symbols alone, such as £ or °, belong to no language.
    evidence = {page: (mentions.found_in(x), -_oddities(x)) for page, x in readings.items()}
    scores = {page: _PAGES[page] * (confidence.get(page, 0.0) + _LEAST_SCORE) for page in readings}
    order = sorted(readings, key=lambda page: (evidence[page], scores[page]), reverse=True)

    def is_rival(other: str, page: str) -> bool:
        return evidence[other] == evidence[page] and scores[other] >= _RIVAL_SHARE * scores[page]

    return [[one for one in order[at:] if is_rival(one, page)] for at, page in enumerate(order)]


def _oddities(text: str) -> int:
    """How many words no language would write: with two alphabets, a control character, a symbol
    between letters, or a change of letter case at an accent."""
    return sum(map(_is_odd, re.split(r"[ _/()\[\]|]", text)))


def _is_odd(word: str) -> bool:
    kinds = [unicodedata.category(one) for one in word]
    names = [unicodedata.name(one, "?").split()[0] for one in word]
    letters = {name for name, kind in zip(names, kinds, strict=True) if kind[0] == "L"}
    # Greek letters serve as symbols among Latin ones.
    if len(letters & _ALPHABETS) > 1 and not set(word) & set("μΔΩ"):
        return True
    if (
        {"Cc", "Co", "Cn"} & set(kinds)
        or {"BOX", "HALFWIDTH"} & set(names)
        or set(word) & _RARE_SYMBOLS
    ):
        return True
    for at in range(1, len(word)):
        if not word[at - 1 : at + 1].isascii() and kinds[at - 1 : at + 1] == ["Ll", "Lu"]:
            return word[at - 1] not in "µμ" and word[at] != "Ω"
        is_symbol = kinds[at][0] in "SNP" and not word[at].isascii() and word[at] not in "’–—·°×"
        if is_symbol and word[at - 1].isalpha() and word[at + 1 : at + 2].isalpha():
            return True
    return False


def _message(source: str, page: str, rivals: list[str], readings: dict[str, str]) -> str:
    start = f"{source} is not UTF-8 and was read as {page}."
    different: dict[str, str] = {}
    for rival in rivals:
        if readings[rival] != readings[page]:
            different.setdefault(readings[rival], rival)
    if not different:
        return f"{start} If names look wrong, set data.encoding."
    examples = []
    for text, rival in list(different.items())[:_MOST_RIVALS]:
        pairs = zip(readings[page].split(" "), text.split(" "), strict=True)
        ours, theirs = next(pair for pair in pairs if pair[0] != pair[1])
        examples.append(f"{rival}, where {shown(ours)} is {shown(theirs)}")
    return f"{start} It may also be {'; or '.join(examples)}. Set data.encoding to the right one."
