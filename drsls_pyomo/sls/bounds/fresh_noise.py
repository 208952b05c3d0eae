"""Disturbances that are like the log's, but that no design has seen.

A design can fit the logged windows, and those hold nothing worse than the log's worst row. Fresh windows put the
logged rows in a new order and give them Pareto tails. They keep each column's correlation from step to step,
and the columns' correlation with each other. Each plant gets its own resample of the rows and its own tail.
"""

from dataclasses import dataclass

import numpy as np

from ...support.arrays import Array, Indices
from .tails import TAIL_INDEX, tail_count, upper_tail

_COLOUR_ERRORS = 2.0  # a correlation within this many standard errors of 0 is taken for chance
_MOST_COLOUR = 0.999
_SLOW_LAGS = range(2, 11)  # over which a wandering load shows, though it is too small to colour one step
_SLOWEST_ROWS = 40  # in which such a load is taken to give one independent value
_HIDDEN = 3.0  # its variance over what shows of it about the mean of a short log
_PARTS = 4  # of the log, whose means say how well its own mean is known


@dataclass(frozen=True, eq=False)
class _Rows:
    """A distribution of rows: the logged ones, with a tail on each side of each column."""

    body: Array  # [state, row], with the tails' values moved to their thresholds
    reach: Array  # [state, row]: 0 in the body, and in a tail that tail's mean excess, with its sign

    @classmethod
    def of(cls, values: Array) -> "_Rows":
        (high, above) = upper_tail(values)
        (low, below) = upper_tail(-values)
        body = np.clip(values, -low[:, None], high[:, None])
        reach = np.zeros_like(values)
        for sign, excess in ((1, above), (-1, below)):
            in_tail = sign * (values - body) > 0
            mean_excess = excess.sum(axis=1) / np.maximum(in_tail.sum(axis=1), 1)
            reach += sign * in_tail * mean_excess[:, None]
        return cls(body, reach)

    def draw(self, plants: int, count: int, generator: np.random.Generator) -> Array:
        """Indexed [plant, state, draw]."""
        n, size = self.body.shape
        in_tail = tail_count(size)
        # The posterior of an exponential's scale, for the upper and the lower tail.
        upper, lower = in_tail / generator.gamma(in_tail, size=(2, plants, n, 1))
        found = np.empty((plants, n, count))
        for plant in range(plants):
            resample = generator.integers(size, size=size)
            rows = np.take(resample, generator.integers(size, size=count))
            reach = np.where(self.reach > 0, upper[plant], lower[plant]) * self.reach
            excesses = generator.pareto(TAIL_INDEX, count) * (TAIL_INDEX - 1)  # with a mean of 1
            found[plant] = self.body.take(rows, axis=1) + reach.take(rows, axis=1) * excesses
        return found


@dataclass(frozen=True, eq=False)
class FreshNoise:
    """w_k = colour w_{k-1} + e_k for each state, and a load that stays for a whole run."""

    colour: Array
    first: _Rows  # of w
    later: _Rows  # of e
    wander: Array  # the standard deviation of that load
    doubt: Array  # and the standard error of its mean over the log

    @classmethod
    def of(cls, windows: Array, rows: Indices) -> "FreshNoise":
        """From windows indexed [step, state, window], and the log's row at each [step, window]."""
        levels = each_row_once(windows, rows)
        centred = windows - levels.mean(axis=1)[:, None]
        colour = np.zeros(len(levels))
        if len(windows) > 1:
            before, after = (each_row_once(part, rows[1:]) for part in (centred[:-1], centred[1:]))
            colour = (before * after).sum(axis=1) / np.maximum((before**2).sum(axis=1), 1e-300)
            is_clear = np.abs(colour) > _COLOUR_ERRORS / np.sqrt(before.shape[1])
            colour = np.clip(colour * is_clear, -_MOST_COLOUR, _MOST_COLOUR)
        first = later = _Rows.of(levels)
        if colour.any():
            later = _Rows.of(each_row_once(windows[1:] - colour[:, None] * windows[:-1], rows[1:]))
        return cls(colour, first, later, *_wandering(levels, colour))

    def draw(self, plants: int, steps: int, runs: int, generator: np.random.Generator) -> Array:
        """Indexed [plant, step, state, run]."""
        noise = self.later.draw(plants, steps * runs, generator).reshape(plants, -1, steps, runs).swapaxes(1, 2)
        if self.colour.any():
            noise[:, 0] = self.first.draw(plants, runs, generator)
            for step in range(1, steps):
                noise[:, step] += self.colour[:, None] * noise[:, step - 1]
        if self.doubt.any():
            of_runs = self.wander[:, None] * generator.standard_normal((plants, 1, len(self.wander), runs))
            noise += of_runs + self.doubt[:, None] * generator.standard_t(_PARTS - 1, (plants, 1, len(self.doubt), 1))
        return noise


def _wandering(levels: Array, colour: Array) -> tuple[Array, Array]:
    """By state: a slow load's size and the standard error of its mean.

    They count even where chance could explain them, since a short log often hides a load that is there.
    """
    count = levels.shape[1]
    centred = levels - levels.mean(axis=1, keepdims=True)
    if count < _PARTS * _SLOW_LAGS[-1]:
        return 0 * colour, 0 * colour
    variance = centred.var(axis=1)
    covariances = [(centred[:, lag:] * centred[:, :-lag]).mean(axis=1) - variance * colour**lag for lag in _SLOW_LAGS]
    slow = np.mean(covariances, axis=0)
    means = np.array([part.mean(axis=1) for part in np.array_split(centred, _PARTS, axis=1)])
    wander = np.sqrt(np.maximum(slow, 0))
    hidden = _HIDDEN * wander**2 + variance / np.sqrt(len(_SLOW_LAGS) * count)  # and one standard error of `slow`
    unseen = np.sqrt(hidden * min(_SLOWEST_ROWS / count, 1))
    return wander, np.hypot(means.std(axis=0, ddof=1) / np.sqrt(_PARTS), unseen)


def each_row_once(windows: Array, rows: Indices) -> Array:
    """From overlapping windows, indexed [step, column, window], to [column, row]."""
    firsts = np.unique(rows, return_index=True)[1]
    return windows.swapaxes(0, 1).reshape(windows.shape[1], -1)[:, firsts]
