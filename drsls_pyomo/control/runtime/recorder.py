"""The latest rows of what a loop saw and did."""

from typing import TYPE_CHECKING

import numpy as np

from ...support.arrays import Array, Indices
from .design import LoopDesign
from .monitors import FROZEN
from .step import Runtime
from .supervisor import STATUSES

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 50_000


class Recorder:
    """A row holds the outputs, the inputs and the measured disturbances, and then the set points and the status."""

    def __init__(self, design: LoopDesign, rows: Array | None = None) -> None:
        self._signals = len(design.columns)
        self._ring = np.zeros((MOST_ROWS, self._signals + design.n + 1))
        self._count = 0 if rows is None else len(rows)
        self._ring[: self._count] = rows if self._count else 0

    def record(self, runtime: Runtime, row: Array, was_told: bool) -> None:
        """A step that has just been taken. `was_told` says whether it learnt what had really acted before it."""
        state = runtime.state
        if was_told:
            self.correct(runtime.design.input_columns, state.earlier)
        for place, output in enumerate(state.monitors.outputs):
            if output.sensor.state == FROZEN and state.estimate.gaps.steps[place] == 1:
                self.blank(place, output.sensor.repeats)
        self.add(np.concatenate([row, state.set_point, [STATUSES.index(state.status)]]))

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

    def signals(self, count: int = MOST_ROWS) -> Array:
        return self.latest(count)[:, : self._signals]

    def frame(self, design: LoopDesign) -> "pd.DataFrame":
        """In the habit of the problem's own log: under model.delay = -1, a row holds the input that led to it."""
        import pandas as pd

        rows = self.latest()
        early = [design.n + u for u in design.early]
        rows[1:, early], rows[:1, early] = rows[:-1, early], np.nan
        names = list(design.columns)
        for name in [*(f"{output}_ref" for output in design.states), "status"]:
            while name in names:
                name += "_"
            names.append(name)
        frame = pd.DataFrame(rows, columns=names)
        frame[names[-1]] = frame[names[-1]].map(dict(enumerate(STATUSES)))
        return frame
