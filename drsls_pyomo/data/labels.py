"""The cells of a business table: amounts with their signs and marks, periods, and the names of items."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Array, Mask
from . import cells
from .table import Column, Table
from .times import read_times

_CURRENCY = re.compile(r"[A-Z]{0,2}[$€£¥₹₩₽₺₪]|\b(?:USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|PLN|INR|kr|zł)\b\.?")
_NEGATIVE = re.compile(r"\((.*)\)|(.*\d)-")  # as accountants write it
_DASHES = ("-", "–", "—")
_PERIOD_FORMATS = ("%Y-%m", "%b-%y", "%b %y", "%m/%Y", "%m.%Y", "%m-%Y", "%Y/%m", "%YM%m", "%B %Y", "%b %Y", "%b-%Y")
_QUARTER = re.compile(r"(\d{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})")
_ISO_WEEK = re.compile(r"(\d{4})[-/ ]?W(\d\d?)")
_SPAN = re.compile(r"(?<=\d)(?: [-–] | to |/(?=\d{4}-)).*")
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$")
_SERIAL_DAYS = (3e4, 7e4)  # 1982 to 2091, as a spreadsheet counts days
_SERIAL_ORIGIN = "1899-12-30"


def _bare(cell: Any) -> str:
    text = _CURRENCY.sub("", cells.tidy(str(cell))).strip().replace("- ", "-")
    negative = _NEGATIVE.fullmatch(text)
    return f"-{(negative[1] or negative[2] or '').strip()}" if negative else text


def _decimal_mark(texts: Sequence[str], table: Table) -> str | None:
    """The one that a cell proves. Or else the one under which 1.013 is nearer to the cells that have no mark."""
    if len(proven := cells.decimal_marks(texts)) == 1:
        return proven.pop()
    numbers = [text for text in texts if cells.is_number(text)]
    marked = [text for text in numbers if re.search("[.,]", text)]
    plain = [size for text in numbers if text not in marked and (size := abs(cells.number(text, ".") or 0))]
    if proven or not (marked and plain):
        return table.decimal if marked else "."
    distances = [
        abs(np.log(np.median([abs(cells.number(text, mark) or 1) for text in marked]) / np.median(plain)))
        for mark in ".,"
    ]
    return ".,"[np.argmin(distances)]


def amounts(table: Table, column: int, decimal: str | None, dash_is_missing: bool = True) -> tuple[Array, Mask]:
    """The column as floats with NaN where missing, and which cells hold something else.

    A dash is 0 in an accounting format. Elsewhere it is missing, unless it may as well stand for the zeros.
    """
    series = table.frame[column]
    if series.dtype.kind in "fiub":
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isinf(values), np.nan, values), np.isinf(values)
    codes, distinct = pd.factorize(series)
    texts = [_bare(cell) for cell in distinct]
    mark = decimal or _decimal_mark(texts, table)
    values = np.full(len(texts) + 1, np.nan)  # the last serves code -1, an empty cell
    is_text = np.zeros(len(values), dtype=bool)
    for code, text in enumerate(texts):
        readings = {value for own in mark or ".," if (value := cells.number(text, own)) is not None}
        if len(readings) > 1:
            where = table.place(int(np.argmax(codes == code)), column)
            raise InputError(f'{where}: {distinct[code]!r} can be read in two ways; set data.decimal to "." or ","')
        is_text[code] = not readings or np.isinf([*readings]).any()
        values[code] = np.nan if is_text[code] else readings.pop()
    if not (values == 0).any():
        is_dash = np.isin([*texts, ""], _DASHES)
        if any(text != cells.tidy(str(cell)) for text, cell in zip(texts, distinct, strict=True)):
            values[is_dash] = 0.0
        elif not dash_is_missing:
            is_text |= is_dash
    return values[codes], is_text[codes]


def period_starts(labels: pd.Series) -> pd.Series | None:
    """Where most labels are months, quarters or ISO weeks, when each begins."""

    def in_most(pattern: re.Pattern[str]) -> bool:
        return bool(labels.str.fullmatch(pattern.pattern).mean() > 0.5)

    if in_most(_QUARTER):
        year, quarter, other_quarter, other_year = (
            labels.str.extract(f"^(?:{_QUARTER.pattern})$").astype(float).T.values
        )
        parts = {"year": np.fmax(year, other_year), "month": 3 * np.fmax(quarter, other_quarter) - 2, "day": 1}
        return pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    if in_most(_ISO_WEEK):
        mondays = labels.str.replace(_ISO_WEEK.pattern, r"\1 \2 1", regex=True)
        return pd.to_datetime(mondays, format="%G %V %u", errors="coerce")
    readings = (pd.to_datetime(labels, format=form, errors="coerce") for form in _PERIOD_FORMATS)
    return next((starts for starts in readings if starts.notna().mean() > 0.5), None)


def _from_numbers(numbers: pd.Series, name: str, notes: list[str]) -> pd.Index:
    if numbers.between(*_SERIAL_DAYS).all() and not re.search(r"sec|\bs\b|step|row|index", name, re.I):
        notes.append(f"the numbers in {name!r} were read as a spreadsheet's dates")
        return pd.DatetimeIndex(pd.to_datetime(numbers, unit="D", origin=_SERIAL_ORIGIN)).round("s")
    months = pd.to_datetime(numbers.map("{:.0f}".format), format="%Y%m", errors="coerce")
    if numbers.between(190001, 209912).all() and months.notna().all():
        return pd.DatetimeIndex(months)
    return pd.Index(numbers)


def moments(table: Table, column: int, time_format: str | None) -> pd.Index:
    """Each row's time, as a number or on the wall clock, with its zone where it has one. No cell may be empty."""
    series = table.frame[column]
    if isinstance(series.dtype, pd.PeriodDtype):
        return pd.DatetimeIndex(series.dt.start_time)
    if series.dtype.kind == "M":
        return pd.DatetimeIndex(series)
    codes, distinct = pd.factorize(series)
    labels = pd.Series(distinct)
    zones: set[str] = set()
    if labels.dtype.kind not in "fium":
        labels = labels.astype(str).map(cells.tidy).map(lambda label: _SPAN.sub("", label))
        if not time_format:
            zones = {found[2].replace("Z", "UTC") for found in map(_ZONE.search, labels) if found}
            labels = labels.map(lambda label: _ZONE.sub(r"\1", label))
            if (starts := period_starts(labels)) is not None and starts.notna().all():
                return pd.DatetimeIndex(starts)[codes]
    firsts = np.isin(np.arange(len(codes)), np.unique(codes, return_index=True)[1])
    once = table.take(firsts)
    once.frame[column] = labels
    if _has_clock_beside(table, column):
        once = table
        codes = np.arange(len(codes))
    times = read_times(once, column, np.ones(len(once.frame), dtype=bool), time_format)
    if np.isnan(times.values).any():
        raise InputError(f"{once.place(int(np.isnan(times.values).argmax()), column)}: the row has no time")
    if times.kind != "stamp":
        return _from_numbers(pd.Series(times.values), table.name(column), table.notes)[codes]
    stamps = pd.to_datetime(times.origin + times.values + (times.utc_offset or 0), unit="s").round("ms")
    return (stamps.tz_localize(zones.pop()) if len(zones) == 1 else stamps)[codes]


