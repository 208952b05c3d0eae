"""Put a history's values on one calendar: rows become steps, and a step with no row gets its meaning."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Array, Indices, as_count
from ..support.words import counted
from .calendar import DAY, HOUR, WEEKDAYS, Calendar, grid_from, own_grid, stated_grid
from .history import History
from .history_rows import PRICE_PREFIX, HistoryRows, Wanted, readings_of
from .labels import item_text
from .names import find_column
from .table import Column, Table

MAX_ITEMS = 100_000
MAX_CELLS = 50_000_000
_MEANINGS = ("zero", "closed", "unknown")
_FEW_MISSING = 0.1  # of the steps. With more, their meaning changes the forecast much
_ADD_OR_AVERAGE = 'Do they add up, or are they averaged? Set data.aggregate to "sum" or "mean"'


def _joined(parts: Iterable[pd.Index]) -> pd.Index:
    first, *others = parts
    if any((one.dtype.kind == "M") != (first.dtype.kind == "M") for one in others):
        raise InputError("some of the history's files have dates and others have numbers, so they cannot be joined")
    if first.dtype.kind == "M":
        others = [one.tz_convert(first.tz) if one.tz and first.tz else one.tz_localize(None) for one in others]
        first = first if all(one.tz for one in others) else first.tz_localize(None)
    return first.append(others) if others else first


def _with_clocks(readings: list[HistoryRows], has_runs: bool) -> tuple[list[HistoryRows], bool]:
    """Tables with no clock follow each other, a row to a step. Says whether they had a clock."""
    if not has_runs and all(one.times is not None for one in readings):
        return readings, True
    if any(one.items is not None for one in readings):
        raise InputError("a catalogue needs data.time: the column with each row's date")
    ends: dict[Column, int] = {}
    found = []
    for one in readings:
        start = ends.get(one.name, 0)
        ends[one.name] = start + len(one.values)
        found.append(replace(one, times=pd.Index(np.arange(start, ends[one.name]))))
    return found, False


def _items(readings: list[HistoryRows]) -> tuple[pd.Index | None, list[Indices]]:
    """The items in the order of their names, and each value's place among them."""
    if readings[0].items is None:
        return None, [np.zeros(len(one.values), dtype=np.intp) for one in readings]
    labels = _joined(one.items for one in readings)
    codes, distinct = labels.factorize()
    _, firsts, places = np.unique([item_text(label) for label in distinct], return_index=True, return_inverse=True)
    ends = np.cumsum([len(one.values) for one in readings])
    return distinct[firsts].set_names(labels.names), np.split(places[codes], ends[:-1])


def _rule(aggregate: Any, name: str, disturbances: Sequence[str]) -> str | None:
    rules = aggregate if isinstance(aggregate, Mapping) else dict.fromkeys(disturbances, aggregate)
    known = [[one] for one in disturbances]
    rules = {disturbances[find_column(str(key), known, "data.aggregate")]: rule for key, rule in rules.items()}
    if (rule := rules.get(name)) not in (None, "sum", "mean"):
        raise InputError(f'data.aggregate must be "sum" or "mean", or a table of them by column, not {rule!r:.40}')
    return rule


def _by_step(rows: pd.DataFrame, rule: str | None, calendar: Calendar, name: str, notes: list[str]) -> pd.Series:
    """By item and tick, from rows that also have a `value`, a `time`, and the `line` of their `table`."""
    rows = rows.dropna(subset="value").sort_values("value")  # so that sums do not depend on the rows' order
    if rule is None and rows.duplicated(["item", "tick"]).any():
        distinct = rows.drop_duplicates(["item", "time", "value"])
        again = distinct[distinct.duplicated(["item", "tick"], keep=False)].sort_values(["item", "tick", "line"])
        if calendar.unit == "second" and calendar.step <= HOUR:  # the hour that comes twice as summer time ends
            times = pd.DatetimeIndex(again["time"])
            again = again[~((times.day_of_week == 6) & times.hour.isin([1, 2, 3]) & times.month.isin([4, 10, 11]))]
        if len(again) or len(distinct) < (1 - _FEW_MISSING) * len(rows):
            first = (again if len(again) else rows[rows.duplicated(["item", "tick"])]).iloc[0]
            raise InputError(
                f"{first['table'].source}, {first['table'].unit} {first['line']}: {calendar.label(first['tick'])} has "
                f"several rows of {name!r}. {_ADD_OR_AVERAGE}. If they are of different items, set data.item"
            )
        repeats = len(rows) - len(distinct.drop_duplicates(["item", "tick"]))
        notes.append(f"{counted(repeats, 'repeated row')} of {name!r} left out")
        rows = distinct
    return rows.groupby(["item", "tick"])["value"].agg(rule or "mean")


