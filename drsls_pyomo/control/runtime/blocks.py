"""A plan in growing blocks: it acts at every step at first, and holds its later inputs for longer and longer."""

from dataclasses import dataclass

import numpy as np

from ...core.terms import Signals
from ...support.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Blocks:
    """What the LP holds of a plan. The bounds are recomputed on every step of it."""

    starts: Indices  # the steps at which the inputs may change
    outputs: Indices  # the entries of x_1 ... x_T that the LP reads
    weights: Array  # by row of the task: how many steps it stands for, or 0 where another stands for it

    def of_steps(self, horizon: int) -> Indices:
        """The block of each step."""
        return np.asarray(np.searchsorted(self.starts, np.arange(horizon), side="right") - 1)

    def entries(self, signals: Signals) -> Indices:
        """Of y after x_0: those that are variables of the LP."""
        inputs = signals.m * self.starts[:, None] + np.arange(signals.m)
        return np.append(self.outputs, signals.n * signals.horizon + inputs)

    def holding(self, signals: Signals) -> Array:
        """From the blocks' inputs to the stacked inputs."""
        by_step = np.eye(len(self.starts))[self.of_steps(signals.horizon)]
        return np.asarray(np.kron(by_step, np.eye(signals.m)), dtype=float)

    def on_entries(self, slopes: Array, signals: Signals, forced: Array) -> Array:
        """Slopes on y after x_0, as slopes on the LP's variables.

        An output that it leaves out acts through the inputs.
        """
        on_outputs, on_inputs = np.split(slopes, [len(forced)], axis=-1)
        left_out = np.delete(np.arange(len(forced)), self.outputs)
        on_inputs = on_inputs + on_outputs[..., left_out] @ forced[left_out]
        by_step = on_inputs.reshape(*slopes.shape[:-1], signals.horizon, signals.m)
        by_block = np.add.reduceat(by_step, self.starts, axis=-2)
        flat = by_block.reshape(*slopes.shape[:-1], len(self.starts) * signals.m)
        return np.concatenate([on_outputs[..., self.outputs], flat], axis=-1)
