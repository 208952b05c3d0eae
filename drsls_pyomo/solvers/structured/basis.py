"""The closed loop as an affine function of the free gains Theta.

The input is a fixed stabilising feedback plus v^i = Theta omega^i, where omega^i is 1 followed by
the centred residuals. That reaches the same controllers as Phi_u does, but keeps the map from v to
y well conditioned on an unstable plant.
"""

from functools import cached_property

import numpy as np

from ...bounds.policy import Policy
from ...problem.definition import Problem
from ...problem.sizes import SMALLEST
from ...support.arrays import Array


class Basis:
    def __init__(self, problem: Problem) -> None:
        scaled, n, m, T = problem.scaled, problem.n, problem.m, problem.horizon
        mean = scaled.residuals.mean(axis=0)
        centred = scaled.residuals - mean
        centred[np.abs(centred) <= SMALLEST] = 0  # as in the Pyomo model: round-off is no signal to feed back
        y = _stabilised_loop(scaled, mean)
        self.steering = y[:, : m * T]  # from v to y
        self.free_response = y[:, m * T : -1]  # Phi_w where Theta is 0
        self.free_mean = y[:, -1]
        self.free_runs = self.free_mean[:, None] + self.free_response @ centred.T  # signals x samples
        self.regressors = np.vstack([np.ones(len(centred)), centred.T[: n * (T - 1)]])  # omega, by column
        self.lengths = 1 + n * np.arange(T)  # how much of omega each step may read
        self.causal = np.arange(len(self.regressors)) < np.repeat(self.lengths, m)[:, None]
        logged = scaled.samples.y
        self.signal_size = (
            float(np.abs(logged - logged.mean(axis=0)).mean() + 1e-3 * np.abs(logged).mean()) or 1.0
        )
        self.size = int(self.causal.sum())

    @cached_property
    def blind_spots(self) -> list[tuple[slice, Array, Array]]:
        """The rows of Theta that can change without changing any predicted run, as with few samples.

        Each comes with a projector onto those changes, for regressors of unit length, and their lengths.
        """
        sizes = np.linalg.norm(self.regressors, axis=1)
        sizes[sizes == 0] = 1
        spots, end = [], 0
        for length in map(int, self.lengths):
            unit = self.regressors[:length] / sizes[:length, None]
            values, vectors = np.linalg.eigh(unit @ unit.T)
            null = vectors[:, values < 1e-13 * values[-1]]
            for _ in range(len(self.causal) // len(self.lengths)):
                rows = slice(end, end := end + length)
                spots += [(rows, null @ null.T, sizes[:length])] if null.size else []
        return spots

    def unpack(self, free: Array) -> Array:
        theta = np.zeros(self.causal.shape)
        theta[self.causal] = free[: self.size]
        return theta

    def policy(self, free: Array) -> Policy:
        inputs = slice(-len(self.causal), None)
        change = self.steering[inputs] @ self.unpack(free)
        gains = self.free_response[inputs].copy()
        gains[:, : change.shape[1] - 1] += change[:, 1:]
        return Policy(self.free_mean[inputs] + change[:, 0], gains)


def _stabilised_loop(problem: Problem, mean_residual: Array) -> Array:
    """y as a matrix over (v, centred w, 1), under an LQ regulator about the mean logged run."""
    A, B, n, m, T = problem.model.A, problem.model.B, problem.n, problem.m, problem.horizon
    states, inputs = problem.samples.states, problem.samples.inputs
    Q, R = (np.diag(1 / spread**2) for spread in problem.samples.spreads())
    gains, value = [], Q
    for _ in range(T):
        gains.append(-np.linalg.lstsq(R + B.T @ value @ B, B.T @ value @ A, rcond=None)[0])
        closed = A + B @ gains[-1]
        value = Q + closed.T @ value @ closed + gains[-1].T @ R @ gains[-1]
    width = (m + n) * T + 1
    u, x = np.eye(m * T, width).reshape(T, m, width), np.zeros((T + 1, n, width))
    x[1:] = np.eye(n * T, width, m * T).reshape(T, n, width)
    x[0, :, -1], x[1:, :, -1] = problem.x0, mean_residual.reshape(T, n)
    for k, K in enumerate(reversed(gains)):
        u[k] += K @ x[k]
        u[k, :, -1] += inputs[:, k].mean(axis=0) - K @ states[:, k].mean(axis=0)
        x[k + 1] += A @ x[k] + B @ u[k]
    return np.vstack([x.reshape(-1, width), u.reshape(-1, width)])
