"""A linear system in state-space form, and the matrices of its response over a horizon."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array
from .dynamics import Dynamics


def pulse_response(A: Array, B: Array, C: Array, steps: int) -> Array:
    """C A^k B for k = 0 ... steps - 1, indexed [k, output, column of B]."""
    found = np.empty((steps, len(C), B.shape[1]))
    state = B
    for k in range(steps):
        found[k] = C @ state
        state = A @ state
    return found


def toeplitz(blocks: Array) -> Array:
    """The causal convolution with `blocks`, which are indexed [lag, row, column], as one matrix on stacked steps."""
    steps, rows, columns = blocks.shape
    lag = np.subtract.outer(np.arange(steps), np.arange(steps))
    by_step = np.where((lag >= 0)[:, :, None, None], blocks[lag], 0.0)
    return by_step.transpose(0, 2, 1, 3).reshape(steps * rows, steps * columns)


@dataclass(frozen=True, eq=False)
class StateSpace:
    """s+ = A s + B v and y = C s, where v holds the inputs and then the measured disturbances."""

    A: Array
    B: Array
    C: Array
    loads: Array  # [state, input]: where an unmeasured load that comes with each input enters

    @classmethod
    def of(cls, recursion: Dynamics, inputs: int) -> "StateSpace":
        """The observer form: block l of the state is what the past has so far added to the outputs l steps ahead."""
        n = recursion.n
        by_lag = recursion.by_lag.reshape(-1, n + recursion.m)
        A = np.eye(len(by_lag), k=n)
        A[:, :n] += by_lag[:, :n]
        return cls(A, by_lag[:, n:], np.eye(n, len(A)), by_lag[:, n : n + inputs])

    def delayed(self, delay: tuple[int, ...]) -> "StateSpace":
        """With each of the first inputs acting that many steps later."""
        A = self.A
        B = self.B.copy()
        for column in np.repeat(np.arange(len(delay)), np.maximum(delay, 0)).tolist():
            A = np.block([[A, B[:, [column]]], [np.zeros((1, len(A) + 1))]])
            B[:, column] = 0
            B = np.vstack([B, np.eye(1, B.shape[1], column)])
        added = len(A) - len(self.A)
        return StateSpace(A, B, np.pad(self.C, ((0, 0), (0, added))), np.pad(self.loads, ((0, added), (0, 0))))

    def pulses(self, steps: int) -> Array:
        """The outputs 1 ... `steps` steps after a unit pulse, indexed [step, output, column of v]."""
        return pulse_response(self.A, self.B, self.C, steps)

    def step_response(self, steps: int) -> Array:
        return self.pulses(steps).cumsum(axis=0)

    def reachable(self, entries: Array) -> np.ndarray:
        """Whether each state can be moved by what enters through those columns."""
        reached = entries.any(axis=1)
        links = self.A != 0
        while (further := reached | links[:, reached].any(axis=1)).sum() > reached.sum():
            reached = further
        return np.asarray(reached)
