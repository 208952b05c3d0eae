"""From a path to the bytes of each file in it: compressed files and archives are opened, within a size limit."""

import bz2
import io
import lzma
import mmap
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..errors import InputError

LARGE_BYTES = 2**22
MAX_BYTES = 2**30
MAX_MEMBERS = 5000
_STREAMS: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b": partial(zlib.decompressobj, wbits=31),
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ\x00": lzma.LZMADecompressor,
}
_CHUNKS = 2000  # in which a compressed file is fed, so that its rate shows early
_FAIR_SAMPLE, _SURE_SHARE = 2**26, 0.95  # after so many bytes, the whole is taken to reach this share of its forecast
_ASIDES = {".md", ".pdf", ".png", ".jpg", ".jpeg", ".bmp", ".html", ".docx", ".py", ".m", ".toml", ".json", ".set"}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def check_size(source: object, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{source} holds at least {size / 2**30:.1f} GiB, past the size limit of 1 GiB; split it")


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path, path.stat().st_size)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def map_if_plain(path: Path) -> mmap.mmap | None:
    """A large file that needs no decoding, mapped into memory, which is much quicker than copying it."""
    with suppress(OSError, ValueError), path.open("rb") as stream:
        if LARGE_BYTES < path.stat().st_size <= MAX_BYTES:
            data = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
            if data.find(b"\r") < 0 and np.frombuffer(data, dtype=np.int8).min() > 0:  # ASCII, and no NUL
                return data
    return None


def _pieces(raw: bytes, start: Callable[[], Any]) -> Iterator[tuple[bytes, int]]:
    """The content of every stream in turn, each piece with how much of `raw` has been used."""
    stream = start()
    chunk = max(len(raw) // _CHUNKS, 16)
    for place in range(0, len(raw), chunk):
        pending = raw[place : place + chunk]
        while True:
            if stream.eof:  # the libraries' own readers would stop at a damaged further stream, and say nothing
                if not (pending := pending.lstrip(b"\0")):
                    break
                stream = start()
            piece = stream.decompress(pending, LARGE_BYTES)
            pending = stream.unused_data if stream.eof else getattr(stream, "unconsumed_tail", b"")
            yield piece, min(place + chunk, len(raw))
            if not pending and len(piece) < LARGE_BYTES:
                break
    if not stream.eof:
        raise EOFError("it ends before its end marker")


def _decompressed(source: str, raw: bytes, already: int = 0) -> bytes:
    """`already` is how much of the size limit the rest of an archive takes."""
    start = next((start for mark, start in _STREAMS.items() if raw.startswith(mark)), None)
    if start is None or (start is bz2.BZ2Decompressor and raw[4:10] != b"1AY&SY"):
        return raw
    try:
        size = 0
        for piece, used in _pieces(raw, start):  # measured first, so that too much never fills the memory
            check_size(f"{source}, unpacked,", already + (size := size + len(piece)))
            if size > _FAIR_SAMPLE:
                check_size(
                    f"{source}, unpacked at the rate of its beginning,", int(_SURE_SHARE * size * len(raw) / used)
                )
        return b"".join(piece for piece, _ in _pieces(raw, start))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{source} is a damaged or cut-off compressed file: {error}") from None


def members(path: Path, notes: list[str]) -> Iterator[tuple[str, bytes]]:
    """The name and the content of the file, or of each log in a zip archive. A workbook counts as one file."""
    raw = _decompressed(str(path), read_bytes(path))
    if not raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield str(path), raw
        return
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        total = sum(entry.file_size for entry in archive.infolist())
        check_size(f"{path}, unpacked,", total)
        names = sorted(entry.filename for entry in archive.infolist() if not entry.is_dir())
        if "[Content_Types].xml" in names or "mimetype" in names:
            yield str(path), raw
            return
        if len(names) > MAX_MEMBERS:
            raise InputError(f"{path} holds {len(names):,} files, past the size limit of {MAX_MEMBERS:,}")
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"{path} holds two files named {twice[0]!r}; pack them again under different names")
        logs = [name for name in names if _may_be_log(PurePosixPath(name))]
        if others := [name for name in names if name not in logs and not name.startswith("__MACOSX")]:
            notes.append(f"{path}: left out {others[:5]}, which by their names are no logs")
        if not logs:
            raise InputError(f"{path} holds no log")
        for name in logs:
            content = _decompressed(f"{path}/{name}", archive.read(name), total)
            total += max(len(content) - archive.getinfo(name).file_size, 0)
            yield f"{path}/{name}", content
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is a damaged or encrypted zip archive or workbook: {error}") from None


def _may_be_log(name: PurePosixPath) -> bool:
    hidden = any(part.startswith((".", "__MACOSX", "~$")) for part in name.parts)
    return not (hidden or name.suffix.lower() in _ASIDES or name.stem.lower() in ("readme", "license", "licence"))