def _has_clock_beside(table: Table, column: int) -> bool:
    firsts = (str(table.frame[place].iloc[0]) for place in (column - 1, column, column + 1) if place in table.frame)
    return any(re.fullmatch(r"\d+:\d\d(:\d\d)?", cell.strip()) for cell in firsts)


def joined_moments(table: Table, columns: Sequence[Column], time_format: str | None) -> pd.Index:
    """From one column, or from a year's with a month's, a quarter's or a week's, and perhaps a day's."""
    places = [table.find(column, "data.time") for column in columns]
    if len(places) == 1:
        return moments(table, places[0], time_format)
    parts = [table.frame[place].map(item_text) for place in places]
    is_year = [bool(part.str.fullmatch(r"\d{4}").all()) for part in parts]
    if any(is_year) and not time_format:
        name = table.name(places[is_year.index(False)]).lower() if not all(is_year) else ""
        parts.insert(0, parts.pop(is_year.index(True)))
        if len(parts) > 2 and name.startswith(("d", "t")):  # day, month, year
            parts[1:3] = parts[2], parts[1]
        letter = {"q": "Q", "w": "W"}.get(name[:1], "")
        parts[1] = letter + parts[1].str.lstrip("QW") if letter else parts[1].map(_month_number)
    labels = parts[0].str.cat(parts[1:], sep="-" if any(is_year) and not time_format else " ")
    return moments(replace(table, frame=pd.DataFrame({places[0]: labels})), places[0], time_format)


def _month_number(cell: str) -> str:
    month = pd.to_datetime(cell[:3], format="%b", errors="coerce")
    return cell.zfill(2) if pd.isna(month) else f"{month.month:02}"


def item_text(label: Any) -> str:
    """What an item is matched by from file to file. 00123 keeps its zeros, and 12.0 is 12."""
    if isinstance(label, tuple):
        return " / ".join(map(item_text, label))
    return f"{label:.0f}" if isinstance(label, float) and label.is_integer() else cells.tidy(str(label))


def item_labels(table: Table, columns: Sequence[Column]) -> pd.Index:
    """Each row's item. Labels stay as they were given, less any padding."""
    levels = []
    for column in columns:
        series = table.frame[place := table.find(column, "data.item")]
        codes, distinct = pd.factorize(series)
        labels = pd.Index([cells.tidy(one) if isinstance(one, str) else one for one in distinct], name=str(column))
        if (is_empty := (codes < 0) | (labels == "")[codes]).any():
            raise InputError(f"{table.place(int(is_empty.argmax()), place)}: the row names no item")
        levels.append(labels[codes])
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
