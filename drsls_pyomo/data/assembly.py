"""From tables to stretches: row by row where a table holds everything, and otherwise signal by signal."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Array, as_count
from .grid import RULES, Readings, on_grid, without_ties
from .long_form import tagged_offers
from .names import find_column
from .rounding import shortest
from .signals import KeyColumns, Offer, Signal, check_zones, column_offers, joined, matching, on_clock
from .stretches import JITTER, Stretches, split_runs, usual_step
from .table import Column, Table, table_from_frame
from .times import Times, read_times

Wanted = list[tuple[str, Column]]  # each signal, with the key that names it
_EVEN_SHARE = 0.75  # of the steps that lie near the usual one, in a log that needs no grid
_LEAST_EVENTS = 10  # rows between the clock's ticks


@dataclass(frozen=True)
class Selection:
    """Which signals to read, over which stretch, and at which step."""

    wanted: Wanted
    states: int
    keys: KeyColumns
    step: Any = None
    start: Any = None
    end: Any = None

    def span(self, times: Times) -> tuple[float, float]:
        start, end = (
            absent if moment is None else times.place(moment, key, self.keys.time_format)
            for key, moment, absent in (("data.start", self.start, -np.inf), ("data.end", self.end, np.inf))
        )
        if start > end:
            raise InputError("data.start must not lie after data.end")
        return start, end


def offers(table: Table, keys: KeyColumns) -> list[Offer]:
    return column_offers(table, keys) if keys.tag is None else tagged_offers(table, keys)


def needed_step(tables: Sequence[Table], keys: KeyColumns, wanted: Sequence[Column]) -> float | None:
    """A value for data.step: the first signal's usual gap, where the signals do not share one even clock."""
    if keys.time is None:
        return None
    found = [offers(table.unheard(), keys) for table in tables]
    signals = []
    for column in wanted:
        for own in filter(None, found):
            try:
                offer = matching(column, own, "", keys.tag is not None)
            except InputError:
                continue  # it is in another file; if in none, the reader says so
            signals.append(offer.read())
            break
    gaps = np.diff(signals[0].times.values) if signals else np.zeros(0)
    if not (gaps := gaps[gaps > 0]).size:
        return None
    usual = usual_step(gaps)
    near = gaps[np.abs(gaps - usual) <= JITTER * usual]
    has_events = (gaps < usual / 2).sum() >= _LEAST_EVENTS  # each such row would split the run
    is_even = len(near) / len(gaps) >= _EVEN_SHARE
    moments = [signal.times.values + signal.times.origin for signal in signals]
    shared = all(min(np.isin(own, moments[0]).mean(), np.isin(moments[0], own).mean()) > _EVEN_SHARE for own in moments)
    if is_even and shared and keys.tag is None and not has_events:
        return None
    return shortest(usual, max(3 * near.std() / np.sqrt(len(near)), 1e-6 * usual)) if is_even else float(f"{usual:.2g}")


def holds_all(table: Table, selection: Selection) -> bool:
    with suppress(InputError):
        return selection.keys.tag is None and all(table.find(column, key) >= 0 for key, column in selection.wanted)
    return False


def by_rows(table: Table, selection: Selection) -> Stretches | None:
    """None if no row lies between data.start and data.end."""
    keys = selection.keys
    columns = [table.find(column, key) for key, column in selection.wanted]
    run = None if keys.run is None else table.find(keys.run, "data.run")
    time = None if keys.time is None else table.find(keys.time, "data.time")
    taken = [*columns, run, time]
    if twice := [column for column in taken if column is not None and taken.count(column) > 1]:
        raise InputError(f"{table.source}: column {table.name(twice[0]) or twice[0] + 1!r} is used twice in [data]")
    if selection.start is not None or selection.end is not None:
        if time is None:
            for key in ("start", "end"):
                as_count(getattr(selection, key) or 1, f"data.{key}, a row number where there is no data.time,")
            times = Times(np.arange(1.0, len(table.frame) + 1))
        else:
            filled = np.asarray(~np.isnan([table.numbers(column)[0] for column in columns]).all(axis=0))
            times = read_times(table, time, filled, keys.time_format)
        start, end = selection.span(times)
        moments = pd.Series(times.values).ffill().bfill().to_numpy()
        inside = (moments >= start - 1e-6 * (times.kind != "number")) & (
            moments <= end + 1e-6 * (times.kind != "number")
        )
        table.note(np.flatnonzero(~inside), "row(s) lie outside data.start and data.end")
        if not inside.any():
            return None
        table = table.take(inside)
    return split_runs(table, columns, selection.states, run, time, keys.time_format)


