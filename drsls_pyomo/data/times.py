"""Read a time column as numbers: an index, seconds, epoch, a clock or a timestamp."""

import datetime
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..errors import InputError
from ..support.arrays import Array, Mask
from . import cells
from .table import Table

_DATE = re.compile(r"\d{1,4}[-./]\d{1,2}[-./]\d{2,4}")
_CLOCK = re.compile(r"(?:\d+ days?,? )?\d+:\d\d(?::\d\d)?(?:[.,]\d+)?")
_OFFSET = re.compile(r":\d\d(?:[.,]\d+)? ?([+-])(\d\d):?(\d\d)?$")
_DAY = 86400.0
_DAY_COUNTS = ((3e4, 7e4), (7.24e5, 7.64e5))  # 1982 to 2091: as a spreadsheet counts days, and as MATLAB does
_PACKED = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 17: "%Y%m%d%H%M%S%f"}
_MILLISECONDS = re.compile(r"(\d:\d\d:\d\d):(\d{1,6})\b")
_ZONE_HOURS = {  # where one name serves two zones, only the shift between its summer and winter matters
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2},
    **{"EEST": 3, "MSK": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_ZONE = re.compile(rf" ({'|'.join(_ZONE_HOURS)})\b(?![+-])")
_UNIT_SECONDS = {
    "ns": 1e-9,
    "[uµμ]s": 1e-6,
    "ms|msec|millis\\w*": 1e-3,
    "min\\w*": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": _DAY,
}


@dataclass(frozen=True, eq=False)
class Times:
    """Each row's time is `origin` + `values`, which are NaN where missing. Apart, they keep their precision."""

    values: Array
    kind: Literal["number", "clock", "stamp"] = "number"
    origin: float = 0.0  # of a stamp, in seconds since 1970 in UTC
    unit: float = 1.0  # in seconds, as far as the column shows
    utc_offset: float | None = None  # of the first stamp, if it names its zone
    offset_near: Callable[[float], float | None] = lambda value: None  # of the stamp that is nearest to a value

    def place(self, moment: Any, key: str, time_format: str | None) -> float:
        """Where data.start or data.end lies among the `values`."""
        if isinstance(moment, int | float) and not isinstance(moment, bool) and np.isfinite(moment):
            packed = _packed(pd.Series([moment])) if self.kind == "stamp" else None
            if packed or self.kind == "stamp":
                return (packed.origin if packed else moment + 0.0) - self.origin
            return float(moment)
        text = str(moment).strip()
        if self.kind == "clock" and _CLOCK.fullmatch(text):
            seconds = float(_clock(pd.Series([text]))[0])
            wraps = seconds + _DAY <= np.nanmax(self.values) and seconds < np.nanmin(self.values)
            return seconds + _DAY * wraps
        is_epoch = self.kind == "number" and np.nanmin(self.values) * self.unit > 1e8
        if self.kind == "stamp" or is_epoch:
            for form in ("ISO8601", time_format):
                if form and not pd.isna(stamp := pd.to_datetime(text, format=form, errors="coerce")):
                    seconds = stamp.timestamp() - self.origin
                    if stamp.tzinfo is None and self.utc_offset is not None:  # summer time may have begun or ended
                        near = self.offset_near(seconds - self.utc_offset)
                        seconds -= self.utc_offset if near is None else near
                    return float(seconds / self.unit)
        example = {"number": "a number", "clock": '"13:30:00"', "stamp": '"2024-03-30 13:30"'}[self.kind]
        raise InputError(f"{key} must be a time like the log's, such as {example}, not {moment!r:.60}")

    def duration(self, step: Any) -> float:
        """data.step in the unit of the `values`."""
        try:
            if isinstance(step, datetime.timedelta) or (isinstance(step, str) and re.search(r"[a-zA-Z:]", step)):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # pandas frowns on some spellings, such as "1H"
                    step = pd.Timedelta(step).total_seconds() / self.unit
            if not isinstance(step, bool) and 0 < float(step) < np.inf:
                return float(step)
        except (ValueError, TypeError, OverflowError):
            pass
        raise InputError(f'data.step must be a positive number, or a duration such as "15min", not {step!r:.60}')


def _utc_offset(stamp: str) -> float | None:
    if zone := _OFFSET.search(stamp.strip()):
        return float(int(zone[1] + "1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0)))
    named = _ZONE.search(stamp.replace("Z", " UTC") if stamp.endswith("Z") and stamp[-2:-1].isdigit() else stamp)
    return None if named is None else 3600.0 * _ZONE_HOURS[named[1]]


def read_times(table: Table, column: int, wanted: Mask, time_format: str | None) -> Times:
    """Only the `wanted` rows have to make sense."""
    if time_format is None and (whole := _with_date_or_time(table, column)) is not None:
        table = replace(table, frame=table.frame.copy(deep=False))
        table.frame[column] = whole
    times = _read_times(table, column, wanted, time_format)

    def offset_near(value: float) -> float | None:
        return _utc_offset(str(table.frame[column].iloc[np.nanargmin(np.abs(times.values - value))]))

    return replace(times, offset_near=offset_near)


def _with_date_or_time(table: Table, column: int) -> pd.Series | None:
    """The whole stamps, where a date and a time of day stand side by side and this column is one of them."""

    def holds(place: int, pattern: re.Pattern[str]) -> bool:
        is_text = 0 <= place < len(table.names) and table.frame[place].dtype.kind not in "fiumMb"
        probe = table.frame[place].iloc[:50].dropna().astype(str).str.strip() if is_text else ()
        return len(probe) > 0 and all(map(pattern.fullmatch, probe))

    for other in (column - 1, column + 1):
        for date, time in ((other, column), (column, other)):
            if holds(time, _CLOCK) and holds(date, _DATE):
                days, clock = (table.frame[place].astype("string").str.strip() for place in (date, time))
                return (days.ffill() + " " + clock).astype(object)
    return None


def _read_times(table: Table, column: int, wanted: Mask, time_format: str | None) -> Times:
    series = table.frame[column]
    if series.dtype.kind == "m":
        return Times(np.asarray(series.dt.total_seconds(), dtype=float), "clock")
    if series.dtype.kind == "M":
        return _from_stamps(pd.to_datetime(series, utc=True), str(series.iloc[0]) if len(series) else "")
    probe = series.iloc[np.flatnonzero(wanted)[:50]].dropna().astype(str)
    if not time_format and 2 * sum(map(cells.is_number, probe)) >= len(probe):
        values, bad = table.numbers(column)
        bad = bad | np.isinf(values)
        exact = series if series.dtype.kind in "iu" else pd.Series(values)
        times = _packed(exact) or Times(values, unit=_unit(table.name(column), values))
    else:
        text = series.where(wanted) if not wanted.all() else series
        times = _timestamps(table, column, text, [cells.tidy(cell) for cell in probe], time_format)
        bad = np.isnan(times.values) & wanted
        bad[bad] = [not (pd.isna(cell) or cells.is_missing(str(cell))) for cell in series[bad]]
    if (bad := bad & wanted).any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.place(row, column)}: {series.iloc[row]!r} is not a time like the others. "
            'Correct it, or set data.time_format, for example to "%d.%m.%Y %H:%M:%S"'
        )
    return times


def _steps_like_days(values: Array) -> bool:
    """Whole seconds, counted in days. Seconds since midnight are as large, but step by round decimals."""
    steps = np.diff(values[np.isfinite(values)][:100])
    if not len(steps) or not 0 < (usual := float(np.median(steps))) < 1:
        return False
    seconds = usual * _DAY
    is_whole_seconds = round(seconds) > 0 and abs(seconds - round(seconds)) < 0.01
    is_round_decimal = abs(usual - round(usual, 4)) <= 1e-7
    return is_whole_seconds and not is_round_decimal


def _unit(name: str, values: Array) -> float:
    """From the column's name, or from the size of an epoch time. Otherwise seconds."""
    for pattern, seconds in _UNIT_SECONDS.items():
        if re.search(rf"(?:^|[\s_(\[/])(?:{pattern})[)\]]?$", name.lower()):
            return seconds
    first = float(np.nan_to_num(values[np.isfinite(values).argmax()])) if len(values) else 0.0
    if any(low < first < high for low, high in _DAY_COUNTS) and _steps_like_days(values):
        return _DAY
    return next((unit for unit in (1e-3, 1e-6, 1e-9) if 5e8 < first * unit < 5e9), 1.0)


def _packed(numbers: pd.Series) -> Times | None:
    """Dates written as one number, such as 20240330233000, if every one of them is such a date."""
    known = numbers.dropna()
    digits = f"{known.iloc[0]:.0f}" if len(known) else ""
    if len(digits) not in _PACKED or not digits.startswith(("19", "20")) or not (known % 1 == 0).all():
        return None
    if not (known.between(10 ** (len(digits) - 1), 10 ** len(digits) - 1)).all():
        return None
    stamps = _parse(known.astype("int64").astype(str), _PACKED[len(digits)])
    return _from_stamps(stamps.reindex(numbers.index)) if stamps.notna().all() else None


def _from_stamps(stamps: pd.Series, first: str = "") -> Times:
    """`first` is the first stamp's text, which shows the log's time zone."""
    if stamps.isna().all():
        return Times(np.full(len(stamps), np.nan), "stamp")
    earliest = stamps.min()
    values = (stamps.to_numpy(f"M8[{stamps.dt.unit}]") - earliest.to_datetime64()) / np.timedelta64(1, "s")
    return Times(values, "stamp", earliest.timestamp(), utc_offset=_utc_offset(first))


def _parse(text: pd.Series, form: str, dayfirst: bool = False) -> pd.Series:
    return pd.to_datetime(text, format=form, dayfirst=dayfirst, utc=True, errors="coerce", cache=False)


def _parse_iso(text: pd.Series, first: str) -> pd.Series:
    """Where pandas holds the text in Arrow, Arrow's stricter parser is several times as quick."""
    if getattr(text.dtype, "storage", None) == "pyarrow":
        import pyarrow

        zone = "UTC" if first.endswith("Z") or _OFFSET.search(first) else None
        stamp = pyarrow.timestamp("ns", zone)
        column = pyarrow.array(text)
        halves = column[: len(text) // 2], column[len(text) // 2 :]
        with suppress(ValueError), ThreadPoolExecutor(2) as pool:
            instants = np.concatenate(list(pool.map(lambda half: np.asarray(half.cast(stamp)), halves)))
            return pd.Series(instants, index=text.index, copy=False)
    return _parse(text, "ISO8601")


def _irregularity(times: Array) -> tuple[int, int]:
    """How many cells failed, and how many steps differ from the usual one."""
    steps = np.diff(np.unique(times[~np.isnan(times)]))
    uneven = int((steps > 1.5 * np.median(steps)).sum()) if len(steps) else 0
    return int(np.isnan(times).sum()), uneven + int((np.diff(times) < 0).sum())


def _formatted(text: pd.Series, form: str) -> Times:
    try:
        if text.dtype.kind == "f" and (text.dropna() % 1 == 0).all():
            text = text.astype("Int64")
        text = text.astype("string").str.strip()
        if re.fullmatch(r"(%[YymdHMS])+", form):  # a spreadsheet drops the leading zeros
            text = text.str.zfill(len(datetime.datetime(2000, 1, 1).strftime(form)))
        stamps = _parse(text, form)
    except (ValueError, re.error) as error:
        raise InputError(f"data.time_format {form!r} is not a strftime format: {error}") from None
    if re.search(r"%[YymdbBjcxsFD]", form):
        return _from_stamps(stamps, str(text.iloc[0]))
    return _time_of_day(stamps, _DAY if re.search(r"%[HIXT]", form) else 3600.0)


def _time_of_day(stamps: pd.Series, period: float = _DAY) -> Times:
    seconds = np.asarray((stamps - stamps.dt.normalize()).dt.total_seconds(), dtype=float)
    return Times(_past_midnight(seconds, period), "clock")


def _in_named_zones(table: Table, column: int, text: pd.Series, probe: list[str], form: str | None) -> Times:
    text = text.astype("string")
    shifts = 3600 * text.str.extract(_ZONE, expand=False).map(_ZONE_HOURS).astype(float).to_numpy()
    bare = [_ZONE.sub("", cell) for cell in probe]
    local = _timestamps(table, column, text.str.replace(_ZONE, "", regex=True), bare, form and form.replace(" %Z", ""))
    first = float(shifts[np.isfinite(shifts).argmax()])
    origin = local.origin - first if local.kind == "stamp" else 0.0
    return Times(local.values - (shifts - first), local.kind, origin, utc_offset=first)


def _timestamps(table: Table, column: int, text: pd.Series, probe: list[str], form: str | None) -> Times:
    first = next((cell for cell in probe if not cells.is_missing(cell)), "")
    if _ZONE.search(first) and (not form or " %Z" in form):
        return _in_named_zones(table, column, text, probe, form)
    if form:
        return _formatted(text, form)
    if re.match(r"\d{4}-\d\d-\d\d", first):
        stamps = _parse_iso(text, first)
        if stamps.isna().sum() == text.isna().sum():
            return _from_stamps(stamps, first)
    text = text.map(lambda cell: _with_decimal_point(cells.tidy(str(cell))), na_action="ignore").astype(object)
    first = _with_decimal_point(first)
    if _CLOCK.fullmatch(first):
        return Times(_clock(text), "clock")
    if re.fullmatch(r"\d+:\d\d(:\d\d)?(\.\d+)? ?[AaPp][Mm]", first):
        return _time_of_day(_parse(text, "mixed"))
    readings = [_from_stamps(_dates(text, first, dayfirst), first) for dayfirst in (False, True)]
    if re.match(r"\d{4}", first):  # year, month, day is the only order that starts with the year
        return readings[0]
    scores = [_irregularity(times.values) for times in readings]
    if scores[0] == scores[1]:
        if np.array_equal(_rhythm(readings[0].values), _rhythm(readings[1].values)):
            return readings["." in first[:3]]  # dates with dots have the day first
        raise InputError(
            f"{table.source}, column {table.name(column) or column + 1!r}: dates such as {first!r} can be "
            'day-first or month-first; set data.time_format, for example to "%d/%m/%Y %H:%M"'
        )
    dayfirst = scores[1] < scores[0]
    if scores[0][0] == scores[1][0]:
        order = "day" if dayfirst else "month"
        table.notes.append(
            f"{table.source}: read dates such as {first!r} with the {order} first, since that spaces the "
            "rows evenly; data.time_format overrides it"
        )
    return readings[dayfirst]


def _with_decimal_point(cell: str) -> str:
    """23:59:50:250 as 23:59:50.250. What follows the third colon counts milliseconds."""
    return _MILLISECONDS.sub(lambda found: f"{found[1]}.{found[2].zfill(3)}", cell) if cell.count(":") > 2 else cell


def _rhythm(times: Array) -> Array:
    """The order of the rows and the places of the gaps: all that the times are used for."""
    order = np.argsort(times, kind="stable")
    steps = np.diff(times[order])
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
    return np.concatenate([order, steps > 1.5 * usual], dtype=float)


def _dates(text: pd.Series, first: str, dayfirst: bool) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas warns when the other order is the only one
        form = guess_datetime_format(first, dayfirst=dayfirst)
        stamps = _parse(text, form or "mixed", dayfirst)
        missed = stamps.isna() & text.notna()
        if form and missed.any():
            # Cells in another shape, such as midnight without its clock, but not those in the other order.
            shapes = text.str.replace(r"\d+", "0", regex=True)
            other = missed & (shapes != re.sub(r"\d+", "0", first)) & text.str.contains(r"\d", na=False)
            stamps = stamps.where(~other, _parse(text.where(other), "mixed", dayfirst))
    return stamps


def _clock(text: pd.Series) -> Array:
    """hh:mm:ss, hh:mm or mm:ss.f, as a time of day or as time elapsed."""
    parts = text.str.replace(",", ".").str.extract(r"^(?:(\d+) days?,? )?(\d+):(\d\d(?:\.\d+)?)(?::(\d\d(?:\.\d+)?))?$")
    days, hours, minutes, seconds = parts.astype(float).to_numpy().T
    if np.isnan(seconds).all() and (hours > 23).any():  # mm:ss, which may wrap at the hour
        return _past_midnight(60 * hours + minutes, 3600.0)
    return _past_midnight(_DAY * np.nan_to_num(days) + 3600 * hours + 60 * minutes + np.nan_to_num(seconds))


def _past_midnight(times: Array, period: float = _DAY) -> Array:
    """Unwrap a clock that starts again from zero."""
    known = ~np.isnan(times)
    if known.any() and times[known].max() < period:
        times = times.copy()
        times[known] = np.unwrap(times[known], period=period, discont=0.9 * period)
    return times
