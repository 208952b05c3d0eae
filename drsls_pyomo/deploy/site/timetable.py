"""A schedule file: values by time of day or by timestamp. Each holds from its time until the next row's."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ...data.decode import read_text
from ...errors import InputError, suggestion
from ...support.arrays import Array
from ...support.plain_table import PlainTable
from .targets import Target

_DAY = 86400.0
_TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?")


def time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f'schedule.timezone: {name!r:.40} is unknown; write one like "Europe/Berlin" or "UTC"'
        ) from None


def _seconds_of_day(moment: time) -> float:
    return 3600 * moment.hour + 60 * moment.minute + moment.second


def _instant(text: str, zone: ZoneInfo, earlier: float) -> float:
    """Of a local time that comes twice, the second is meant once the first has passed."""
    moment = datetime.fromisoformat(text)
    if moment.tzinfo:
        return moment.timestamp()
    first, second = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    if first > second:
        raise ValueError(f"the clocks of {zone} skip it")
    return first if first > earlier else second


def _times(table: PlainTable, zone: ZoneInfo) -> tuple[Array, bool]:
    found = [-np.inf]
    repeats = bool(_TIME_OF_DAY.fullmatch(table.first_column[0]))
    for line, text in zip(table.lines, table.first_column, strict=True):
        try:
            if repeats and (parts := _TIME_OF_DAY.fullmatch(text)):
                found.append(_seconds_of_day(time(int(parts[1]), int(parts[2]), int(parts[3] or 0))))
            elif repeats:
                raise ValueError("the first row has a time of day")
            else:
                found.append(_instant(text, zone, found[-1]))
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{table.source}, line {line}: {text!r:.40} is no time like 06:30 or 2031-03-04 06:30 ({error})"
            ) from None
        if found[-1] <= found[-2]:
            raise InputError(f"{table.source}, line {line}: {text!r} is not later than the time before it")
    return np.array(found[1:]), repeats


@dataclass(frozen=True, eq=False)
class Timetable:
    path: Path
    zone: ZoneInfo
    known: Collection[Target]
    changed_at: int  # when its file was
    times: Array  # seconds of the day if it `repeats`, and otherwise since 1970
    repeats: bool
    columns: dict[Target, Array]

    @classmethod
    def read(cls, path: Path, zone: ZoneInfo, known: Collection[Target]) -> "Timetable":
        table = PlainTable.parse(str(path), read_text(path))
        by_name = {str(target): target for target in known}
        if unknown := [name for name in table.columns if name not in by_name]:
            raise InputError(
                f"{path}: the loop has no place for the column {unknown[0]!r}. {suggestion(unknown[0], by_name)}"
            )
        columns = {by_name[name]: values for name, values in table.columns.items()}
        return cls(path, zone, known, path.stat().st_mtime_ns, *_times(table, zone), columns)

    def refreshed(self) -> "Timetable":
        """Read again if its file has changed, as when tomorrow's prices have come."""
        with suppress(OSError):  # a file that is being replaced is back in a moment
            if self.path.stat().st_mtime_ns != self.changed_at:
                return self.read(self.path, self.zone, self.known)
        return self

    def preview(self, target: Target, instants: Array) -> Array:
        """At those seconds since 1970, as far as it reaches. The last row lasts as long as the one before it."""
        if self.repeats:
            local = [_seconds_of_day(datetime.fromtimestamp(one, self.zone).time()) for one in instants.tolist()]
            return self.columns[target][np.searchsorted(self.times, local, side="right") - 1]
        end = 2 * self.times[-1] - self.times[-2] if len(self.times) > 1 else self.times[-1] + _DAY
        reached = instants[(instants < end) & (instants[0] >= self.times[0])]
        return self.columns[target][np.searchsorted(self.times, reached, side="right") - 1]