def _groups(tables: Sequence[Table], selection: Selection) -> list[list[list[Offer]]]:
    """For each group of tables that share a clock, each signal's offers. A table that holds all stands alone."""
    by_tag = selection.keys.tag is not None
    held = []
    everything = [offers(table, selection.keys) for table in tables]
    for found in filter(None, everything):
        own: list[Offer | None] = []
        for key, column in selection.wanted:
            try:
                own.append(matching(column, found, key, by_tag))
            except InputError:
                if len(tables) == 1:
                    raise
                own.append(None)
        if not any(own):
            found[0].table.notes.append(f"{found[0].table.source} holds none of the chosen signals")
        held.append(own)
    held = [own for own in held if any(own)]
    if held and all(all(own) for own in held):
        return [[[offer] for offer in own if offer] for own in held]
    if selection.keys.run is not None:
        raise InputError("data.run needs every file to hold every signal")
    group = [[offer for own in held if (offer := own[i])] for i in range(len(selection.wanted))]
    for (key, column), parts in zip(selection.wanted, group, strict=True):
        if not parts:  # this raises, and suggests a name
            find_column(
                str(column), [offer.names[::-1][1:] or offer.names for found in everything for offer in found], key
            )
            raise InputError(f"{key}: no file holds {column!r}")
    return [group]


def by_signals(tables: Sequence[Table], selection: Selection, notes: list[str]) -> Iterator[tuple[str, Stretches]]:
    """The stretches of each run, with a name for messages."""
    names = [str(column) for _, column in selection.wanted]
    for group in _groups(tables, selection):
        source = group[0][0].table.source
        if len({id(parts[0]) for parts in group}) < len(group):
            raise InputError(f"{source}: a signal is used twice in [data]")
        signals = [joined(name, parts) for name, parts in zip(names, group, strict=True)]
        if len({id(offer.table) for parts in group for offer in parts}) > 1 and any(one.runs.any() for one in signals):
            raise InputError(f"{source} and the files beside it cannot be joined on time: a clock starts again in one")
        check_zones([(parts[0].table, signal.times) for parts, signal in zip(group, signals, strict=True)])
        if selection.keys.run is None and len({signal.runs.max() for signal in signals}) > 1:
            notes.append(f"{source}: the clock starts again more often for some signals than for others; see data.run")
        clock = signals[0].times
        count = 0
        for run in np.flatnonzero(np.bincount(signals[0].runs)).tolist():
            series = [_in_run(name, signal, run, clock, notes) for name, signal in zip(names, signals, strict=True)]
            if absent := [name for name, (_, values) in zip(names, series, strict=True) if np.isnan(values).all()]:
                notes.append(f"{source}: run {run + 1} has no value of {absent[0]!r}, and was left out")
                continue
            if selection.step is None:
                found = _on_shared_times(source, names, series, clock, selection, notes)
            else:
                step = clock.duration(selection.step)
                readings = [
                    Readings(name, *pair, i < selection.states, step)
                    for i, (name, pair) in enumerate(zip(names, series, strict=True))
                ]
                found = on_grid(readings, *selection.span(clock), notes)
            if found is not None and len(found.values):
                count += len(found.values)
                times = None if found.times is None else clock.origin + found.times
                yield f"{source}, run {run + 1}", replace(found, in_seconds=clock.kind != "number", times=times)
        if selection.step is not None:
            notes.append(f"{source}: put on a grid of {clock.duration(selection.step):g}, in {count} rows; {RULES}")


def _in_run(name: str, signal: Signal, run: int, clock: Times, notes: list[str]) -> tuple[Array, Array]:
    own = slice(*np.searchsorted(signal.runs, [run, run + 1]))
    return without_ties(
        name, on_clock(replace(signal.times, values=signal.times.values[own]), clock), signal.values[own], notes
    )


def _on_shared_times(
    source: str,
    names: list[str],
    series: list[tuple[Array, Array]],
    clock: Times,
    selection: Selection,
    notes: list[str],
) -> Stretches | None:
    """Without data.step nothing is resampled, so the signals have to be read at the same times."""
    times = reduce(np.union1d, [moments for moments, _ in series])
    if 2 * len(reduce(np.intersect1d, [moments for moments, _ in series])) < len(times):
        gap = np.median(np.diff(series[0][0])) if len(series[0][0]) > 1 else 1
        raise InputError(f"{source}: the signals are logged at different times; set data.step, to about {gap:.3g}")
    start, end = selection.span(clock)
    times = times[(times >= start) & (times <= end)]
    if not len(times):
        return None
    columns = {
        name: pd.Series(values, moments).reindex(times) for name, (moments, values) in zip(names, series, strict=True)
    }
    table = table_from_frame(pd.DataFrame(columns).rename_axis(" ".join(names) + " time"), f"{source}, joined on time")
    table.notes = notes
    return split_runs(table, list(range(len(names))), selection.states, None, len(names), None)
