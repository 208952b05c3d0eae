"""A simulated column with Wood and Berry's dynamics, under PI loops of Luyben's tuning. A row is a minute."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

Controller = Callable[[np.ndarray, np.ndarray], np.ndarray]
GAINS, LAGS, DEAD = (
    np.array([[1.28, -1.89], [0.66, -1.94]]),
    np.array([[16.7, 21], [10.9, 14.4]]),
    np.array([[1, 3], [7, 3]]),
)
Y0, U0 = np.array([90.0, 60.0]), np.array([50.0, 45.0])
OUTPUTS, SET_POINTS, INPUTS = ["TI101.PV", "TI102.PV"], ["TI101.SP", "TI102.SP"], ["FC201.OP", "FC202.OP"]


class Column:
    def __init__(self, seed: int, gain: float = 1.0) -> None:
        self.rng, self.gain = np.random.default_rng(seed), gain
        self.parts, self.past, self.wander, self.load = np.zeros((2, 2)), np.zeros((9, 2)), np.zeros(2), np.zeros(2)

    @property
    def truth(self) -> np.ndarray:
        return Y0 + self.parts.sum(axis=1) + self.load

    def read(self) -> np.ndarray:
        return self.truth + self.rng.normal(0, 0.05, 2)

    def step(self, u: np.ndarray) -> None:
        self.past, keep = np.vstack([np.clip(u, 0, 100) - U0, self.past[:-1]]), np.exp(-1 / LAGS)
        self.parts = keep * self.parts + (1 - keep) * self.gain * GAINS * self.past[DEAD, [0, 1]]
        self.wander = 0.995 * self.wander + self.rng.normal(0, 0.08, 2)
        self.load = 0.93 * self.load + 0.07 * self.wander


def present_pi() -> Controller:
    gain, reset, total = np.array([3.75, -0.75]), np.array([8.29, 23.6]), np.zeros(2)

    def step(y: np.ndarray, ref: np.ndarray) -> np.ndarray:
        total[:] += (ref - y) / reset
        return np.clip(U0 + gain * (ref - y + total), 0, 100)

    return step


def run(
    controller: Controller, rows: int, seed: int, changes: Any = (), added: Any = 0.0, gain: float = 1.0
) -> tuple[pd.DataFrame, np.ndarray]:
    """`changes` holds (row, output, size) for the set points, and `added` goes on the valves.

    The log, and each output's mean error.
    """
    column, refs, added, table, errors = (
        Column(seed, gain),
        np.tile(Y0, (rows, 1)),
        np.broadcast_to(added, (rows, 2)),
        [],
        [],
    )
    for row, output, size in changes:
        refs[row:, output] += size
    for ref, extra in zip(refs, added, strict=True):
        y = column.read()
        table.append([*y, *ref, *(controller(y, ref) + extra)])
        errors.append(abs(column.truth - ref))
        column.step(table[-1][-2:])
    frame = pd.DataFrame(table, columns=OUTPUTS + SET_POINTS + INPUTS).round(4)
    frame.insert(0, "Time", pd.date_range("2026-01-05", periods=rows, freq="min"))
    return frame, np.mean(errors, axis=0)


def log(seed: int, rows: int = 2880, steps: int = 0, dither: float = 0.0) -> pd.DataFrame:
    """Routine running, with up to two set-point steps, or with a random binary signal on the valves that holds for 12
    minutes.
    """
    added = dither * np.repeat(np.random.default_rng(seed).choice([-1, 1], (rows // 12 + 1, 2)), 12, axis=0)[:rows]
    return run(present_pi(), rows, seed, [(700, 0, 1), (1900, 1, -1)][:steps], added)[0]


def score(controller: Controller, gain: float = 1.0) -> tuple[np.ndarray, float]:
    """Fifteen hours with three set-point changes: each output's mean error, and the valves' travel in a minute."""
    frame, errors = run(controller, 900, 7, [(100, 0, 1), (350, 1, -1), (600, 0, -1)], gain=gain)
    return errors, frame[INPUTS].diff().abs().mean().sum()
