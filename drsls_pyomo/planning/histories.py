"""Another history of the same items, read as the problem's own was and put on its calendar."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.history import History
from ..data.names import clean
from ..data.reader import as_pandas, read_logs
from ..errors import InputError

_SAME_STEP = 1.11  # the longest month over the shortest


def read_alike(own: History, source: Any, is_checked: bool = True) -> History:
    if isinstance(source, History):
        other = source
    else:
        source = as_pandas(source)
        keys: dict[str, Any] = own.keys | {"start": None, "end": None}
        names = {str(name) for name in getattr(source, "columns", ())}
        if (
            isinstance(source, pd.DataFrame | pd.Series)
            and isinstance(keys["time"], str)
            and keys["time"] not in names | set(source.index.names)
        ):
            keys["time"] = None  # a frame may have its clock as its index
        if hasattr(source, "columns"):
            keys["forecasts"] = {
                name: column for name, column in (keys["forecasts"] or {}).items() if column in names
            } or None
            keys["available"] = keys["available"] if keys["available"] in names else None
        other = read_logs(source, **keys)
    if not isinstance(other, History) or (
        is_checked and list(map(clean, other.columns)) != list(map(clean, own.columns))
    ):
        raise InputError(
            f"that history has the columns {list(other.columns)}, but the problem's has {list(own.columns)}"
        )
    return other


def on_calendar_of(own: History, other: History) -> History:
    """With the ticks of `own`. A history with no clock, or beside one with none, is taken to follow at once."""
    calendar = own.calendar
    if "row" in (calendar.unit, other.calendar.unit):
        is_same = other.steps >= own.steps and np.array_equal(other.table[:, : own.steps], own.table, equal_nan=True)
        return replace(other, calendar=calendar, first=own.first if is_same else own.end)
    if calendar.is_dated != other.calendar.is_dated:
        raise InputError("one history has dates and the other has numbers for a clock, so the two cannot be matched")
    steps = [one.step or 1 for one in (own, other)]
    if other.steps > 1 and max(steps) > _SAME_STEP * min(steps):
        raise InputError(
            f"that history has a step of {other.calendar.describe()}, but the problem's "
            f"has one of {calendar.describe()}"
        )
    is_known = np.isfinite(other.table).any(axis=(0, 2))
    times = other.calendar.times(other.first + np.arange(other.forecasts.shape[1]))
    ticks = calendar.ticks(times, early=0.5 * (calendar.cycle == 1))
    is_open = np.append(np.diff(ticks) > 0, True)
    if (is_known & ~is_open[: other.steps] & np.nan_to_num(other.table).any(axis=(0, 2))).any():
        day = times[(is_known & ~is_open[: other.steps]).argmax()]
        raise InputError(f"that history has a value at {day}, when the problem's history is always closed")
    places = ticks - ticks[0]

    def moved(table: np.ndarray, filler: Any, axis: int = 1) -> np.ndarray:
        length = table.shape[axis]
        found = np.full((*table.shape[:axis], places[length - 1] + 1, *table.shape[axis + 1 :]), filler)
        found.swapaxes(0, axis)[places[:length][is_open[:length]]] = table.swapaxes(0, axis)[is_open[:length]]
        return found

    return replace(
        other,
        calendar=calendar,
        table=moved(other.table, np.nan),
        ran_out=moved(other.ran_out, False),
        closed=moved(other.closed, True, axis=0),
        forecasts=moved(other.forecasts, np.nan),
        prices={name: moved(prices, np.nan) for name, prices in other.prices.items()},
        first=int(ticks[0]),
    )


def repeats(own: History, other: History) -> bool:
    """Whether a history on the same calendar begins with steps that `own` holds already."""
    start = max(own.first, other.first)
    stop = min(own.end, other.end)
    if start >= stop or own.table.shape[0] != other.table.shape[0]:
        return False
    ours, theirs = (one.table[:, start - one.first : stop - one.first] for one in (own, other))
    return bool(np.allclose(ours, theirs, equal_nan=True))
