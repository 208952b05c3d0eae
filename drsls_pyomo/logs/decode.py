"""Turn a text file into UTF-8 with plain line ends."""

import codecs
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from .archives import read_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_utf8(source: str, raw: bytes, encoding: str | None = None) -> bytes:
    data = _transcode(source, raw, encoding).rstrip(b"\x1a\x00")
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    if b"\x00" in data:
        raise InputError(
            f"{source} is in a binary format that is not known here; export it as CSV. "
            "If it is text after all, set data.encoding"
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def read_text(path: Path) -> tuple[str, str]:
    """A settings file's text, and a note if its encoding had to be guessed."""
    raw = read_bytes(path)
    is_unicode = raw.startswith(tuple(mark for mark, _ in _MARKS)) or raw.decode(errors="ignore").encode() == raw
    note = f"{path} is not UTF-8, so names outside ASCII may be garbled; save it as UTF-8"
    return as_utf8(str(path), raw).decode(), "" if is_unicode else note


def _transcode(source: str, raw: bytes, encoding: str | None) -> bytes:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding:
        try:
            return raw.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise InputError(f"{source} cannot be read as {encoding} ({error}); set data.encoding") from None
    if raw.isascii():
        return raw
    # Digits are the same in every 8-bit code page, so a wrong guess can only garble a name.
    with suppress(UnicodeError):
        return raw.decode().encode()
    text = raw.decode(errors="replace")
    if len(raw) - len(text) > text.count("\ufffd"):  # UTF-8 with a stray byte
        return text.encode()
    with suppress(UnicodeError):
        return raw.decode("cp1252").encode()
    return raw.decode("latin-1").encode()
