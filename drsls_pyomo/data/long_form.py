"""Logs in long form, in which each row holds one reading of the signal that its tag names."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Array, Indices
from . import cells
from .names import clean
from .signals import KeyColumns, Offer, Signal, lost_cells
from .stretches import order_by_time, read_labels
from .table import REMARK, Table
from .times import read_times

_UNTANGLED = 0.5  # one signal jumps as far where some label changes as elsewhere, or somewhat further
_ROWS_SEEN = 20_000
_MOST_FLAGS = 5  # values, beyond which a column is neither a flag nor a sensor's name
_LEAST_TURNS = 10  # that two sensors take, where one that replaced the other takes one


def tag_codes(table: Table, column: int) -> tuple[Indices, list[str]]:
    """Each row's tag as a number, -1 where it has none, and the tags."""
    codes, distinct = pd.factorize(table.frame[column])
    names = [
        f"{tag:.0f}" if isinstance(tag, float) and tag % 1 == 0 else clean(cells.tidy(str(tag))) for tag in distinct
    ]
    not_tags = ("", REMARK, table.name(column))  # the last is a repeated header
    merged, tags = pd.factorize(np.array([None if name in not_tags else name for name in names], dtype=object))
    return np.append(merged, -1)[codes], list(tags)


def are_tangled(values: Array, codes: Indices) -> bool:
    """Whether values in time order are several signals: they jump far more from code to code than within one."""
    values, codes = values[np.isfinite(values)], codes[np.isfinite(values)]
    order = np.argsort(codes, kind="stable")
    passes = np.diff(codes) != 0
    within = np.abs(np.diff(values[order]))[np.diff(codes[order]) == 0]
    return bool(passes.any() and len(within) and within.mean() < _UNTANGLED * np.abs(np.diff(values))[passes].mean())


def keep_rows(table: Table, keep: dict[str, object]) -> Table:
    """The rows whose cells are as data.keep says, or are one of the values that it lists."""
    for name, allowed in keep.items():
        column = table.find(name, "data.keep")
        (codes, labels) = tag_codes(table, column)
        numbers = table.numbers(column)[0]
        texts = [str(one) for one in (allowed if isinstance(allowed, list | tuple) else [allowed])]
        kept = np.append(np.isin(labels, texts), False)[codes]
        kept |= np.isin(numbers, [number for text in texts if (number := cells.number(text, ".")) is not None])
        if not kept.any():
            raise InputError(f"{table.source}: no row has {name!r} = {allowed!r} (data.keep); it holds {labels[:8]}")
        table.note(np.flatnonzero(~kept), f"row(s) with another {name!r} were left out (data.keep)")
        table = table.take(kept)
    return table


def _check_one_sensor(table: Table, columns: list[int], rows: Indices, values: Array, tag: str) -> None:
    """Whether some other column tells one tag's readings apart, as a flag or a sensor's name does."""
    own = replace(table, frame=table.frame.iloc[rows])
    for column in columns:
        codes, labels = tag_codes(own, column)
        if not 1 < len(counts := np.unique(codes, return_counts=True)[1]) <= _MOST_FLAGS:
            continue
        usual = np.unique(codes)[counts.argmax()]
        name = table.name(column) or str(column + 1)
        remedy = f'set data.keep = {{ "{name}" = "{labels[usual]}" }}'
        take_turns = np.count_nonzero(np.diff(codes)) >= _LEAST_TURNS and pd.Series(values[codes != usual]).std() > 0
        if take_turns and are_tangled(values, codes):
            raise InputError(
                f"{table.source}: the readings of {tag!r} are two signals or more, which the column {name!r} tells "
                f"apart as {labels}. To read one, {remedy}"
            )
        table.note(
            rows[codes != usual], f"row(s) of {tag!r} stand out in {name!r}; if that flags them as bad, {remedy}"
        )


def _restarts(table: Table, codes: Indices, times: Array, values: Array) -> Indices:
    """Each row's run, where the clock starts again, as it does when summer time ends."""
    timed = (codes >= 0) & ~np.isnan(times)
    rows = np.flatnonzero(timed)
    labels = np.zeros(len(codes), dtype=np.intp)
    lead = rows[codes[rows] == np.bincount(codes[rows]).argmax()]
    runs = order_by_time(table.unheard(), lead, 0 * lead, times, values[:, None])[1]
    if not runs.any():
        return labels
    if np.count_nonzero(np.diff(codes[rows])) <= 2 * (codes.max() + 1):  # sorted by tag
        for code in np.unique(codes[rows]):
            own = rows[codes[rows] == code]
            labels[own[1:]] = np.cumsum(np.diff(times[own]) < 0)
    else:
        for place in np.flatnonzero(np.diff(runs)):
            between = rows[(lead[place] <= rows) & (rows <= lead[place + 1])]
            labels[between[1 + np.diff(times[between]).argmin()] :] += 1
    table.note(lead[1:][np.diff(runs) > 0], "restart(s) of the clock each begin a new run; data.run can name the runs")
    return labels


def tagged_offers(table: Table, keys: KeyColumns) -> list[Offer]:
    assert keys.tag is not None and keys.value is not None
    if keys.time is None:
        raise InputError(f"{table.source}: data.time must name the time column, to put signals on one clock")
    tag = table.find(keys.tag, "data.tag")
    value = table.find(keys.value, "data.value")
    time = table.find(keys.time, "data.time")
    run = None if keys.run is None else table.find(keys.run, "data.run")
    if len({tag, value, time, run}) < 4:
        raise InputError(f"{table.source}: data.tag, data.value, data.time and data.run must be different columns")
    others = [column for column in range(len(table.names)) if column not in (tag, value, time, run)]
    (codes, tags) = tag_codes(table, tag)
    (values, words) = table.numbers(value)
    table.note(np.flatnonzero((codes < 0) & ~np.isnan(values)), "row(s) lack their tag and were left out")
    times = read_times(table, time, codes >= 0, keys.time_format)
    stated = read_labels(table, run, codes >= 0)
    found = cache(partial(_restarts, table, codes, times.values, values))

    def read(code: int) -> Signal:
        rows = np.flatnonzero(codes == code)
        if (absent := ~np.isfinite(values[rows])).any():
            lost_cells(table, value, np.where(codes == code, values, 0), words & (codes == code))
        is_in_order = run is None and (np.diff(times.values[rows]) >= 0).all()
        is_quick = is_in_order and len(rows) > _ROWS_SEEN  # a restart would show in so many readings
        labels = stated if run is not None or is_quick else found()
        if absent.any() or not is_in_order or len(rows) < 2:
            placed = ~np.isnan(times.values[rows]) & (labels[rows] >= 0)
            table.note(rows[~placed], "row(s) lack their run or time and were left out")
            table.note(rows[placed & absent], f"row(s) with no number mark {tags[code]!r} as lost")
            rows = rows[placed][np.lexsort((times.values[rows[placed]], labels[rows[placed]]))]
        _check_one_sensor(table, others, rows[:_ROWS_SEEN], values[rows[:_ROWS_SEEN]], tags[code])
        return Signal(replace(times, values=times.values[rows]), values[rows], labels[rows])

    return [Offer(table, [name], partial(read, code)) for code, name in enumerate(tags)]
