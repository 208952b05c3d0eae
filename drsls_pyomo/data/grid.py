"""Put signals on one even grid. docs/reference/log-formats.md states the rules."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..support.arrays import Array, Indices, Mask, places_within
from .stretches import Stretches

MAX_ROWS = 20_000_000
_MOST_PER_READING, _ALWAYS_FINE = 200, 200_000  # rows: a grid far finer than every signal only repeats itself
_STALE_GAPS, _STALE_STEPS = (3.0, 2.0)  # a silence longer than both these many usual gaps and grid steps is stale
_USUAL_GAP = 0.9  # the quantile that counts as a signal's usual gap, which allows for logging on change
# A signal counts as logged on change if fewer than these shares of its values repeat, and of its gaps are even.
_FEW_REPEATS = 0.5
_FEW_EVEN_GAPS = 0.8
_EVEN_GAP = 0.2  # how far an even gap may be from the median one, as a share of it
_ON_TIME = 1e-6  # of a step

RULES = (
    "states are interpolated between their readings, and inputs and disturbances are held from each reading and "
    "averaged over the step"
)


@dataclass(frozen=True, eq=False)
class Readings:
    """One signal in one run, with rising times."""

    name: str
    times: Array
    values: Array
    is_state: bool
    step: float

    @cached_property
    def gaps(self) -> Array:
        return np.diff(self.times)

    @cached_property
    def on_change(self) -> bool:
        """An input that is logged only when it changes is not stale, however long it stays."""
        if self.is_state or len(self.gaps) < 2:
            return not self.is_state
        usual = np.median(self.gaps)
        repeats = np.diff(self.values) == 0
        even = np.abs(self.gaps - usual) < _EVEN_GAP * usual
        return bool(repeats.mean() < _FEW_REPEATS and even.mean() < _FEW_EVEN_GAPS)

    @cached_property
    def patience(self) -> float:
        """The longest silence that is not stale."""
        if not len(self.gaps):
            return np.inf
        usual = self.gaps.max() if self.on_change else np.quantile(self.gaps, _USUAL_GAP, method="lower")
        return float(max(_STALE_GAPS * usual, _STALE_STEPS * self.step))

    def _latest(self, moments: Array) -> Indices:
        """The last reading before each moment, or else the first reading."""
        # On rising moments, interp's search is several times as quick as searchsorted's. It may round up by one.
        found = np.interp(moments, self.times, np.arange(len(self.times), dtype=float)).astype(np.intp)
        return np.maximum(found - (self.times[found] >= moments), 0)

    def interpolated(self, grid: Array) -> Array:
        """NaN where it is lost or stale."""
        near = _ON_TIME * self.step
        before = self._latest(grid + near)
        exact = np.abs(grid - self.times[before]) <= near
        fresh = np.append(self.gaps <= self.patience, False)[before] & (grid > self.times[0])
        return np.where(exact, self.values[before], np.where(fresh, np.interp(grid, self.times, self.values), np.nan))

    def averaged(self, grid: Array) -> Array:
        """Over each step from a grid time; NaN where any of it is lost or stale."""
        known = ~np.isnan(self.values) & np.append(self.gaps <= self.patience, True)
        level = self.values[~np.isnan(self.values)][0]  # integrals of the distance from it keep their precision
        heights = np.where(known, self.values - level, 0)
        near = _ON_TIME * self.step
        areas = np.concatenate([[0], np.cumsum(heights[:-1] * self.gaps)])
        losses = np.cumsum(np.append(0, ~known))
        first = self._latest(grid + near)
        last = self._latest(grid + self.step - near)
        area = areas[last] + heights[last] * (grid + self.step - self.times[last])
        area -= areas[first] + heights[first] * (grid - self.times[first])
        covered = (grid + near >= self.times[0]) & (grid + self.step <= self.times[-1] + self.patience + near)
        mean = np.where(first == last, self.values[first], level + area / self.step)
        return np.where(covered & (losses[last + 1] == losses[first]), mean, np.nan)


def without_ties(name: str, times: Array, values: Array, notes: list[str]) -> tuple[Array, Array]:
    tied = np.diff(times) == 0
    if not tied.any():
        return times, values
    if clashes := int((tied & (np.abs(np.diff(values)) > 0)).sum()):
        if clashes > max(2, len(times) // 2):
            raise InputError(
                f"{name!r} has {clashes} readings that repeat a time; if they are separate runs, set data.run"
            )
        notes.append(f"{name!r}: {clashes} reading(s) share their time with a later one, which is the one that counts")
    kept = np.append(~tied, True)
    return times[kept], values[kept]


def _grid(signals: Sequence[Readings], start: float, end: float) -> tuple[Array, Mask]:
    """The times, and which of them begin a stretch. Each stretch begins at a reading of the first state."""
    lead = signals[0]
    step = signals[0].step
    near = _ON_TIME * step
    times = lead.times[(lead.times >= max(start, *(signal.times[0] for signal in signals)) - near)]
    if not len(times) or times[0] > end:
        return np.zeros(0), np.zeros(0, dtype=bool)
    breaks = np.flatnonzero(np.diff(times) > lead.patience)
    firsts = times[np.append(0, breaks + 1)]
    lasts = np.minimum(times[np.append(breaks, -1)], end)
    sizes = np.maximum(np.floor((lasts - firsts) / step + _ON_TIME) + 1, 0)
    readings = max(len(signal.times) for signal in signals)
    if (rows := sizes.sum()) > min(MAX_ROWS, max(_MOST_PER_READING * readings, _ALWAYS_FINE)):
        raise InputError(
            f"data.step = {step:g} would make {rows:,.0f} rows of {readings:,} readings, past the size limit. "
            f"{lead.name!r} is read about every {np.median(lead.gaps):.3g}; choose a step near that"
        )
    counts = sizes.astype(np.intp)
    within = places_within(counts)
    return np.repeat(firsts, counts) + step * within, within == 0


def on_grid(signals: Sequence[Readings], start: float, end: float, notes: list[str]) -> Stretches:
    """One run. The states come first."""
    grid, first = _grid(signals, start, end)
    with ThreadPoolExecutor(2) as pool:  # NumPy works on both cores
        columns = pool.map(lambda one: one.interpolated(grid) if one.is_state else one.averaged(grid), signals[::-1])
    values = np.array(list(columns)[::-1]).T  # the inputs take longest, so they went first
    missing = np.isnan(values)
    n = sum(signal.is_state for signal in signals)
    last = np.append(first[1:], True)[: len(grid)]
    if (breaks := int(first.sum()) - 1) > 0:
        notes.append(
            f"{signals[0].name!r} goes stale {breaks} time(s), for over {signals[0].patience:.4g}, which splits the run"
        )
    for signal, column in zip(signals, missing.T, strict=True):
        if count := int((column & (signal.is_state | ~last)).sum()):
            notes.append(
                f"{signal.name!r} is stale or lost on {count} step(s) of the grid, which splits or shortens the run"
            )
        if signal.on_change and len(signal.gaps):
            notes.append(f"{signal.name!r} is taken as logged on change, and is held for up to {signal.gaps.max():.4g}")
    if len(grid) and (early := int(((start <= signals[0].times) & (signals[0].times < grid[0])).sum())):
        notes.append(f"{early} reading(s) of {signals[0].name!r} come before every signal has begun, and were left out")
    first[1:] |= missing[:-1].any(axis=1)
    alone = first & missing[:, n:].any(axis=1)  # nothing led to it, and it leads nowhere
    kept = ~missing[:, :n].any(axis=1) & ~alone
    one_run = np.zeros(kept.sum(), dtype=np.intp)
    lines = np.flatnonzero(kept) + 1
    return Stretches(values[kept], first[kept], one_run, signals[0].step, lines, "grid step", times=grid[kept])
