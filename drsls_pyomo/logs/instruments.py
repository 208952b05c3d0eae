"""LabVIEW's and oscilloscopes' text exports, rewritten as plain tables. Each line keeps its number."""

import re
from collections.abc import Callable

from ..errors import InputError
from .cells import is_number, number
from .table import REMARK

_HEAD_BYTES = 4096
Rows = list[list[str]]


def _value(source: str, cell: str, key: str) -> float:
    found = number(cell.replace(",", "."), ".")
    if found is None or found != found:
        raise InputError(f"{source}: its header's {key} is {cell!r}, which is not a number")
    return found


def _labview(source: str, rows: Rows) -> Rows:
    """Segments, each perhaps under its own header. Where X_Value is not written, X0 and Delta_X give it."""
    plain: Rows = []
    names, settings, count = list[str](), {"X0": "0", "Delta_X": "1"}, 0
    decimal = "," if any(row[:2] == ["Decimal_Separator", ","] for row in rows[:30]) else "."
    for row in rows:
        first = row[0].strip() if row else ""
        if first == "X_Value":
            own = [cell for cell in row if cell.strip() not in ("", "Comment")]
            if names and own != names:
                raise InputError(f"{source}, line {len(plain) + 1}: this segment has other channels; split the file")
            plain.append([] if names else own)
            names, count = own, 0
        elif names and (is_number(first) or (not first and any(map(is_number, row)))):
            if not first:
                start, step = (_value(source, settings[key], key) for key in ("X0", "Delta_X"))
                row = [f"{start + count * step:.12g}".replace(".", decimal), *row[1:]]
            plain.append(row[: len(names)])
            count += 1
        else:
            if first in settings and len(row) > 1:
                settings[first] = row[1]
            plain.append([])
    if not names:
        raise InputError(f"{source} is a LabVIEW file with no X_Value line above its data")
    top = plain.index(names)
    return [row or ([REMARK] if line > top else []) for line, row in enumerate(plain)]


def _rigol(source: str, rows: Rows) -> Rows:
    """Rows are numbered, and the first two lines end in the start time and the increment."""
    width = rows[0].index("Start")
    start, step = (
        _value(source, cell, "Start or Increment") for cell in (rows[1] + ["", ""] * width)[width : width + 2]
    )
    timed = [
        [f"{start + int(row[0]) * step:.12g}", *row[1:width]] if row and row[0].strip().isdecimal() else row
        for row in rows[2:]
    ]
    return [["Time", *rows[0][1:width]], [], *timed]


def _tektronix(source: str, rows: Rows) -> Rows:
    """One channel, in the fourth and fifth columns, with the settings beside its first rows."""
    return [row[3:5] for row in rows]


def _keysight(source: str, rows: Rows) -> Rows:
    """The channels' names are bare numbers, above a line of units."""
    return [["Time", *(f"CH{cell}" if cell.isdecimal() else cell for cell in rows[0][1:])], [], *rows[2:]]


def _siglent(source: str, rows: Rows) -> Rows:
    """The channels' names are in the Source line, and the header says only Second and Value or Volt."""
    channels = next(row for row in rows if row[:1] == ["Source"])
    top = next(line for line, row in enumerate(rows) if row[:1] == ["Second"])
    return [*[[]] * top, ["Time", *filter(None, channels[1:])], *rows[top + 1 :]]


_FORMATS: tuple[tuple[re.Pattern[bytes], Callable[[str, Rows], Rows]], ...] = (
    (re.compile(rb"\ALabVIEW Measurement[^\n]*\n(?s:.*?)^Separator([\t,;])", re.MULTILINE), _labview),
    (re.compile(rb"\ALabVIEW Measurement([\t,;])"), _labview),
    (re.compile(rb"\AX([,;\t])[^\n]*\1Start\1Increment[^\n]*\n"), _rigol),
    (re.compile(rb'\A"?Record Length"?([,;\t])[^,;\t\n]*\1[^,;\t\n]*\1 *[-+\d.]'), _tektronix),
    (re.compile(rb"\Ax-axis([,;\t])[^\n]*\nsecond\1"), _keysight),
    (re.compile(rb"^Source([,;\t])(?s:.*)^Second\1", re.MULTILINE), _siglent),
)


def plain_table(source: str, text: bytes) -> bytes | None:
    """None if no instrument's form is recognised."""
    for pattern, rewrite in _FORMATS:
        if found := pattern.search(text[:_HEAD_BYTES]):
            separator = found[1].decode()
            rows = rewrite(source, [line.split(separator) for line in text[:].decode().rstrip("\n").split("\n")])
            return "".join(separator.join(row) + "\n" for row in rows).encode()
    return None
