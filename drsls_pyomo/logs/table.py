"""One file or frame as a table of named columns, whose cells can be read as numbers."""

import csv
import io
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask
from ..errors import InputError
from ..names import clean, find_column
from . import cells
from .decode import read_utf8
from .layout import SPACES, Layout, find_layout, is_comment

Column = str | int
_HEAD_LINES = (120, 2000)  # the second try is for files with a very long preamble
_MAY_BE_COMMENT = re.compile(rb"^[ \t]*(?:#|%|//|!).*", re.MULTILINE)
_REMARK = "#remark"


@dataclass(frozen=True)
class Format:
    """Settings for the files whose form cannot be told from their content."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    time_format: str | None = None


@dataclass
class Table:
    source: str
    names: list[list[str]]
    frame: pd.DataFrame  # columns are numbered from 0
    lines: Indices  # where each row stands in the source
    short: Mask  # rows that lack fields, so that their cells may have moved left
    decimal: str | None = "."  # None where the file proves neither mark, or both
    unit: str = "line"
    notes: list[str] = field(default_factory=list)

    def name(self, column: int) -> str:
        return clean(self.names[column][0]) if self.names[column] else ""

    def find(self, column: Column, key: str) -> int:
        return _locate(column, self.names, f"{self.source} ({key})")

    def place(self, row: int, column: int) -> str:
        return f"{self.source}, {self.unit} {self.lines[row]}, column {self.name(column) or column + 1!r}"

    def note(self, rows: Indices, what: str) -> None:
        """Report rows by count and place."""
        if len(rows):
            places = ", ".join(map(str, np.sort(self.lines[rows])[:5])) + (", ..." if len(rows) > 5 else "")
            self.notes.append(f"{self.source}: {len(rows)} {what} ({self.unit} {places})")

    def numbers(self, column: int) -> tuple[Array, Mask]:
        """The column as floats, NaN where missing, and which of its cells hold other text."""
        series = self.frame[column]
        if series.dtype.kind in "fiub":
            return series.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(series), dtype=bool)
        codes, distinct = pd.factorize(series)
        texts = pd.Series(distinct.astype(str), dtype=object)
        values = np.full(len(texts) + 1, np.nan)  # the last entry serves code -1, a missing cell
        words = np.zeros(len(texts) + 1, dtype=bool)
        decimal = self.decimal
        if decimal is None and len(proven := cells.decimal_marks(texts[:1000])) == 1:
            decimal = proven.pop()  # the file leaves it open, but this column does not
        if decimal:
            # Plain numbers in bulk. Whatever has the other mark in it takes the careful route.
            plain = texts if decimal == "." else texts.str.translate({ord(","): ".", ord("."): "?"})
            values[:-1] = pd.to_numeric(plain, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        for code in np.flatnonzero(np.isnan(values[:-1])):
            cell = distinct[code]
            readings = [cells.number(str(cell), mark) for mark in decimal or ".,"]
            found = {value for value in readings if value is not None and value == value}
            if len(found) > 1:
                where = self.place(int(np.argmax(codes == code)), column)
                raise InputError(f'{where}: {cell!r} can be read in two ways; set data.decimal to "." or ","')
            values[code] = found.pop() if found else np.nan
            words[code] = all(value is None for value in readings)
        return values[codes], words[codes]

    def remarks(self) -> Mask:
        """The comment lines among the rows."""
        first = self.frame[0]
        return (
            np.zeros(len(first), dtype=bool)
            if first.dtype.kind in "fiubM"
            else first.isin([_REMARK]).to_numpy()
        )


def _locate(column: Column, names: list[list[str]], where: str) -> int:
    if isinstance(column, str):
        return find_column(column, names, where)
    if not 1 <= column <= len(names):
        raise InputError(f"{where}: there is no column {column}; they are numbered from 1 to {len(names)}")
    return column - 1


def table_from_frame(frame: pd.DataFrame, source: str) -> Table:
    """A frame's columns keep their numbers. Its index follows them, under its name or as "index"."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    names = [[str(name)] for name in frame.columns]
    columns = [frame.iloc[:, i].reset_index(drop=True) for i in range(frame.shape[1])]
    for level in levels:
        if [name := str(level.name or "index")] not in names:
            names.append([name])
            columns.append(pd.Series(level))
    table = pd.DataFrame(dict(enumerate(columns)))
    return Table(source, names, table, np.arange(1, len(frame) + 1), np.zeros(len(frame), bool), unit="row")


