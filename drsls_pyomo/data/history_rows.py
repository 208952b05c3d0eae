"""From a history's tables to one long list of its values, whichever way each table lies."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Array, Indices
from . import cells
from .labels import amounts, item_labels, joined_moments, moments, period_starts
from .names import find_column
from .table import Column, Table, table_from_frame

PRICE_PREFIX = "prices."


@dataclass(frozen=True)
class Wanted:
    columns: list[
        tuple[str, Column]
    ]  # the disturbances, the forecasts and `available`, each with the key that names it
    time: list[Column]
    item: list[Column]
    tag: Column | None
    value: Column | None
    time_format: str | None
    decimal: str | None
    has_missing: bool  # whether data.missing says what a step with no value means


@dataclass(frozen=True, eq=False)
class HistoryRows:
    """What one table holds of one column."""

    name: Column
    values: Array
    rows: Indices  # of the table
    times: pd.Index | None
    items: pd.Index | None
    table: Table
    unread: dict[int, str]  # by place among the values, why a cell of an item could not be read


def place_of(table: Table, column: Column) -> int | None:
    with suppress(InputError):
        return table.find(column, "")
    return None


def _are_times(labels: pd.Series) -> np.ndarray:
    labels = labels.astype(str).map(cells.tidy).reset_index(drop=True)
    starts = period_starts(labels)
    is_stamp = labels.map(lambda label: cells.is_stamp(label) and not re.fullmatch(r"[\d:.]*:[\d:.]*", label))
    return np.asarray(is_stamp if starts is None else starts.notna(), dtype=bool)


def date_column(table: Table, taken: Sequence[int | None]) -> list[Column]:
    """The one that holds dates, where data.time names none. A frame's index goes first."""
    found = [
        place
        for place in range(len(table.names))
        if place not in taken
        and len(probe := table.frame[place].dropna().iloc[:50])
        and probe.dtype.kind not in "fiub"
        and (probe.dtype.kind in "Mm" or isinstance(probe.dtype, pd.PeriodDtype) or _are_times(probe).mean() > 0.5)
    ]
    if len(found) > 1 and table.name(found[-1]) != "index":
        names = [table.name(place) for place in found]
        raise InputError(f"{table.source}: {names} all hold dates; name the history's own in data.time")
    return [place + 1 for place in found[-1:]]


def _cells(table: Table, column: int, wanted: Wanted) -> tuple[Array, dict[int, str]]:
    values, is_text = amounts(table, column, wanted.decimal, wanted.has_missing)
    unread = {}
    for row in np.flatnonzero(is_text).tolist():
        cell = table.frame[column].iloc[row]
        advice = '. Write 0, or say in data.missing whether it is "zero", "closed" or "unknown"'
        unread[row] = f"{table.place(row, column)}: {cell!r} is not a number" + advice * cells.is_missing(str(cell))
        if not wanted.item:
            raise InputError(unread[row])
    return values, unread


def _without_idle_rows(table: Table, columns: Sequence[int], marks: Sequence[int]) -> Table:
    """Without titles, comments, and rows that are empty in the `marks`, which name a row's time or item."""

    def has_digit(place: int) -> np.ndarray:
        series = table.frame[place]
        if series.dtype.kind in "fiubMm":
            return np.asarray(series.notna())
        codes, distinct = pd.factorize(series)
        return np.array(
            [*(cells.is_number(text) or bool(re.search(r"\d", text)) for text in map(str, distinct)), False]
        )[codes]

    is_idle = table.remarks() | ~np.any([has_digit(place) for place in (*columns, *marks)], axis=0)
    is_empty = np.asarray(table.frame.isna().all(axis=1))
    if not marks:  # with no clock, a row that only lacks its value is still a step
        is_idle &= table.remarks() | table.frame[list(columns)].notna().any(axis=1).to_numpy() | is_empty
        is_idle &= ~table.frame[columns[0]].map(lambda cell: isinstance(cell, str) and cells.is_missing(cell)).to_numpy(
            bool
        )
        is_idle &= ~(is_empty & (table.unit == "row"))
    table.note(np.flatnonzero(is_idle & ~is_empty), "row(s) of text were left out")
    return table.take(~is_idle)