def _calendar(times: pd.Index, step: Any, missing: str | None) -> tuple[Calendar, Calendar | None, float]:
    """The rows' own calendar, any coarser one that data.step asks for, and by what share of a step a row may be
    early.
    """
    stated = None if step is None else stated_grid(times, step)
    own = own_grid(times)
    early = 0.0 if own is None else 0.5
    if own is None and stated is None:
        raise InputError(
            "the history's rows come at uneven times, as receipts do. Set data.step to the length of a step, such "
            'as "1d", and data.aggregate to "sum" or "mean"'
        )
    if stated and (own is None or (stated.length or 0) <= (own.length or 0)):
        is_long = own is None and stated.is_dated and (stated.length or 0) > DAY
        own = grid_from(times, DAY, "second") if is_long else stated
        stated = stated if is_long else None
        early = 0.0
    assert own is not None
    return own.with_closed_times(times), stated, max(early, 1e-6)


def _coarser(history: History, calendar: Calendar, rules: list[str | None], notes: list[str]) -> History:
    """Whole steps of that calendar. An unknown row counts as much as the mean of the others in its step."""
    if None in rules:
        name = history.disturbances[rules.index(None)]
        raise InputError(f"a step of {calendar.describe()} holds several rows of {name!r}. {_ADD_OR_AVERAGE}")
    length = history.forecasts.shape[1]
    bins = calendar.ticks(history.calendar.times(history.first + np.arange(-1, length + 1)))
    start = bins[0] + 1
    stop = bins[history.steps + 1]
    if left_out := int(((bins < start) | (bins >= stop))[1 : history.steps + 1].sum()):
        notes.append(f"{counted(left_out, 'row')} of no whole step left out")
    if stop <= start:
        raise InputError(f"the history is shorter than one step of {calendar.describe()}")

    def grouped(table: Array, rule: Any, end: int) -> Array:
        """From [item, row] to [item, step]."""
        groups = pd.DataFrame(table.T).groupby(bins[1 : table.shape[1] + 1])
        found = groups.mean().mul(groups.size(), axis=0) if rule == "sum" else groups.agg(rule)
        return np.asarray(found.reindex(range(start, end)).to_numpy().T)

    is_sum = np.array(rules) == "sum"
    table = np.where(history.closed[:, None] & is_sum, 0.0, history.table)
    return replace(
        history,
        calendar=calendar,
        table=np.stack([grouped(table[..., d], rule, stop) for d, rule in enumerate(rules)], axis=-1),
        ran_out=grouped(history.ran_out.astype(float), "max", stop) > 0,
        closed=grouped(history.closed[None].astype(float), "min", stop)[0] > 0,
        forecasts=np.stack(
            [grouped(history.forecasts[..., d], rule, bins[-1]) for d, rule in enumerate(rules)], axis=-1
        ),
        prices={name: grouped(prices, "mean", stop) for name, prices in history.prices.items()},
        first=int(start),
    )


def _with_missing(history: History, missing: str | None, notes: list[str]) -> History:
    """Only the steps from a column's first value on can be missing."""
    table = history.table
    is_known = np.isfinite(table)
    is_missing = np.logical_or.accumulate(is_known, axis=1) & ~is_known
    if not is_missing.any():
        return history
    is_inside = is_missing & np.logical_or.accumulate(is_known[:, ::-1], axis=1)[:, ::-1]
    first = history.calendar.label(history.first + int(is_missing.any(axis=(0, 2)).argmax()))
    gaps = f"the history has no value at {counted(int(is_missing.any(axis=2).sum()), 'step')}, the first at {first}"
    is_one_outage = np.count_nonzero(np.diff(is_inside.any(axis=(0, 2)))) <= 2
    may_be_zeros = not (table == 0).any() and history.calendar.unit != "row" and not is_one_outage
    if missing is None and may_be_zeros and is_inside.sum() > _FEW_MISSING * (is_known | is_inside).sum():
        raise InputError(
            f"{gaps}. Did such a step sell nothing, was the shop closed, or is it unknown? Set data.missing to "
            '"zero", "closed" or "unknown"'
        )
    if missing is None:
        notes.append(f"{gaps}. Those count as unknown; data.missing can say otherwise")
    if missing == "zero":
        return replace(history, table=np.where(is_missing, 0.0, table))
    return replace(history, closed=np.asarray(~is_known.any(axis=(0, 2)) & (missing == "closed")))


def _span(calendar: Calendar, keys: Mapping[str, Any]) -> list[float]:
    """The ticks of data.start and data.end. With no clock those are row numbers, from 1."""
    return [
        absent if keys[key] is None else calendar.tick(keys[key], f"data.{key}") - (calendar.unit == "row")
        for key, absent in (("start", -np.inf), ("end", np.inf))
    ]


