"""Turn a text file or a workbook into UTF-8 with plain line ends."""

import codecs
import csv
import io
import mmap
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, suggestion

LARGE_BYTES, MAX_BYTES = 2**22, 2**30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_utf8(path: Path, encoding: str | None = None, sheet: str | None = None) -> bytes:
    """The file's text. A worksheet comes back as tab-separated lines."""
    try:
        _check_size(path, path.stat().st_size)
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if raw.startswith(b"PK\x03\x04"):
        return _worksheet(path, raw, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file; save it as .xlsx or CSV")
    data = _transcode(path, raw, encoding).rstrip(b"\x1a\x00")
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    if b"\x00" in data:
        raise InputError(f"{path} is not a text file: it holds NUL bytes. If it is, set data.encoding")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def map_if_plain(path: Path) -> mmap.mmap | None:
    """A large file that needs no decoding, mapped into memory, which is much quicker than copying it."""
    with suppress(OSError, ValueError), path.open("rb") as stream:
        if LARGE_BYTES < path.stat().st_size <= MAX_BYTES:
            data = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
            if data.find(b"\r") < 0 and np.frombuffer(data, dtype=np.int8).min() > 0:  # ASCII, and no NUL
                return data
    return None


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} holds {size / 2**30:.1f} GiB, past the limit of 1 GiB a file; split it")


def _transcode(path: Path, raw: bytes, encoding: str | None) -> bytes:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding:
        try:
            return raw.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise InputError(f"{path} cannot be read as {encoding} ({error}); set data.encoding") from None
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


def _worksheet(path: Path, raw: bytes, sheet: str | None) -> bytes:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _check_size(path, sum(entry.file_size for entry in archive.infolist()))
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        if sheet is not None and sheet not in pages:
            raise InputError(f"{path} has no sheet {sheet!r} (data.sheet). {suggestion(sheet, pages)}")
        texts = {title: _as_text(page) for title, page in pages.items() if sheet in (None, title)}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile and of its XML parser through
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from None
    tables = [title for title, (_, numeric_rows) in texts.items() if numeric_rows >= 2] or list(texts)[:1]
    if len(tables) != 1:
        raise InputError(f"{path} has data on the sheets {tables}; choose one with data.sheet")
    return texts[tables[0]][0]


def _as_text(page: Any) -> tuple[bytes, int]:
    """A sheet as text, and how many of its rows hold several cells with digits."""
    page.reset_dimensions()  # some writers store a wrong extent, which would cut the sheet short
    rows = [
        ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        for row in page.iter_rows(values_only=True)
    ]
    width = max(map(len, rows), default=0)
    stream = io.StringIO()
    csv.writer(stream, delimiter="\t", lineterminator="\n").writerows(
        row + [""] * (width - len(row)) for row in rows
    )
    numeric = sum(sum(cell.lstrip("-")[:1].isdigit() for cell in row) >= 2 for row in rows[:200])
    return stream.getvalue().encode(), numeric
