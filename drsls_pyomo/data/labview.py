"""LabVIEW's measurement files (.lvm), after NI's specification, rewritten as plain tables."""

import math
import re
from dataclasses import dataclass, field

import pandas as pd

from ..errors import InputError
from .cells import is_missing, is_number, number
from .table import REMARK

Rows = list[list[str]]
_ESCAPE = re.compile(r"\\([0-9A-Fa-f]{2})")
_SAME_TIME = 1e-6  # of a step


def header_number(source: str, cell: str, key: str) -> float:
    found = number(cell.replace(",", "."), ".")
    if found is None or math.isnan(found):
        raise InputError(f"{source}: its header's {key} is {cell!r}, which is not a number")
    return found


@dataclass
class _Segment:
    settings: dict[str, list[str]]  # of its header, by tag, with a cell for each column after the first
    names: list[str]
    lines: list[int] = field(default_factory=list)

    def setting(self, key: str, column: int, default: str) -> str:
        """That column's, or else the first one's."""
        cells = self.settings.get(key, [])
        return next((cell for cell in (*cells[column - 1 : column], *cells[:1]) if cell.strip()), default)

    @property
    def stamp(self) -> pd.Timestamp:
        text = f"{self.setting('Date', 1, '2000/01/01')} {self.setting('Time', 1, '0:00:00').replace(',', '.')}"
        return pd.to_datetime(re.sub(r"(\.\d{9})\d+", r"\1", text), errors="coerce")

    def times(self, source: str, rows: Rows, column: int) -> list[float]:
        """From the nearest X column to its left, or else from X0 and Delta_X. NaN where it has no reading."""
        clock = max(place for place in range(column) if self.names[place] == "X_Value")
        written = [rows[line][clock].strip() if clock < len(rows[line]) else "" for line in self.lines]
        if any(written):
            return [header_number(source, cell, "X_Value") if cell else math.nan for cell in written]
        start = header_number(source, self.setting("X0", column, "0"), "X0")
        step = header_number(source, self.setting("Delta_X", column, "1"), "Delta_X")
        return [start + count * step for count in range(len(self.lines))]


def _segments(source: str, rows: Rows) -> list[_Segment]:
    found: list[_Segment] = []
    settings = dict[str, list[str]]()
    is_special = False
    for line, row in enumerate(rows):
        first = row[0].strip()
        if is_special or first == "***Start_Special***":
            is_special = first != "***End_Special***"
        elif first == "X_Value":
            names = [_ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell).strip() for cell in row]
            found.append(_Segment(dict(settings), [name for name in names if name not in ("", "Comment")]))
            if found[-1].names != found[0].names:
                raise InputError(f"{source}, line {line + 1}: this segment has other channels; split the file")
        elif first and not is_number(first):
            settings[first] = row[1:]
        elif found and any(is_number(cell) or (cell.strip() and is_missing(cell)) for cell in row):
            found[-1].lines.append(line)
    if not found:
        raise InputError(f"{source} is a LabVIEW file with no X_Value line above its data")
    return [segment for segment in found if segment.lines] or found


def labview(source: str, rows: Rows) -> Rows:
    """Where the channels share one clock, each line keeps its number. Otherwise there is a row for each time."""
    segments = _segments(source, rows)
    channels = [column for column, name in enumerate(segments[0].names) if name != "X_Value"]
    lines = [line for segment in segments for line in segment.lines]
    clocks = list[pd.DataFrame]()
    shift = 0.0
    for segment in segments:
        own = pd.DataFrame({column: segment.times(source, rows, column) for column in channels})
        if clocks and own.min().min() + shift <= clocks[-1].max().max():  # it counts from its own stamp
            shift = 0.0 if pd.isna(late := segment.stamp - segments[0].stamp) else late.total_seconds()
        clocks.append(own + shift)
    times = pd.concat(clocks, ignore_index=True)
    cells = pd.DataFrame({column: [(rows[line] + [""] * column)[column] for line in lines] for column in channels})
    mark = "," if any(row[:2] == ["Decimal_Separator", ","] for row in rows[:30]) else "."

    def written(time: float) -> str:
        return f"{time:.16g}".replace(".", mark)

    names = ['"' + " ".join(segments[0].names[column].split()).replace('"', '""') + '"' for column in channels]
    top = next(line for line, row in enumerate(rows) if row[0].strip() == "X_Value")
    plain: Rows = [*[[]] * top, ["X_Value", *names]]
    near = _SAME_TIME * times.diff().abs().median().min()
    if not (times.max(axis=1) - times.min(axis=1) > near).any():
        by_line = dict(zip(lines, zip(times.max(axis=1), cells.to_numpy().tolist(), strict=True), strict=True))
        body = (by_line.get(line) for line in range(top + 1, len(rows)))
        return plain + [[written(row[0]), *row[1]] if row else [REMARK] for row in body]
    by_time: dict[int, list[str]] = {}
    for place, column in enumerate(channels, start=1):
        for time, cell in zip(times[column], cells[column], strict=True):
            if cell.strip() and not math.isnan(time):
                row = by_time.setdefault(round(time / near), [written(time)] + [""] * len(channels))
                if row[place]:
                    raise InputError(
                        f"{source}: its channels have different clocks, and one starts again; split the file"
                    )
                row[place] = cell
    return plain + [by_time[key] for key in sorted(by_time)]
