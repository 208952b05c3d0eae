"""Signals on their own clocks: the columns of a table, the tags of a log in long form, or a file each."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import PurePath

import numpy as np

from ..errors import InputError
from ..support.arrays import Array, Indices, Mask
from .names import find_column
from .rounding import unrounded
from .stretches import order_by_time, read_labels, read_values
from .table import Column, Table
from .times import Times, read_times

_SUFFIXES = re.compile(r"(\.[A-Za-z][A-Za-z0-9]{1,6})?(\.(gz|bz2|xz))?$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Signal:
    """Readings in order of run and time. A NaN value says that the signal was lost from then on."""

    times: Times
    values: Array
    runs: Indices


@dataclass(frozen=True, eq=False)
class Offer:
    """A signal that a table holds, and that is read only if it is wanted."""

    table: Table
    names: list[str]
    read: Callable[[], Signal]


@dataclass(frozen=True)
class KeyColumns:
    """The columns that say which signal, run and time a value belongs to."""

    run: Column | None = None
    time: Column | None = None
    tag: Column | None = None
    value: Column | None = None
    time_format: str | None = None


def stem(table: Table) -> str:
    return _SUFFIXES.sub("", PurePath(table.source).name, count=1)


def column_offers(table: Table, keys: KeyColumns) -> list[Offer]:
    run = None if keys.run is None else table.find(keys.run, "data.run")
    if keys.time is None and len(table.names) != 2:
        raise InputError(f"{table.source}: data.time must name the time column, to put signals on one clock")
    time = 0 if keys.time is None else table.find(keys.time, "data.time")
    columns = [column for column in range(len(table.names)) if column not in (run, time)]
    clock = cache(partial(_row_order, table, columns, run, time, keys.time_format))
    found = []
    for column in columns:
        own = [name for name in table.names[column] if name]
        named_by_file = [stem(table)] * (len(columns) == 1 or _is_value_column(table, column, columns))
        names = [*own, *named_by_file, *(f"{stem(table)}.{name}" for name in own or [str(column + 1)])]
        found.append(Offer(table, names, partial(_from_column, table, column, clock)))
    return found


def _is_value_column(table: Table, column: int, columns: list[int]) -> bool:
    """In a signal's own file, the value may stand beside its unit or its quality."""
    return len(columns) <= 3 and table.name(column).lower() in ("value", "state", "wert")


def _row_order(
    table: Table, columns: list[int], run: int | None, time: int, time_format: str | None
) -> tuple[Times, Indices, Indices]:
    """The times, and the rows that have one, in order, with their runs."""
    numbers = np.array([table.numbers(column)[0] for column in columns]).T
    filled = ~np.isnan(numbers).all(axis=1)
    times = read_times(table, time, filled, time_format)
    labels = read_labels(table, run, ~table.remarks())
    times = replace(times, values=unrounded(table, times.values, numbers))
    placed = ~np.isnan(times.values) & (labels >= 0)
    table.note(np.flatnonzero(filled & ~placed), "row(s) lack their run or time and were left out")
    rows = np.flatnonzero(placed)
    rows = rows[np.argsort(labels[rows], kind="stable")]
    return times, *order_by_time(table, rows, labels[rows], times.values, numbers)


def lost_cells(table: Table, column: int, values: Array, words: Mask) -> Mask:
    """Text such as "unavailable" or "Bad" marks a signal as lost. A slip in a number is refused."""
    texts = table.frame[column][words].astype(str)
    wrong = np.isinf(values)
    wrong[words] = texts.str.contains(r"\d").to_numpy(dtype=bool)
    if wrong.any():
        read_values(table.take(wrong), [column])  # raises, and names the cell
    return words


def _from_column(table: Table, column: int, clock: Callable[[], tuple[Times, Indices, Indices]]) -> Signal:
    (times, rows, runs) = clock()
    (values, words) = table.numbers(column)
    timed = np.zeros(len(values), dtype=bool)
    timed[rows] = True
    lost = lost_cells(table, column, values, words & timed)
    table.note(np.flatnonzero(lost), f"cell(s) of text in {table.name(column) or column + 1!r} mark it as lost")
    kept = (lost | ~np.isnan(values))[rows] & ~table.short[rows]
    return Signal(replace(times, values=times.values[rows[kept]]), values[rows[kept]], runs[kept])


def matching(wanted: Column, found: Sequence[Offer], key: str, by_tag: bool) -> Offer:
    """One table's offer of that name. A number is a tag, or else counts the columns."""
    table = found[0].table
    if isinstance(wanted, int) and not by_tag:
        names = table.names[table.find(wanted, key)]
        wanted = f"{stem(table)}.{next(filter(None, names), wanted)}"
    return found[find_column(str(wanted), [offer.names for offer in found], f"{table.source} ({key})")]


def joined(name: Column, parts: Sequence[Offer]) -> Signal:
    """One signal from the files that each hold a period of it, on the first one's clock."""
    read = [(part.table, signal) for part in parts if len((signal := part.read()).values)]
    signals = [signal for _, signal in read]
    if not signals or all(np.isnan(signal.values).all() for signal in signals):
        raise InputError(f"{parts[0].table.source}: {name!r} has no values")
    if len(signals) == 1:
        return signals[0]
    check_zones([(table, signal.times) for table, signal in read])
    times = sorted((on_clock(signal.times, signals[0].times) for signal in signals), key=lambda part: part[0])
    if any(late[len(late) // 2] < early[-1] for early, late in zip(times, times[1:], strict=False)):
        sources = [part.table.source for part in parts]
        raise InputError(
            f"{name!r} is in {sources[:3]} for the same times; name it by its file, as {stem(parts[0].table)!r}"
        )
    moments = np.concatenate([on_clock(signal.times, signals[0].times) for signal in signals])
    order = np.argsort(moments, kind="stable")
    values = np.concatenate([signal.values for signal in signals])[order]
    return Signal(replace(signals[0].times, values=moments[order]), values, np.zeros(len(order), dtype=np.intp))


def check_zones(clocks: Sequence[tuple[Table, Times]]) -> None:
    """Stamps with no zone count as UTC, which beside a log in local time is surely wrong."""
    bare = [table for table, times in clocks if times.kind == "stamp" and times.utc_offset is None]
    for table, times in clocks if bare else ():
        if times.utc_offset is not None:
            clash = f"{table.source} has the time zone UTC{times.utc_offset / 3600:+g}, and {bare[0].source} has none"
            if times.utc_offset:
                raise InputError(
                    f"{clash}, so they cannot be joined on time. Export both with their zones, or both without"
                )
            table.notes.append(f"{clash}; both are taken as UTC")


def on_clock(times: Times, like: Times) -> Array:
    """In the unit and from the origin of another column."""
    return np.asarray(times.values * (times.unit / like.unit) + (times.origin - like.origin) / like.unit)
