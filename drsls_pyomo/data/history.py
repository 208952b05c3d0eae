"""A history: what demand, inflow or a price was at each step of a calendar, for one item or for many."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..support.arrays import Array, Mask
from .calendar import Calendar


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Tables are indexed [item, step, column], and hold NaN where nothing is known. Step 0 has the tick `first`."""

    disturbances: tuple[str, ...]
    calendar: Calendar
    table: Array
    ran_out: Mask  # [item, step]: where the values are only lower bounds
    closed: Mask  # [step]: where nothing could be sold
    forecasts: Array  # the user's, which may go on past the last step
    prices: dict[str, Array] = field(default_factory=dict)  # [item, step], from columns named prices.COLUMN
    items: pd.Index | None = None  # of a catalogue
    faults: dict[int, str] = field(default_factory=dict)  # by item: a cell that could not be read
    files: tuple[str, ...] = ()  # that it was read from
    first: int = 0
    forecast_lead: int = 1
    notes: tuple[str, ...] = ()
    keys: dict[str, Any] = field(default_factory=dict)  # of `read_logs`, with which another history is read alike

    def __repr__(self) -> str:
        items = "" if self.items is None else f"{len(self.items)} items, "
        return f"<History: {items}{self.steps} steps of {self.calendar.describe()}, {list(self.disturbances)}>"

    @property
    def columns(self) -> tuple[str, ...]:
        return self.disturbances

    @property
    def steps(self) -> int:
        return self.table.shape[1]

    @property
    def end(self) -> int:
        """The tick of the step after the last."""
        return self.first + self.steps

    @property
    def step(self) -> float | None:
        """The time between two steps, in seconds or in the clock's own unit."""
        return self.calendar.length

    @property
    def values(self) -> Array:
        """The rows that hold anything, item after item."""
        return np.asarray(self.table[np.isfinite(self.table).any(axis=2)])

    @property
    def times(self) -> pd.Index:
        return self.calendar.times(self.first + np.arange(self.steps))

    def of_item(self, item: int) -> "History":
        own = slice(item, item + 1)
        return replace(
            self,
            table=self.table[own],
            ran_out=self.ran_out[own],
            forecasts=self.forecasts[own],
            prices={name: prices[own] for name, prices in self.prices.items()},
            items=None,
            faults={},
        )

    def total(self) -> "History":
        """Of all its items, as one."""
        if self.items is None:
            return self
        table, forecasts = (
            np.ma.masked_invalid(one).sum(axis=0, keepdims=True).filled(np.nan) for one in (self.table, self.forecasts)
        )
        return replace(
            self.of_item(0),
            table=table,
            forecasts=forecasts,
            ran_out=np.asarray(self.ran_out.all(axis=0, keepdims=True)),
        )

    def between(self, start: int, stop: int) -> "History":
        """Those steps, counted from the first. The forecasts that had been issued by their end stay."""
        own = np.s_[:, start:stop]
        return replace(
            self,
            table=self.table[own],
            ran_out=self.ran_out[own],
            closed=self.closed[start:stop],
            forecasts=self.forecasts[:, start : stop + self.forecast_lead],
            prices={name: prices[own] for name, prices in self.prices.items()},
            first=self.first + start,
        )