def table_from_file(path: Path, form: Format, labels: Column | None = None) -> Table:
    """Read a file. The column `labels` stays text, so that runs "1.1" and "1.10" stay apart."""
    source = str(path)
    data = read_utf8(path, form.encoding, form.sheet)
    layout, offset = _layout(data, source, form)
    if (
        layout.separator == SPACES
        and not any(layout.names)
        and re.search(rb"\d \d\d:\d\d", data[offset:][:200])
    ):
        joined = re.sub(rb"(\d[-/.]\d+) (\d\d:\d\d)", rb"\1T\2", data)  # a timestamp is one column
        if any((second := _layout(joined, source, form))[0].names):
            data, (layout, offset) = joined, second
    body = data[offset:]
    del data
    if any(mark in body for mark in (b"#", b"%", b"!")) or b"\n//" in body:
        body = _MAY_BE_COMMENT.sub(
            lambda line: _REMARK.encode() if is_comment(line[0].decode(), layout.separator) else line[0], body
        )
    decimal = form.decimal or _decimal_mark(layout)
    text_columns = [] if labels is None else [_locate(labels, layout.names, f"{source} (data.run)")]
    frame = _parse(body, layout, decimal, text_columns, source)
    lines = np.arange(len(frame)) + layout.start + 1
    table = Table(
        source, layout.names, frame, lines, _short_rows(body, frame, layout), decimal, notes=layout.notes
    )
    for extra in range(len(layout.names), layout.width):
        if (filled := frame[extra].notna().to_numpy()).any():
            raise _too_wide(source, lines[filled.argmax()], len(layout.names))
    return table


def _layout(data: bytes, source: str, form: Format) -> tuple[Layout, int]:
    """The layout, and the byte at which the data start."""
    if not data or data.isspace():
        raise InputError(f"{source} is empty")
    for count in _HEAD_LINES:
        stream = io.BytesIO(data)
        head = [line for _, line in zip(range(count), stream, strict=False)]
        more = stream.tell() < len(data) and count != _HEAD_LINES[-1]
        try:
            layout = find_layout(
                [line.decode().rstrip("\n") for line in head], source, form.separator, form.header
            )
        except InputError:
            if not more:
                raise
        else:
            if not more or (any(layout.names) and len(layout.sample) > 30):
                break
    return layout, sum(map(len, head[: layout.start]))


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


def _parse(
    body: bytes, layout: Layout, decimal: str | None, text_columns: list[int], source: str
) -> pd.DataFrame:
    spaces = layout.separator == SPACES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if spaces else layout.separator,
                decimal="," if decimal == "," and layout.separator != "," else ".",
                header=None,
                names=range(layout.width),
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=not spaces,
                keep_default_na=False,
                na_values={
                    c: [""] if c in text_columns else ["", "NaN", "nan", "NA"] for c in range(layout.width)
                },
                dtype=dict.fromkeys(text_columns, "category")
                if decimal == "." or (decimal == "," and layout.separator != ",")
                else object,
                # Read in pieces, a column with one word in it would mix parsed numbers with raw text.
                low_memory=decimal != ",",
            )
        except (pd.errors.ParserError, csv.Error) as error:
            if wide := re.search(r"fields in line (\d+)", str(error)):
                raise _too_wide(source, layout.start + int(wide[1]), len(layout.names)) from None
            raise InputError(f"{source} cannot be read as a table; is a quote left open? ({error})") from None
    if b'"' in body and len(frame) < body.rstrip(b"\n").count(b"\n") + 1:
        _refuse_swallowed_rows(frame, layout, source)
    return frame


def _refuse_swallowed_rows(frame: pd.DataFrame, layout: Layout, source: str) -> None:
    """Two stray quotes turn the rows between them into one cell."""
    row_of_data = rf"\n(?:[^\n]*?{re.escape(layout.separator)}\s*[-+]?\d){{2}}"
    for column in frame.select_dtypes(exclude=["number", "bool"]):
        if (found := frame[column].astype(str).str.contains(row_of_data, na=False).to_numpy()).any():
            line = layout.start + 1 + int(found.argmax())
            raise InputError(f"{source}, line {line}: a quote is left open and takes in the rows below it")


def _short_rows(body: bytes, frame: pd.DataFrame, layout: Layout) -> Mask:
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
