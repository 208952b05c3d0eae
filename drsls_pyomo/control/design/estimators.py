"""The estimators that a loop can be given, from a model and a speed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ...core.estimator import Estimator, running_mean_estimator
from ...core.model import Model
from ...core.state_space import StateSpace
from ...data.trajectories import Trajectories
from ...model.predictions import residuals_over
from ...support.arrays import Array

_DOUBLINGS = 14  # of the Riccati recursion: 16,000 steps, by which any gain has settled
_BIAS = 0.3  # a load at the output, beside those at the inputs, so that every output is free of offset
_REPEATING = 0.02  # how fast a repeating load's size and phase may change, in noises a step
_SETTLED_STEPS = 1000
_TINY = 1e-12


def rotations(periods: Array) -> Array:
    """The matrix that moves a pair of states once around a circle in each of those periods."""
    turns = ([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] for angle in 2 * np.pi / periods)
    return np.asarray(block_diag(np.zeros((0, 0)), *turns))


def kalman_gain(A: Array, C: Array, Q: Array) -> Array:
    """Of the steady predictor, for sensor noises of variance 1. Doubling copes with loads that cannot be told apart."""
    F = A.T
    G = C.T @ C
    P = Q
    for _ in range(_DOUBLINGS):
        on_F, on_G = np.split(np.linalg.solve(np.eye(len(A)) + G @ P, np.hstack([F, G])), 2, axis=1)
        added = F.T @ P @ on_F
        G = G + F @ on_G @ F.T
        F = F @ on_F
        P = P + added
        if np.abs(C @ added).max() <= _TINY * np.abs(C @ P).max():
            break
    return np.asarray(np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P @ A.T).T)


def mean_residual(model: Model, data: Trajectories) -> tuple[Array, Array]:
    """Of the model's recursion over the log, and the standard deviation about it."""
    residuals = residuals_over(model.whole, data)
    return np.nanmean(residuals, axis=0), np.nanstd(residuals, axis=0)


def with_running_mean(model: Model, centre: Array, residual: Array, rate: float) -> Estimator:
    """The model's own recursion. It is the quickest estimator, and the one that the proofs speak of."""
    found = running_mean_estimator(model.whole.by_lag, centre, residual, rate, len(model.disturbances))
    return (
        replace(found, settled=found.placed) if model.is_exact else found
    )  # a balance that is not at rest has no load


class KalmanFamily:
    """Steady Kalman predictors of the plant, a lasting load on each input and output, and any load that repeats.

    Each load is scaled to move the outputs by about one noise over a horizon, so one speed suits every plant.
    """

    def __init__(
        self, plant: StateSpace, centre: Array, noise: Array, horizon: int, periods: Sequence[float] = ()
    ) -> None:
        n = len(plant.C)
        m = plant.loads.shape[1]
        self._centre = centre
        self._noise = noise
        self._measured = plant.B.shape[1] - m
        reach = np.abs(StateSpace(plant.A, plant.loads, plant.C, plant.loads).step_response(horizon) / noise[:, None])
        loads = plant.loads / np.maximum(reach.max(axis=(0, 1)), _TINY)
        cycles = rotations(np.tile(periods, n))
        size = len(plant.A)
        self._A = block_diag(plant.A, np.eye(m + n), cycles)
        self._A[:size, size : size + m] = loads
        self._B = np.pad(plant.B, ((0, len(self._A) - size), (0, 0)))
        on_cycles = np.kron(np.diag(noise), np.tile([1, 0], len(periods)))
        self._C = np.hstack([plant.C, np.zeros((n, m)), np.diag(noise), on_cycles])
        self._on_inputs = np.pad(loads, ((0, len(self._A) - size), (0, 0)))
        self._lasting = np.concatenate([np.zeros(size), np.ones(m), np.full(n, _BIAS), np.zeros(len(cycles))])
        self._repeating = _REPEATING * (np.arange(len(self._A)) >= size + m + n)
        entries = np.column_stack([self._lasting + self._repeating])
        self._noisy = StateSpace(self._A, self._B, self._C, self._on_inputs).reachable(entries)
        self._plain: Estimator | None = None

    def __call__(self, speed: float, jitter: float) -> Estimator:
        """`speed` is how far a lasting load moves in a step, and `jitter` the size of a passing one, over that."""
        noisy = self._noisy
        passing = speed * jitter * self._on_inputs
        Q = np.diag((speed * self._lasting) ** 2 + (self._repeating * max(speed, 1)) ** 2) + passing @ passing.T
        K = np.zeros((len(self._A), len(self._C)))
        own = np.ix_(noisy, noisy)
        K[noisy] = kalman_gain(self._A[own], self._C[:, noisy] / self._noise[:, None], Q[own]) / self._noise
        self._plain = self._plain or Estimator.of(self._A, self._B, self._C, K, self._centre, self._measured)
        gain = self._plain.K.copy()
        gain[: len(K), : len(self._C)] = K
        return replace(self._plain, K=gain)


def adaptation(estimator: Estimator, horizon: int) -> float:
    """The share of a lasting change in an output that a forecast takes up from one reading, at most 1."""
    n = estimator.outputs
    with np.errstate(all="ignore"):
        # Under a constant miss, the innovations sum to the inverse of that share.
        closed = estimator.A - estimator.K @ estimator.C
        state = np.zeros((len(estimator.A), n))
        total = np.zeros(n)
        for _ in range(min(20 * horizon, _SETTLED_STEPS)):
            total += np.abs(1 - np.diag(estimator.C[:n] @ state))
            state = closed @ state + estimator.K[:, :n]
    return float(min(1 / total.mean(), 1.0))
