"""A history's calendar: from times to the numbers of its steps, which are called ticks, and back."""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Array, Indices
from ..support.durations import lasting
from .times import Times

HOUR, DAY, WEEK, MONTH = 3600, 86400, 7 * 86400, 2629800  # in seconds; the month is a mean one
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_LONGEST_SEASON = 700  # steps
_JITTER = 0.25  # of a step, by which a row's time may be off
_BY_CHANCE = 0.01  # an empty weekday that is less likely than this is closed


def _wall_seconds(times: pd.DatetimeIndex) -> Array:
    return np.asarray((times.tz_localize(None) - pd.Timestamp(0)).total_seconds())


@dataclass(frozen=True)
class Calendar:
    """A grid of equal steps, of which only the `open` ones in each `cycle` count."""

    unit: Literal["row", "number", "second", "month"] = "row"
    origin: float = 0.0  # of the grid, in that unit
    step: float = 1.0
    offset: float = 0.0  # seconds into its day or month at which a step's label lies; below 0 from the month's end
    zone: str | None = None
    cycle: int = 1
    open: tuple[int, ...] = (0,)

    @property
    def is_dated(self) -> bool:
        return self.unit in ("second", "month")

    @property
    def length(self) -> float | None:
        """Of a step, in seconds or in the clock's own unit."""
        return None if self.unit == "row" else self.step * (MONTH if self.unit == "month" else 1)

    @property
    def _is_elapsed(self) -> bool:
        """Short steps go on through a change of the clocks. Longer ones keep to the wall clock."""
        return self.unit == "second" and self.zone is not None and self.step <= HOUR and self.cycle == 1

    def _places(self, times: pd.Index) -> Array:
        """On the grid, in steps."""
        if not self.is_dated:
            return np.asarray((times.to_numpy(float) - self.origin) / self.step)
        if self.zone and times.tz is not None:
            times = times.tz_convert(self.zone)
        if self.unit == "month":
            return np.asarray((12 * times.year + times.month - 1 - self.origin) / self.step)
        if self._is_elapsed:
            times = (times if times.tz else self._localised(times)).tz_convert("UTC")
        seconds = _wall_seconds(times)
        return np.asarray(((seconds // DAY * DAY if self.step >= DAY else seconds) - self.origin) / self.step)

    def _localised(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return times.tz_localize(self.zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")

    def ticks(self, times: pd.Index, early: float = 1e-6) -> Indices:
        """Of the steps in which those times lie, or begin within `early` steps. A closed time has the next open one."""
        cycles, slots = np.divmod(np.floor(self._places(times) + early).astype(np.intp), self.cycle)
        return np.asarray(cycles * len(self.open) + np.searchsorted(self.open, slots))

    def parsed(self, moments: Any, key: str) -> pd.Index:
        """The user's times. Text has to be in ISO's order, which nobody can misread."""
        try:
            times = pd.Index(moments)
            times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
            if self.is_dated and times.dtype.kind not in "fiub":
                times = pd.DatetimeIndex(pd.to_datetime(times, format="ISO8601"))
            if self.is_dated == (times.dtype.kind == "M") and np.isfinite(self._places(times)).all():
                return times
        except (ValueError, TypeError, OverflowError):
            pass
        kind = 'a date or a time, such as "2024-03-30"' if self.is_dated else "a number, since the history has no dates"
        raise InputError(f"{key} must be {kind}, not {next(iter(moments), None)!r:.60}")

    def tick(self, moment: Any, key: str) -> int:
        return int(self.ticks(self.parsed([moment], key))[0])

    def times(self, ticks: Indices) -> pd.Index:
        cycles, slots = np.divmod(ticks, len(self.open))
        places = self.origin + self.step * (cycles * self.cycle + np.array(self.open)[slots])
        if not self.is_dated:
            return pd.Index(places.astype(int) if self.origin % 1 == self.step % 1 == 0 else places)
        if self.unit == "month":
            months = (places + (self.offset < 0) - 12 * 1970).astype("int64").astype("M8[M]")
            places = months.astype("M8[s]").astype(float)
        times = pd.DatetimeIndex(np.round(1e6 * (places + self.offset)).astype("int64").astype("M8[us]"))
        if self._is_elapsed:
            return times.tz_localize("UTC").tz_convert(self.zone)
        return self._localised(times) if self.zone else times

    def label(self, tick: int) -> str:
        time = self.times(np.array([tick]))[0]
        if not self.is_dated:
            return f"step {time}"
        return str(time.date() if (self.length or 0) >= DAY else time.tz_localize(None))

    def phases(self, ticks: Indices) -> Indices:
        """What a season goes by: the tick, but in local time."""
        if not self._is_elapsed:
            return ticks
        return np.asarray(np.round((_wall_seconds(self.times(ticks)) - self.origin) / self.step), dtype=np.intp)

    def weekdays(self, ticks: Indices) -> Indices:
        return np.asarray(self.times(ticks).day_of_week)

    @property
    def seasons(self) -> dict[int, str]:
        """The day, the week or the year, by their lengths in steps."""
        if self.unit == "month":
            lengths = {12 / self.step: "yearly"}
        elif self.unit != "second":
            return {}
        elif self.step > DAY:
            lengths = {52 * WEEK / self.step: "yearly"}
        else:
            week = len(self.open) if self.cycle > 1 else WEEK / self.step
            days = len(set(self.weekdays(np.arange(len(self.open))))) if self.cycle > 1 else 7
            lengths = {week / days: "daily", week: "weekly"}
        return {int(steps): name for steps, name in lengths.items() if steps % 1 == 0 and 1 < steps <= _LONGEST_SEASON}

    def describe(self) -> str:
        if self.unit == "month":
            return next((f"a {name}" for name, months in _MONTHS_IN.items() if months == self.step), None) or (
                f"{self.step:g} months"
            )
        return lasting(1, self.length, self.is_dated)

    def with_closed_times(self, times: pd.Index) -> "Calendar":
        """A time of the week that never has a row is closed, unless that may well be chance."""
        if self.unit != "second" or self.step > DAY or WEEK % self.step or WEEK / self.step > _LONGEST_SEASON:
            return self
        wall = grid_from(times.tz_localize(None), self.step, "second")
        cycle = int(WEEK // self.step)
        places = np.unique(wall.ticks(times.tz_localize(None), _JITTER))
        slots = np.unique(places % cycle)
        weeks = (places[-1] + 1) // cycle
        filled = len(places) / np.isin(np.arange(places[-1] + 1) % cycle, slots).sum()
        if len(slots) == cycle or weeks < 2 or (1 - filled) ** weeks > _BY_CHANCE:
            return self
        return replace(wall, zone=self.zone, cycle=cycle, open=tuple(slots.tolist()))


def grid_from(times: pd.Index, step: float, unit: Any) -> Calendar:
    """A calendar with that step, which begins with the earliest of the times."""
    first = times[[times.argmin()]]
    if unit == "number":
        return Calendar(unit, float(first[0]), step)
    zone = times.tz and re.sub(r"^UTC(?=[+-])", "", str(times.tz))
    time_of_day = np.unique(_wall_seconds(times) % DAY)
    offset = float(time_of_day[0]) if len(time_of_day) == 1 and (unit == "month" or step >= DAY) else 0.0
    if unit == "month":
        days = -1 if times.is_month_end.all() else min(times.day.min(), 28) - 1
        return Calendar(unit, 12.0 * first.year[0] + first.month[0] - 1, step, offset + DAY * float(days), zone)
    calendar = Calendar(unit, 0.0, step, offset, zone)
    start = float(calendar._places(first)[0] * step)
    is_aligned = step >= DAY or (np.abs(np.round(gaps := calendar._places(times) - start / step) - gaps) < 0.01).all()
    return replace(calendar, origin=round(start, 6) if is_aligned else start // step * step)


def own_grid(times: pd.Index) -> Calendar | None:
    """The grid on which those times lie, give or take a little. None if they come at any moment, as receipts do."""
    is_dated = times.dtype.kind == "M"
    times = times.unique().sort_values()
    seconds = _wall_seconds(times) if is_dated else times.to_numpy(float)
    gaps = np.diff(np.unique(seconds))
    if not len(gaps):
        return grid_from(times, DAY if is_dated else 1.0, "second" if is_dated else "number")
    if is_dated and np.median(gaps) >= (1 - _JITTER) * DAY:
        if gaps.min() >= 28 * DAY - HOUR and (gaps % WEEK).any():
            return grid_from(times, float(np.gcd.reduce(np.diff(12 * times.year + times.month))), "month")
        days = np.diff(np.unique(seconds // DAY))
        candidates = DAY * np.array([np.bincount(days.astype(int)).argmax(), np.gcd.reduce(days.astype(int))], float)
        seconds = seconds // DAY * DAY
    else:
        usual = np.median(gaps[gaps < (1 + 2 * _JITTER) * np.quantile(gaps, _JITTER)])
        candidates = np.array([float(f"{usual:.9g}"), float(f"{usual:.2g}")])
    for step in candidates.tolist():
        places = (seconds - seconds[0]) / step
        if np.abs(places - np.round(places)).max() <= _JITTER and len(times) > places[-1] / _LONGEST_SEASON:
            return grid_from(times, step, "second" if is_dated else "number")
    return None


def stated_grid(times: pd.Index, step: Any) -> Calendar:
    """For data.step."""
    is_dated = times.dtype.kind == "M"
    if is_dated and isinstance(step, str) and (months := _MONTHS_IN.get(step.strip().removeprefix("1").strip())):
        first = 12.0 * times.min().year + (times.min().month - 1) // months * months
        return replace(grid_from(times, months, "month"), origin=first, offset=0.0)
    return grid_from(times, Times(np.zeros(0)).duration(step), "second" if is_dated else "number")
