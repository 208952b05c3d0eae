"""Choose a plan's blocks, and the rows of the task that stand for each."""

import numpy as np
from scipy.optimize import brentq

from ...bound_table import BOUNDS
from ...core.task import LIMIT, Task
from ...errors import InputError
from ...spec.lowered import Lowered
from ...spec.sizes import MAX_INPUTS
from ...support.arrays import Array, Indices
from ..runtime.blocks import Blocks
from .reach import Reach

UNBLOCKED = 40  # steps
_BLOCKS = 20  # into which a longer horizon is cut
_DETAILED_BLOCKS = 100  # where a tariff or the user's own rows can single out a step far ahead
_RUNS_AWAY = 3.0  # the growth of a pulse's effect over half a horizon, past which no input can be held for long


def growing_starts(horizon: int, count: int) -> Indices:
    """Each block is about the same factor longer than the one before, and the first is one step."""
    if horizon <= count:
        return np.arange(horizon)
    factor = brentq(lambda factor: (factor ** np.arange(count)).sum() - horizon, 1, horizon)
    return np.append(0, np.cumsum(factor ** np.arange(count - 1)).round()).astype(np.intp)


def _block_count(problem: Lowered, task: Task, forced: Array, is_scripted: bool) -> int:
    pulses = np.abs(forced[:, : problem.m]).reshape(problem.horizon, -1).max(axis=1)
    runs_away = pulses[-1] > _RUNS_AWAY * pulses[: problem.horizon // 2].max() > 0
    if problem.horizon <= UNBLOCKED or runs_away or BOUNDS[problem.bound].kind == "proof":
        return problem.horizon
    is_detailed = is_scripted or (task.rows.keys == "price").any()
    return min(_DETAILED_BLOCKS if is_detailed else _BLOCKS, MAX_INPUTS // problem.m, problem.horizon)


def choose_blocks(problem: Lowered, task: Task, forced: Array, reach: Reach, is_scripted: bool) -> Blocks:
    rows = task.rows
    signals = task.signals
    count = _block_count(problem, task, forced, is_scripted)
    if count * signals.m > MAX_INPUTS:
        raise InputError(
            f"horizon = {signals.horizon} gives a plan of {count * signals.m:,} input values, past the size limit of "
            f"{MAX_INPUTS}. Under a proof, or for an unstable plant, no input is held in blocks. Reduce horizon"
        )
    starts = growing_starts(signals.horizon, count)
    lengths = np.diff(starts, append=signals.horizon)
    at_ends = np.bincount(starts + lengths - 1, lengths)[rows.stages]  # a block's last step stands for all of it
    reads_outputs = rows.slopes[:, : signals.first_input].any(axis=1)
    is_move = np.isin(rows.keys, ("move", "rate")) & ~reads_outputs
    weights = np.where(is_move, np.isin(rows.stages, starts), at_ends)
    weights[np.isin(rows.keys, ("price", "final", "a", "c"))] = 1
    is_near = (rows.roles == LIMIT) & reach.steerable & (reach.sources == np.arange(len(rows)))
    weights[is_near] = np.maximum(weights[is_near], 1)
    read = rows.slopes[(weights > 0) & (rows.keys != "price"), signals.n : signals.first_input].any(axis=0)
    return Blocks(starts, np.flatnonzero(read | is_scripted | (count == signals.horizon)), weights)
