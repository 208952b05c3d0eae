"""How large a forecast's errors are just now: their size follows time and may follow a season."""

import copy

import numpy as np

from ..support.arrays import Array, Indices
from .smoothers import FORGETTING

WILD = 10.0  # scales from the forecast. Nothing further is learnt in full, or believed at once
_RATES = np.array([0.003, 0.03, 0.1])  # at which the sizes forget. The slowest is the others' prior
_RATE_ODDS = np.array([1, 0.2, 0.04])  # before any error
_SEASON_ODDS = 0.1
_SEASON_PRIOR = 1.5  # errors of the usual size with which each phase starts
_SEASON_FORGETTING = 0.98


class Scatter:
    """The mean absolute error of one step. Each rate and season is a member, weighed by its Laplace likelihood."""

    def __init__(self, periods: tuple[int, ...]) -> None:
        self._periods = np.array([1, *periods])[:, None]
        self._rows = np.arange(len(self._periods))[:, None]
        self._sums = np.zeros((2, len(_RATES)))  # of the errors' sizes, and of their count
        self._season_sums = np.zeros((2, len(self._periods), self._periods.max()))
        self._scores = np.zeros((len(self._periods), len(_RATES)))
        self._odds = np.where(self._periods > 1, _SEASON_ODDS, 1) * _RATE_ODDS

    def copy(self) -> "Scatter":
        return copy.deepcopy(self)

    def forecast(self, phases: Indices, guess: float) -> Array:
        """For the steps that have those phases. The `guess` counts as one error."""
        sizes, counts = self._sums
        slow = (sizes[0] + guess / (1 + counts[0])) / (counts[0] + 1 / (1 + counts[0]))
        prior = 0.5 / _RATES
        self._sizes = (sizes + prior * slow) / (counts + prior)
        by_phase, visits = self._season_sums[:, self._rows, phases % self._periods] + _SEASON_PRIOR
        self._seasons = by_phase / visits
        weights = self._odds * np.exp((self._scores - self._scores.max()) / 2)
        return np.asarray(weights @ self._sizes @ self._seasons / weights.sum())

    def learn(self, phase: int, size: float) -> None:
        """The size of the error at the first step of the last forecast."""
        expected = self._seasons[:, :1] * self._sizes
        self._sums = (1 - _RATES) * self._sums + [[size], [1]]
        size = min(size, WILD * expected.max())  # the first sale after a silence says nothing of a season or a rate
        self._scores = FORGETTING * self._scores - np.log(expected) - size / expected
        slots = slice(None), self._rows[1:, 0], phase % self._periods[1:, 0]
        self._season_sums[slots] = _SEASON_FORGETTING * self._season_sums[slots] + [[size / self._sizes[0]], [1]]