def _row_names(table: Table, column: int, wanted: Wanted) -> list[Column | None]:
    """The wanted column that each cell of that one names, if any."""
    codes, distinct = pd.factorize(table.frame[column])
    named: dict[int, Column] = {}
    for _, name in wanted.columns:
        with suppress(InputError):
            named[find_column(str(name), [[str(label)] for label in distinct], "")] = name
    return [named.get(code) for code in codes.tolist()]


def _on_its_side(table: Table, periods: Indices, wanted: Wanted, implied: Column) -> list[HistoryRows]:
    """The periods stand across the top. A column may say what each row holds. If none does, they hold `implied`."""
    table = _without_idle_rows(table, periods.tolist(), periods.tolist())
    header = table_from_frame(pd.DataFrame({"header": [table.name(place) for place in periods]}), table.source)
    header = replace(header, unit="period", notes=table.notes)
    times = moments(header, 0, wanted.time_format)
    others = (_row_names(table, place, wanted) for place in range(len(table.names)) if place not in periods)
    names = np.array(next((names for names in others if any(names)), [implied] * len(table.frame)), dtype=object)
    rows = np.repeat(np.arange(len(table.frame)), len(periods))
    stacked = pd.DataFrame({0: table.frame[periods.tolist()].to_numpy().ravel()}).infer_objects()
    values, unread = _cells(replace(table, frame=stacked, names=[["a period"]], lines=table.lines[rows]), 0, wanted)
    items = item_labels(table, wanted.item)[rows] if wanted.item else None
    times = times[np.tile(np.arange(len(periods)), len(table.frame))]
    return [
        HistoryRows(name, np.where(names[rows] == name, values, np.nan), rows, times, items, table, unread)
        for name in dict.fromkeys(filter(None, names))
    ]


def readings_of(table: Table, wanted: Wanted, implied: Column) -> list[HistoryRows]:
    """Of each wanted column that the table holds, and of each price."""
    places = {name: place_of(table, name) for _, name in wanted.columns}
    if wanted.tag is not None and wanted.value is not None:
        places = dict.fromkeys(places, table.find(wanted.value, "data.value"))
    held = {name: place for name, place in places.items() if place is not None}
    if not held:
        periods = np.flatnonzero(_are_times(pd.Series([table.name(place) for place in range(len(table.names))])))
        if len(periods) > 1:
            return _on_its_side(table, periods, wanted, implied)
        table.find(*wanted.columns[0][::-1])  # which raises
    names = map(table.name, range(len(table.names)))
    held |= {name: place for place, name in enumerate(names) if name.startswith(PRICE_PREFIX)}
    clock = wanted.time or date_column(table, [*held.values(), *(place_of(table, item) for item in wanted.item)])
    marks = [table.find(column, "data.time") for column in clock]
    if twice := set(marks) & set(held.values()):
        raise InputError(f"{table.source}: column {table.name(twice.pop())!r} is used twice in [data]")
    table = _without_idle_rows(table, list(held.values()), marks)
    if not len(table.frame):
        raise InputError(f"{table.source} has no rows of numbers")
    for place in marks:
        if (is_empty := table.frame[place].isna().to_numpy()).any():
            raise InputError(f"{table.place(int(is_empty.argmax()), place)}: the row has no time")
    times = joined_moments(table, clock, wanted.time_format) if clock else None
    items = item_labels(table, wanted.item) if wanted.item else None
    tags = None if wanted.tag is None else np.array(_row_names(table, table.find(wanted.tag, "data.tag"), wanted))
    found = []
    for name, place in held.items():
        rows = np.arange(len(table.frame)) if tags is None else np.flatnonzero(tags == name)
        values, unread = _cells(table.take(np.isin(np.arange(len(table.frame)), rows)), place, wanted)
        own_times, own_items = (None if labels is None else labels[rows] for labels in (times, items))
        found.append(HistoryRows(name, values, rows, own_times, own_items, table, unread))
    return found
