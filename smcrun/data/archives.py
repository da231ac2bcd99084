"""Compressed files and archives. The limit on size holds for what they unpack to."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from smcrun.data import limits
from smcrun.support.errors import InputError, first_few, nearest

_KEY = ("data", "path")
_MOST_LAYERS = 4
_STREAMS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_NO_TABLE = re.compile(r"(readme|licen[cs]e|copying)\b.*|.*\.(md|pdf|docx?|png|jpe?g|html?)", re.I)
# A password gives RuntimeError, and an unknown method of compression its subclass.
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError)


def unpacked(raw: bytes, member: str | None, source: str) -> bytes:
    """The table's own bytes, which are `raw` if that is not packed."""
    is_member_used = member is None
    for _ in range(_MOST_LAYERS):
        if not (kind := _packing(raw)):
            if not is_member_used:
                raise InputError(f"{source} is not an archive of files.", ("data", "member"))
            return raw
        try:
            raw = _open(raw, kind, member, source).read(limits.MAX_BYTES + 1)
        except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
            raise InputError(f"{source} is a damaged {kind} file: {error}", _KEY) from None
        limits.check_bytes(len(raw), source)
        is_member_used |= kind not in _STREAMS
    raise InputError(f"{source} is packed too many times over. Unpack it first.", _KEY)


def _packing(raw: bytes) -> str | None:
    if raw.startswith(b"PK\x03\x04"):
        try:
            names = zipfile.ZipFile(io.BytesIO(raw)).namelist()
        except zipfile.BadZipFile:
            return None
        return None if _WORKBOOK_PARTS.intersection(names) else "zip"
    if raw[257:263] in (b"ustar\0", b"ustar ") and b"\0" in raw[:257]:
        return "tar"
    return next((kind for kind, (mark, _) in _STREAMS.items() if re.match(mark, raw)), None)


def _open(raw: bytes, kind: str, member: str | None, source: str) -> Any:
    file = io.BytesIO(raw)
    if kind == "zip":
        archive = zipfile.ZipFile(file)
        names = [one.filename for one in archive.infolist() if not one.is_dir()]
        return archive.open(_chosen(names, member, source))
    if kind == "tar":
        tar = tarfile.TarFile(fileobj=file)
        return tar.extractfile(_chosen([one.name for one in tar if one.isfile()], member, source))
    return _STREAMS[kind][1](file)


def _chosen(names: list[str], member: str | None, source: str) -> str:
    paths = {name: PurePosixPath(name) for name in names}
    if member is not None:
        found = [name for name in names if name == member]
        found = found or [name for name in names if paths[name].name == member]
        if not found:
            message = f"{source} holds no file '{member}'.{nearest(member, names)}"
            raise InputError(message, ("data", "member"))
    else:
        found = [x for x in names if not paths[x].name.startswith(".") and "__MACOSX" not in x]
        found = [name for name in found if not _NO_TABLE.fullmatch(paths[name].name)] or found
    if len(found) != 1:
        holds = f"several files: {first_few(found)}" if found else "no file"
        raise InputError(f"{source} holds {holds}. Name the table in data.member.", _KEY)
    return found[0]
