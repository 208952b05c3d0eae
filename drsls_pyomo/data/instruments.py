"""LabVIEW's and oscilloscopes' text exports, rewritten as plain tables. Each line keeps its number."""

import math
import re
from collections.abc import Callable

from ..errors import InputError
from .cells import number, tidy
from .labview import Rows, header_number, labview

_HEAD_BYTES = 4096


def _line_of(rows: Rows, word: str) -> int:
    return next((line for line, row in enumerate(rows) if row and tidy(row[0]).lower() == word), 0)


def _rigol(source: str, rows: Rows) -> Rows:
    """Rows are numbered under X, and the line of units also holds the start time and the increment."""
    words = [[tidy(cell).lower() for cell in row] for row in rows[:_HEAD_BYTES]]  # a line takes a byte at least
    top = next((line for line, row in enumerate(words) if {"x", "start", "increment"} <= set(row)), None)
    if top is None or not any("sequence" in row for row in words[top + 1 : top + 2]):
        return rows
    index, *places = (words[top].index(word) for word in ("x", "start", "increment"))
    width = len(rows[top])
    units, *body = [row + [""] * (width - len(row)) for row in rows[top + 1 :]]
    start, step = (header_number(source, units[place], "Start or Increment") for place in places)
    mark = "," if any("," in units[place] for place in places) else "."
    channels = [column for column, word in enumerate(words[top]) if word and column not in (index, *places)]
    plain = [*[[]] * top, ["Time", *(rows[top][column] for column in channels)], []]
    for row in body:
        count = number(row[index], ".")
        time = row[index] if count is None or math.isnan(count) else f"{start + count * step:.12g}".replace(".", mark)
        plain.append([time, *(row[column] for column in channels)])
        if any(tidy(cell) for column, cell in enumerate(row) if column != index and column not in channels):
            raise InputError(f"{source}, line {len(plain)}: the row has more fields than there are channels")
    return plain


def _tektronix(source: str, rows: Rows) -> Rows:
    """One channel, in the fourth and fifth columns, with the settings beside its first rows."""
    return [row[3:5] for row in rows]


def _keysight(source: str, rows: Rows) -> Rows:
    """The channels' names are bare numbers, above a line of units."""
    top = _line_of(rows, "x-axis")
    names = [f"CH{tidy(cell)}" if tidy(cell).isdecimal() else cell for cell in rows[top][1:]]
    return [*[[]] * top, ["Time", *names], [], *rows[top + 2 :]]


def _siglent(source: str, rows: Rows) -> Rows:
    """The channels' names are in the Source line, and the header says only Second and Value or Volt."""
    channels = rows[_line_of(rows, "source")]
    top = _line_of(rows, "second")
    return [*[[]] * top, ["Time", *filter(None, channels[1:])], *rows[top + 1 :]]


_FORMATS: tuple[tuple[re.Pattern[bytes], Callable[[str, Rows], Rows]], ...] = (
    (re.compile(rb"\ALabVIEW Measurement[^\n]*\n(?s:.*?)^Separator([\t,;])", re.MULTILINE), labview),
    (re.compile(rb"\ALabVIEW Measurement([\t,;])"), labview),
    (re.compile(rb"(?im)^(?=.*\bX\b)(?=.*\bStart\b)(?=.*\bIncrement\b)[^,;\t\n]*([,;\t])"), _rigol),
    (re.compile(rb'\A"?Record Length"?([,;\t])[^,;\t\n]*\1[^,;\t\n]*\1 *[-+\d.]'), _tektronix),
    (re.compile(rb'(?im)^[ "]*x-axis[ "]*([,;\t])[^\n]*\n[ "]*second[ "]*\1'), _keysight),
    (re.compile(rb'(?m)^"?Source"?([,;\t])(?s:.*)^"?Second"?\1'), _siglent),
)


def plain_table(source: str, text: bytes) -> bytes | None:
    """None if no instrument's form is recognised."""
    for pattern, rewrite in _FORMATS:
        if found := pattern.search(text[:_HEAD_BYTES]):
            separator = found[1].decode()
            rows = rewrite(source, [line.split(separator) for line in text[:].decode().rstrip("\n").split("\n")])
            return "".join(separator.join(row) + "\n" for row in rows).encode()
    return None