def read_history(tables: Iterable[Table], wanted: Wanted, keys: dict[str, Any]) -> History:
    """`keys` are the arguments of `read_logs`, by name."""
    if (missing := keys["missing"]) not in (None, *_MEANINGS):
        raise InputError(f'data.missing must be "zero", "closed" or "unknown", not {missing!r:.40}')
    tables = list(tables)
    implied = [name for _, name in wanted.columns]
    implied = implied if len(tables) == len(implied) else implied[:1] * len(tables)
    readings = [one for table, name in zip(tables, implied, strict=True) for one in readings_of(table, wanted, name)]
    for key, name in wanted.columns:
        if all(one.name != name for one in readings):
            tables[0].find(name, key)
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    readings, has_clock = _with_clocks(readings, keys["run"] is not None)
    items, item_places = _items(readings)
    times = _joined(one.times for one in readings)
    calendar, coarse, early = _calendar(times, keys["step"], missing) if has_clock else (Calendar(), None, 0.5)
    if keys["step"] is not None and not has_clock:
        raise InputError("data.step needs data.time")
    ticks = calendar.ticks(times, early)
    count = 1 if items is None else len(items)
    if count > MAX_ITEMS or count * (ticks.max() + 1) * len(wanted.columns) > MAX_CELLS:
        raise InputError(
            f"the history spans {ticks.max() + 1:,} steps for {counted(count, 'item')}, which is past the size limit "
            f"of {MAX_ITEMS:,} items and {MAX_CELLS:,} values. Look for a mistyped date, or split the catalogue"
        )
    rows = pd.concat(
        pd.DataFrame({"value": one.values, "item": place, "line": one.table.lines[one.rows], "reading": number})
        for number, (one, place) in enumerate(zip(readings, item_places, strict=True))
    ).assign(tick=ticks, time=times)
    rows["table"] = np.array([one.table for one in readings], dtype=object)[rows["reading"]]
    start, end = _span(calendar, keys)
    rows = rows[rows["tick"].between(start, end)]

    def column(name: Column, rule: str | None) -> Array:
        """Indexed [item, tick]."""
        own = rows[rows["reading"].isin([number for number, one in enumerate(readings) if one.name == name])]
        by_step = _by_step(own, rule, calendar, str(name), notes)
        found = np.full((count, ticks.max() + 1), np.nan)
        found[by_step.index.get_level_values(0), by_step.index.get_level_values(1)] = by_step
        return found

    given = [name for key, name in wanted.columns if key == "data.disturbances"]
    names = [name if isinstance(name, str) else tables[0].name(name - 1) or f"d{d + 1}" for d, name in enumerate(given)]
    rules = [_rule(keys["aggregate"], name, names) for name in names]
    table = np.stack([column(name, rule) for name, rule in zip(given, rules, strict=True)], axis=-1)
    forecasts = np.full(table.shape, np.nan)
    for name, source in (keys["forecasts"] or {}).items():
        d = find_column(str(name), [[one] for one in names], "data.forecasts")
        forecasts[..., d] = column(source, rules[d])
    if not len(filled := np.flatnonzero(np.isfinite(table).any(axis=(0, 2)))):
        raise InputError(
            f"the history has no value of {names[0]!r}" + " between data.start and data.end" * (not len(rows))
        )
    ran_out = np.zeros(table.shape[:2], bool) if keys["available"] is None else column(keys["available"], "min") == 0
    priced = dict.fromkeys(str(one.name) for one in readings if str(one.name).startswith(PRICE_PREFIX))
    history = History(
        tuple(names),
        calendar,
        table,
        ran_out,
        np.zeros(table.shape[1], dtype=bool),
        forecasts,
        {name.removeprefix(PRICE_PREFIX): column(name, "mean") for name in priced},
        items,
        {
            int(place[row]): why
            for one, place in zip(readings, item_places, strict=True)
            for row, why in one.unread.items()
        },
        files=tuple(table.source for table in tables),
        forecast_lead=as_count(keys["forecast_lead"], "data.forecast_lead"),
        keys=keys,
    ).between(int(filled[0]), int(filled[-1]) + 1)
    history = _with_missing(replace(history, forecasts=forecasts[:, filled[0] :]), missing, notes)
    if calendar.cycle == len(WEEKDAYS):
        shut = sorted(set(range(calendar.cycle)) - set(calendar.weekdays(np.arange(len(calendar.open)))))
        notes.append(f"no row falls on {' or '.join(WEEKDAYS[day] for day in shut)}, so a step is a trading day")
    if coarse:
        history = _coarser(history, coarse, rules, notes)
    if (factor := as_count(keys["downsample"], "data.downsample")) > 1:
        history = _coarser(history, _thinned(history, factor), rules, notes)
    return replace(history, notes=tuple(notes))


def _thinned(history: History, factor: int) -> Calendar:
    """The calendar of data.downsample."""
    own = history.calendar
    if factor % len(own.open):
        raise InputError(f"data.downsample = {factor} is no whole number of the history's weeks; use data.step")
    step = own.step * own.cycle * factor / len(own.open)
    if own.unit == "row":
        return replace(own, origin=float(history.first), step=step)
    return grid_from(history.times[:1], step, own.unit)
