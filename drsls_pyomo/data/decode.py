"""Turn a text file into UTF-8 with plain line ends."""

import codecs
from pathlib import Path

from charset_normalizer import from_bytes

from ..errors import InputError
from .archives import read_bytes

# Left free to choose among all code pages, the library garbles names such as "°C".
_NARROW = ["utf_8", "cp1252", "latin_1"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # in which every digit has a zero byte


def as_utf8(source: str, raw: bytes, encoding: str | None = None) -> bytes:
    choices = _WIDE if b"\x00" in raw.rstrip(b"\x00")[:4096] else _NARROW
    try:
        text = raw.decode(encoding) if encoding else from_bytes(raw, cp_isolation=choices, threshold=10).best()
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{source} cannot be read as {encoding} ({error}); set data.encoding") from None
    data = str(text).encode().rstrip(b"\x1a\x00")
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    if text is None or b"\x00" in data:
        raise InputError(
            f"{source} is in a binary format that is not known here; export it as CSV. "
            "If it is text after all, set data.encoding"
        )
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def read_text(path: Path) -> str:
    return as_utf8(str(path), read_bytes(path)).decode()
