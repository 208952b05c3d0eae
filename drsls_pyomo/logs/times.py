"""Read a time column as numbers: an index, seconds, epoch, a clock or a timestamp."""

import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..errors import InputError
from ..support.arrays import Array, Mask
from . import cells
from .table import Table

_CLOCK = re.compile(r"(?:\d+ days? )?\d+:\d\d(?::\d\d)?(?:[.,]\d+)?")
_DAY = 86400.0


def read_times(table: Table, column: int, wanted: Mask, time_format: str | None) -> Array:
    """Each row's time, NaN where missing. Only the `wanted` rows have to make sense."""
    series = table.frame[column]
    if series.dtype.kind in "Mm":
        return _seconds(series)
    probe = series.iloc[np.flatnonzero(wanted)[:50]].dropna().astype(str)
    if not time_format and 2 * sum(map(cells.is_number, probe)) >= len(probe):
        times, bad = table.numbers(column)
        bad = bad | np.isinf(times)
    else:
        text = series.where(wanted) if not wanted.all() else series
        times = _timestamps(table, column, text, [cells.tidy(cell) for cell in probe], time_format)
        bad = np.isnan(times) & wanted
        bad[bad] = [not (pd.isna(cell) or cells.is_missing(str(cell))) for cell in series[bad]]
    if (bad := bad & wanted).any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.place(row, column)}: {series.iloc[row]!r} is not a time like the others. "
            'Correct it, or set data.time_format, for example to "%d.%m.%Y %H:%M:%S"'
        )
    return times


def _seconds(stamps: pd.Series) -> Array:
    if stamps.isna().all():
        return np.full(len(stamps), np.nan)
    return np.asarray((stamps - stamps.min()).dt.total_seconds(), dtype=float)


def _parse(text: pd.Series, form: str, dayfirst: bool = False) -> pd.Series:
    return pd.to_datetime(text, format=form, dayfirst=dayfirst, utc=True, errors="coerce", cache=False)


def _irregularity(times: Array) -> tuple[int, int]:
    """How many cells failed, and how many steps differ from the usual one."""
    steps = np.diff(np.unique(times[~np.isnan(times)]))
    uneven = int((steps > 1.5 * np.median(steps)).sum()) if len(steps) else 0
    return int(np.isnan(times).sum()), uneven + int((np.diff(times) < 0).sum())


def _timestamps(table: Table, column: int, text: pd.Series, probe: list[str], form: str | None) -> Array:
    if form:
        try:
            return _seconds(_parse(text.astype("string").str.strip(), form))
        except (ValueError, re.error) as error:
            raise InputError(f"data.time_format {form!r} is not a strftime format: {error}") from None
    first = next((cell for cell in probe if not cells.is_missing(cell)), "")
    if re.match(r"\d{4}-\d\d-\d\d", first):
        stamps = _parse(text, "ISO8601")
        if stamps.isna().sum() == text.isna().sum():
            return _seconds(stamps)
    text = text.map(lambda cell: cells.tidy(str(cell)), na_action="ignore").astype(object)
    if _CLOCK.fullmatch(first):
        return _clock(text)
    if re.fullmatch(r"\d+:\d\d(:\d\d)?(\.\d+)? ?[AaPp][Mm]", first):
        return _past_midnight(_seconds(_parse(text, "mixed")))
    readings = [_seconds(_dates(text, first, dayfirst)) for dayfirst in (False, True)]
    if re.match(r"\d{4}", first):  # year, month, day is the only order that starts with the year
        return readings[0]
    scores = [_irregularity(times) for times in readings]
    if scores[0] == scores[1]:
        if np.array_equal(_rhythm(readings[0]), _rhythm(readings[1])):
            return readings[0]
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
    parts = text.str.replace(",", ".").str.extract(
        r"^(?:(\d+) days? )?(\d+):(\d\d(?:\.\d+)?)(?::(\d\d(?:\.\d+)?))?$"
    )
    days, hours, minutes, seconds = parts.astype(float).to_numpy().T
    if np.isnan(seconds).all() and np.nanmax(hours) > 23:  # mm:ss, which may wrap at the hour
        return _past_midnight(60 * hours + minutes, 3600.0)
    return _past_midnight(_DAY * np.nan_to_num(days) + 3600 * hours + 60 * minutes + np.nan_to_num(seconds))


def _past_midnight(times: Array, period: float = _DAY) -> Array:
    """Unwrap a clock that starts again from zero."""
    known = ~np.isnan(times)
    if known.any() and times[known].max() < period:
        times = times.copy()
        times[known] = np.unwrap(times[known], period=period, discont=0.9 * period)
    return times
