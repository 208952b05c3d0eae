"""The latest rows of what a loop saw and did."""

import numpy as np

from ..support.arrays import Array, Indices
from .design import LoopDesign

MOST_ROWS = 50_000


class Recorder:
    def __init__(self, rows: Array) -> None:
        self._ring, self._count = np.zeros((MOST_ROWS, rows.shape[1])), len(rows)
        self._ring[: len(rows)] = rows

    def add(self, row: Array | float) -> None:
        self._ring[self._count % MOST_ROWS] = row
        self._count += 1

    def correct(self, columns: slice, values: Array) -> None:
        """In the latest row, unless that marks a break."""
        if self._count and not self._at_break:
            self._ring[(self._count - 1) % MOST_ROWS, columns] = values

    def _places(self, count: int) -> Indices:
        """Of the latest rows in the ring, the oldest first."""
        return np.arange(max(self._count - min(count, MOST_ROWS), 0), self._count) % MOST_ROWS

    def blank(self, column: int, count: int) -> None:
        """In the latest rows, whose readings have proved false."""
        self._ring[self._places(count), column] = np.nan

    def mark_break(self) -> None:
        """A row of NaN, at which `read_logs` splits the run."""
        if self._count and not self._at_break:
            self.add(np.nan)

    @property
    def _at_break(self) -> bool:
        return bool(np.isnan(self._ring[(self._count - 1) % MOST_ROWS]).all())

    def latest(self, count: int = MOST_ROWS) -> Array:
        """A copy, the oldest first."""
        return self._ring[self._places(count)]


def as_logged(design: LoopDesign, rows: Array) -> Array:
    """In the habit of the problem's own log: under model.delay = -1, a row holds the input that led to it."""
    early = [design.n + u for u, delay in enumerate(design.plant.delay) if delay < 0]
    rows[1:, early], rows[:1, early] = rows[:-1, early], np.nan
    return rows
