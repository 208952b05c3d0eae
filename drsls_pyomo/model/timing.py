"""When a log's values really came about: inputs that show in their own row, and readings that are only repeated."""

from dataclasses import replace

import numpy as np

from ..data.trajectories import Trajectories
from ..support.arrays import Array, Indices

_HELD = 0.5  # of the rows, in which a held column keeps its value
_STANDS_OUT = 5.0  # times an output's usual change
_LEAST_MOVES = 3
_MOST_OF_THEM = 0.8
_LEAST_READINGS = 10


def same_row_inputs(data: Trajectories) -> list[int]:
    """The held inputs at whose moves an output jumps, in that very row. No controller answers like that."""
    n = len(data.states)
    found = []
    changes = np.nan_to_num(np.diff(data.values, axis=0)[data.leads_on[:-1]])
    outputs = changes[:, :n][:, (changes[:, :n] == 0).sum(axis=0) < _HELD * len(changes)]
    for u, moves in enumerate(changes[:, n : n + len(data.inputs)].T):
        rows = np.flatnonzero(moves)
        if _LEAST_MOVES <= len(rows) < _HELD * len(moves):
            usual = np.median(np.abs(outputs[moves == 0]), axis=0)
            jumps = (outputs[rows] - outputs[rows - 1]) * np.sign(moves[rows])[:, None]
            shares = [np.mean(side * jumps > _STANDS_OUT * usual, axis=0) for side in (1, -1)]
            found += [u] * bool((np.array(shares) > _MOST_OF_THEM).any())
    return found


def _fresh_rows(values: Array) -> tuple[Indices, int]:
    """The rows at which a reading changes, and the rows from one to the next if that is always the same, or else 1."""
    rows = np.flatnonzero(np.diff(values)) + 1
    if len(rows) < _LEAST_READINGS:
        return rows, 1
    hold = int(np.median(gaps := np.diff(rows)))
    return rows, hold if np.mean(np.abs(gaps - hold) <= hold // _LEAST_READINGS) > _MOST_OF_THEM else 1


def without_repeats(data: Trajectories) -> Trajectories:
    """Where the log repeats a slow instrument's value, with a line through its readings, as late as they are on
    average.
    """
    values = data.values.copy()
    for first, end in zip(data.starts[:-1].tolist(), data.starts[1:].tolist(), strict=True):
        for own in values[first:end, : len(data.states)].T if end - first > 2 * _LEAST_READINGS else ():
            rows, hold = _fresh_rows(own)
            if hold > 1:
                rows = np.append(0, rows)
                own[:] = np.interp(np.arange(len(own)), rows + (hold - 1) / 2, own[rows])
    return data if np.array_equal(values, data.values, equal_nan=True) else replace(data, values=values)
