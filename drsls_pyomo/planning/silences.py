"""Steps with no sale that are too many for chance: those before an item's launch, and those after its end."""

from dataclasses import replace

import numpy as np

from ..data.history import History
from ..support.arrays import Indices, Mask
from .forecaster import FEW

_BY_CHANCE = 1e-3
_LEAST_SALES = 3  # that make a launch


def _open_steps(history: History) -> tuple[Indices, Mask]:
    """The steps at which its one item could have sold, and whether it did."""
    steps = np.flatnonzero(~history.ran_out[0] & ~history.closed)
    return steps, np.asarray(np.nan_to_num(history.table[0, steps]).any(axis=1))


def _last_silence(has_sold: Mask) -> int:
    """The length of the silence at the end, or 0 where chance explains it."""
    sales = np.flatnonzero(has_sold)
    if not len(sales):
        return 0
    silence = int(len(has_sold) - 1 - sales[-1])
    share = len(sales) / (sales[-1] - sales[0] + 2)
    is_long = silence > max(FEW, 2 * np.diff(sales).max(initial=0))
    return silence if is_long and (1 - share) ** silence < _BY_CHANCE else 0


def silent_since(history: History) -> int | None:
    """The tick from which a dead item has sold nothing, although it could have."""
    steps, has_sold = _open_steps(history)
    silence = _last_silence(has_sold)
    return int(history.first + steps[-silence]) if silence else None


def from_its_launch(history: History) -> History:
    """The zeros before a new item's first sale say nothing of its demand, and so become unknown."""
    steps, has_sold = _open_steps(history)
    if has_sold.sum() < _LEAST_SALES or not (silence := _last_silence(has_sold[::-1])):
        return history
    table = history.table.copy()
    table[:, : steps[silence]] = np.nan
    return replace(history, table=table)
