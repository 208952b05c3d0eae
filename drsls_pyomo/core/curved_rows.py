"""The task's rows, which are in the user's units, as a plan in straight units sees them. It needs NumPy alone.

A row on one value, s (y - level), has the same sign as s (z - f(level)), so a limit or a set point passes through a
curve exactly. A row on a move is taken at the curve's slope where the input now stands. Either way, its true value
follows from the straight one through the curve, and that is what a certificate uses.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Array, Indices, Mask
from .curves import Curves
from .task import PIECE, SEVERAL, SIDED, Rows, Task
from .terms import Signals

MOVES = ("move", "rate")


def _is_plain(rows: Rows, n: int) -> Mask:
    is_single = (np.count_nonzero(rows.slopes, axis=1) == 1) & (rows.roles != PIECE)
    is_move = np.isin(rows.keys, MOVES) & (rows.columns >= n)
    return np.asarray((rows.columns != SEVERAL) & (is_single | is_move) & (rows.keys != SIDED))


def mixed_columns(rows: Rows, signals: Signals) -> dict[int, str]:
    """The columns that some row adds to others, each with that row's key. With a curve, no LP could hold the row."""
    mixed = rows.take(~_is_plain(rows, signals.n))
    return {
        int(column): f"the limit {table!r}" if table else f"cost.{key}"
        for slopes, key, table in zip(mixed.slopes, mixed.keys.tolist(), mixed.tables.tolist(), strict=True)
        for column in signals.channels[slopes != 0]
    }


@dataclass(frozen=True, eq=False)
class Bends:
    """Where each row meets its curve: its true value is s (g(pivot + (value - inside) / s) - g(pivot)) + outside."""

    pivots: Array
    inside: Array
    outside: Array
    noise: Array  # the factor on its scatter

    def take(self, rows: slice | Indices) -> "Bends":
        return Bends(self.pivots[rows], self.inside[rows], self.outside[rows], self.noise[rows])


class CurvedRows:
    def __init__(self, rows: Rows, signals: Signals, curves: Curves) -> None:
        self.rows = rows
        self._signals = signals
        self._curves = curves
        self._last = rows.last_places
        self._is_curved = np.isin(rows.columns, [curve.column for curve in curves])
        self._is_move = np.isin(rows.keys, MOVES)
        self._lead = np.where(self._is_curved, rows.leads, 1.0)

    def constants(self, before: Array, reference: Array, offsets: Array) -> Array:
        """As `Rows.constants`, from the user's units to straight ones."""
        rows = self.rows
        stated = self.rows.constants(before, reference, offsets)
        resting = self._curves.straight(before, self._signals.n)
        slopes = self._curves.slopes_at(resting[np.maximum(rows.columns - self._signals.n, 0)], rows.columns)
        of_levels = -self._lead * self._curves.straight(-stated / self._lead, rows.columns)
        of_moves = offsets / slopes + rows.on_before @ resting
        return np.where(self._is_curved, np.where(self._is_move, of_moves, of_levels), stated)

    def bends(self, y: Array, values: Array, offsets: Array, now: Array) -> Bends:
        """For a straight plan `y` with those row values. `now` is the present state and the input before."""
        rows = self.rows
        n = self._signals.n
        m = self._signals.m
        reached = y[self._last]
        earlier = np.where(rows.stages > 0, y[self._last - m], now[np.maximum(rows.columns, n)])
        pivots = np.where(self._is_move, earlier, reached - values / self._lead)
        inside = np.where(self._is_move, values - self._lead * (reached - earlier), 0)
        noise = np.maximum(*(self._curves.noise_at(at, rows.columns) for at in (pivots, now[rows.columns])))
        return Bends(pivots, inside, offsets * self._is_move, noise)

    def true_values(self, values: Array, bends: Bends, rows: slice | Indices = slice(None)) -> Array:
        """From straight values, indexed [row, run]. `bends` is of those rows alone."""
        lead = self._lead[rows, None]
        columns = self.rows.columns[rows]
        pivots = bends.pivots[:, None]
        reached, start = (
            self._curves.user(at, columns, axis=0) for at in (pivots + (values - bends.inside[:, None]) / lead, pivots)
        )
        return np.where(self._is_curved[rows, None], lead * (reached - start) + bends.outside[:, None], values)


def straight_task(task: Task, signals: Signals, curves: Curves, now: Array, weighed: bool) -> Task:
    """From the state and input `now`. If `weighed`, each row is scaled to be about as large as in the user's units."""
    rows = task.rows
    before = now[signals.n :]
    channels = signals.channels
    reference = curves.straight(task.reference, channels)
    resting = curves.straight(now)
    constants = CurvedRows(rows, signals, curves).constants(before, task.reference, rows.offsets)
    offsets = constants - rows.constants(resting[signals.n :], reference, 0 * rows.offsets)
    rows = replace(rows, offsets=np.where(rows.follows, rows.offsets, offsets))
    if weighed:
        lead = rows.slopes.sum(axis=1)
        has_level = (lead != 0) & ~np.isin(rows.keys, (*MOVES, "price", "final"))
        scale = curves.slopes_at(
            np.where(has_level, -constants / np.where(has_level, lead, 1), resting[rows.columns]), rows.columns
        )
        slopes = rows.slopes * scale[:, None]
        on_before = rows.on_before * scale[:, None]
        rows = replace(rows, slopes=slopes, on_before=on_before, offsets=rows.offsets * scale)
    return replace(task, rows=rows, reference=reference)
