"""One file or frame as a table of named columns, whose cells can be read as numbers."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Array, Indices, Mask
from . import cells
from .names import clean, find_column

Column = str | int
REMARK = "#remark"  # what a comment line among the rows is replaced by
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|std|stdev|count):?",
    re.IGNORECASE,
)
_SUMMARY_ROWS = 12  # how far from the end such a row may stand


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
        return locate(column, self.names, f"{self.source} ({key})")

    def label(self, column: int) -> Column:
        """The column's name where that finds it again, and otherwise its number."""
        with suppress(InputError):
            if (name := self.name(column)) and self.find(name, "") == column:
                return name
        return column + 1

    def unheard(self) -> "Table":
        """The same, for a look that leaves no notes."""
        return replace(self, notes=[])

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
        distinct = np.asarray(distinct, dtype=object)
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

    def take(self, rows: Mask) -> "Table":
        """Those rows. The notes stay one list with this table's."""
        frame = self.frame[rows].reset_index(drop=True)
        return replace(self, frame=frame, lines=self.lines[rows], short=self.short[rows])

    def without_totals(self) -> "Table":
        """Without the rows at the end that a spreadsheet's user labelled Total, Mean or the like."""
        end = max(len(self.frame) - _SUMMARY_ROWS, 2)
        totals = np.zeros(len(self.frame), dtype=bool)
        for _, column in self.frame.items():
            labels = column.iloc[end:] if column.dtype.kind not in "fiub" else ()
            for row, label in enumerate(labels, start=end):
                if isinstance(label, str) and _SUMMARY.fullmatch(cells.tidy(label)):
                    totals[row] |= not (column.iloc[: min(row, end)] == label).any()
        if not totals.any():
            return self
        self.note(np.flatnonzero(totals), "row(s) of totals were left out")
        return self.take(~totals)

    def remarks(self) -> Mask:
        """The comment lines among the rows."""
        first = self.frame[0]
        return np.zeros(len(first), dtype=bool) if first.dtype.kind in "fiubM" else first.isin([REMARK]).to_numpy()


def locate(column: Column, names: list[list[str]], where: str) -> int:
    if isinstance(column, str):
        return find_column(column, names, where)
    if not 1 <= column <= len(names):
        raise InputError(f"{where}: there is no column {column}; they are numbered from 1 to {len(names)}")
    return column - 1


def table_from_frame(frame: pd.DataFrame, source: str, with_plain_index: bool = True) -> Table:
    """A frame's columns keep their numbers. Its index follows them, under its name or as "index"."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    names = [[str(name)] for name in frame.columns]
    columns = [frame.iloc[:, i].reset_index(drop=True) for i in range(frame.shape[1])]
    is_plain = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    for level in levels if with_plain_index or not is_plain else ():
        if [name := str(level.name or "index")] not in names:
            names.append([name])
            columns.append(pd.Series(level))
    table = pd.DataFrame(dict(enumerate(columns)))
    return Table(source, names, table, np.arange(1, len(frame) + 1), np.zeros(len(frame), bool), unit="row")
