"""Parse a delimited text file into a table."""

import csv
import io
import mmap
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Mask
from . import cells
from .archives import LARGE_BYTES
from .layout import SPACES, Layout, check_is_table, check_width, find_headed, find_layout, is_comment
from .table import REMARK, Column, Table, locate

Text = bytes | mmap.mmap
_LONGEST_LINE, _MAX_LINE = 2**13, 2**17  # bytes: on average over the top of a file, and at the most
# Reading in pieces, an older pandas lets the first row of each piece have too many fields.
_CHECKS_EVERY_ROW = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_HEAD_LINES = (120, 2000)  # the second try is for files with a very long preamble
_COMMENT_MARKS = (b"#", b"%", b"!", b"//")  # the first byte alone is much quicker to rule out
_MAY_BE_COMMENT = re.compile(rb"^[ \t]*(?:#|%|//|!).*", re.MULTILINE)


@dataclass(frozen=True)
class Format:
    """Settings for the files whose form cannot be told from their content."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    time_format: str | None = None


def table_from_text(
    source: str, data: Text, form: Format, as_text: Mapping[str, Column | None], headings: Sequence[str] = ()
) -> Table:
    layout, offset = _layout(data, source, form, headings)
    if (
        layout.separator == SPACES
        and not any(layout.names)
        and re.search(rb"\d \d\d:\d\d", data[offset : offset + 200])
    ):
        joined = re.sub(rb"(\d[-/.]\d+) (\d\d:\d\d)", rb"\1T\2", data)  # a timestamp is one column
        if any((second := _layout(joined, source, form))[0].names):
            data = joined
            (layout, offset) = second
    if any(data.find(mark[:1], offset) >= 0 <= data.find(mark, offset) for mark in _COMMENT_MARKS):

        def blank_out(line: re.Match[bytes]) -> bytes:
            return REMARK.encode() if is_comment(line[0].decode(), layout.separator) else line[0]

        data = _MAY_BE_COMMENT.sub(blank_out, data[offset:])
        offset = 0
    decimal = form.decimal or _decimal_mark(layout)
    text_columns = [
        locate(column, layout.names, f"{source} ({key})") for key, column in as_text.items() if column is not None
    ]
    frame = _parse(data, offset, layout, decimal, list(range(layout.width)) if headings else text_columns, source)
    lines = np.arange(len(frame)) + layout.start + 1
    table = Table(
        source,
        layout.names,
        frame,
        lines,
        _short_rows(memoryview(data)[offset:], frame, layout),
        decimal,
        notes=layout.notes,
    )
    for extra in range(len(layout.names), layout.width):
        if (filled := frame[extra].notna().to_numpy()).any():
            raise _too_wide(source, lines[filled.argmax()], len(layout.names))
    while len(table.names) > 2 and not any(table.names[-1]) and frame[len(table.names) - 1].isna().all():
        table.names = table.names[:-1]  # a separator at the end of each line makes no column
    return table


def _layout(data: Text, source: str, form: Format, headings: Sequence[str] = ()) -> tuple[Layout, int]:
    """The layout, and the byte at which the data start."""
    if not re.search(rb"\S", data):
        raise InputError(f"{source} is empty")
    for count in _HEAD_LINES:
        stream = io.BytesIO(data[: count * _LONGEST_LINE])
        head = [line for _, line in zip(range(count), stream, strict=False)]
        if len(head) == 1 or head[0].lstrip().startswith((b"{", b"[{")) and len(head[0]) > _LONGEST_LINE // 4:
            check_is_table(source, [head[0][:_LONGEST_LINE].decode(errors="replace")])
        _refuse_long_lines(head, source, may_be_wide=bool(headings))
        if len(head) > 1 and stream.tell() < len(data) and not head[-1].endswith(b"\n"):
            head.pop()  # cut off by the slice
        more = stream.tell() < len(data) and count != _HEAD_LINES[-1]
        lines = [line.decode().rstrip("\n") for line in head]
        if form.header is None and (headed := find_headed(lines, source, form.separator, headings)):
            return headed, sum(map(len, head[: headed.start]))
        try:
            layout = find_layout(lines, source, form.separator, form.header)
        except InputError:
            if not more:
                check_is_table(source, lines)
                raise
        else:
            if not more or (any(layout.names) and len(layout.sample) > 30):
                break
    return layout, sum(map(len, head[: layout.start]))


def _refuse_long_lines(head: list[bytes], source: str, may_be_wide: bool) -> None:
    for number, line in enumerate(head, start=1):
        if len(line) > _MAX_LINE:
            raise InputError(
                f"{source}, line {number} is past the size limit of {_MAX_LINE:,} bytes a line; "
                "a log has one row for each step"
            )
    if not may_be_wide and len(line := head[len(head) // 2]) > _LONGEST_LINE // 4:
        check_width(source, max(len(line.split(mark)) for mark in (b",", b";", b"\t", b"|")) // 2)


def _decimal_mark(layout: Layout) -> str | None:
    sample = [row[column] for row in layout.sample[:200] for column in layout.numeric if column < len(row)]
    proven = cells.decimal_marks(sample)
    if proven:
        return proven.pop() if len(proven) == 1 else None
    if any("," in cell for cell in sample):
        return "," if layout.separator == ";" else None
    return "." if layout.separator == "," or any("." in cell for cell in sample) else None


def _too_wide(source: str, line: int, width: int) -> InputError:
    return InputError(
        f"{source}, line {line}: the row has more than the {width} fields of the table. Numbers with "
        "decimal commas need quotes or another separator; otherwise check data.separator and data.header"
    )


@contextmanager
def _for_pandas(body: memoryview) -> Iterator[Path | io.BytesIO]:
    """A large text goes through a scratch file: pandas reads only a path on several cores."""
    with ExitStack() as stack:
        source: Path | None = None
        if len(body) > LARGE_BYTES:
            with suppress(OSError):
                path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "rows.csv"
                path.write_bytes(body)
                source = path
        yield source or io.BytesIO(body)


def _parse(
    data: Text, offset: int, layout: Layout, decimal: str | None, text_columns: list[int], source: str
) -> pd.DataFrame:
    spaces = layout.separator == SPACES
    with _for_pandas(memoryview(data)[offset:]) as stream, warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)  # its only sign of a row cut to fit
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if spaces else layout.separator,
                decimal="," if decimal == "," and layout.separator != "," else ".",
                header=None,
                names=range(layout.width),
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=not spaces,
                keep_default_na=False,
                na_values={c: [""] if c in text_columns else ["", "NaN", "nan", "NA"] for c in range(layout.width)},
                dtype=dict.fromkeys(text_columns, object)
                if decimal == "." or (decimal == "," and layout.separator != ",")
                else object,
                # Read in pieces, a column with one word in it would mix parsed numbers with raw text.
                low_memory=decimal != "," and _CHECKS_EVERY_ROW,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning, csv.Error) as error:
            if wide := re.search(r"fields in line (\d+)", str(error)):
                raise _too_wide(source, layout.start + int(wide[1]), len(layout.names)) from None
            raise InputError(f"{source} cannot be read as a table; is a quote left open? ({error})") from None
    if data.find(b'"', offset) >= 0 and len(frame) <= data[:].rstrip(b"\n").count(b"\n", offset):
        _refuse_swallowed_rows(frame, layout, source)
    return frame


def _refuse_swallowed_rows(frame: pd.DataFrame, layout: Layout, source: str) -> None:
    """Two stray quotes turn the rows between them into one cell."""
    row_of_data = rf"\n(?:[^\n]*?{re.escape(layout.separator)}\s*[-+]?\d){{2}}"
    for column in frame.select_dtypes(exclude=["number", "bool"]):
        if (found := frame[column].astype(str).str.contains(row_of_data, na=False).to_numpy()).any():
            line = layout.start + 1 + int(found.argmax())
            raise InputError(f"{source}, line {line}: a quote is left open and takes in the rows below it")


def _short_rows(body: memoryview, frame: pd.DataFrame, layout: Layout) -> Mask:
    last = min(max(layout.numeric, default=0), layout.width - 1)
    short = frame[last].isna().to_numpy()
    if layout.separator == SPACES or not short.any():
        return short
    raw = np.frombuffer(body, dtype=np.uint8)
    ends = np.append(np.flatnonzero(raw[:-1] == ord("\n")), len(raw))
    if len(ends) != len(frame):  # some quoted cell spans lines
        return np.zeros(len(frame), dtype=bool)
    separators = np.diff(np.searchsorted(np.flatnonzero(raw == ord(layout.separator)), ends), prepend=0)
    return short & (separators < last)
