"""Replay the log through the loop's disturbance estimate, to see the innovations that the loop will meet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from ..core.dynamics import Dynamics
from ..logs.trajectories import Samples
from ..problem.definition import Problem
from ..support.arrays import Array, Indices
from .design import FORECAST, MEASURED, UNKNOWN, Baseline
from .settings import RARE_REPEATS

_CHUNK_ROWS = 50_000


def whole_plant(problem: Problem) -> Dynamics:
    """The model, with the measured disturbances as further inputs. A given model says nothing of their effect."""
    assert problem.trajectories is not None
    model, count = problem.model, len(problem.trajectories.disturbances)
    F = problem.fit.disturbance_gain if problem.fit else np.zeros((problem.n, model.lags * count))
    return Dynamics(model.A, beside_inputs(model.B, F, model.lags), delay=(*model.delay, *[0] * count))


def beside_inputs(B: Array, F: Array, lags: int) -> Array:
    """[B_0 F_0 B_1 F_1 ...], along the last axis."""
    parts = [part.reshape(*part.shape[:-1], lags, part.shape[-1] // lags) for part in (B, F)]
    return np.concatenate(parts, axis=-1).reshape(*B.shape[:-1], -1)


def running_means(values: Array, rate: float, start: Array | None = None) -> Array:
    """For each row, the running mean of the rows before it. By default it starts from the mean of them all."""
    mean = values.mean(axis=0) if start is None else start
    return np.asarray(mean + lfilter([0, rate], [1, rate - 1], values - mean, axis=0))


@dataclass(frozen=True, eq=False)
class Replay:
    """The log's steps, end to end. The disturbance estimate is carried from each run into the next."""

    problem: Problem
    given: Dynamics | None = None  # in place of the problem's model, with the measured disturbances' effect

    @cached_property
    def plant(self) -> Dynamics:
        return self.given or whole_plant(self.problem)

    @property
    def values(self) -> Array:
        assert self.problem.trajectories is not None
        return self.problem.trajectories.values

    @cached_property
    def rows(self) -> Indices:
        assert self.problem.trajectories is not None
        return self.problem.trajectories.transitions(self.plant.depth)

    @property
    def modes(self) -> tuple[int, ...]:
        return (UNKNOWN, MEASURED, FORECAST) if self.plant.m > self.problem.m else (UNKNOWN,)

    def _read(self, rows: Indices) -> Array:
        """What the taps act on at those rows, indexed [row, step, column]."""
        return self.values[rows[:, None] + np.arange(-self.plant.depth, 1)]

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """Each step's residual, out of sample where there is a fit, and what the measured disturbances explain."""
        problem, residuals, explained = self.problem, [], []
        for rows in np.split(self.rows, range(_CHUNK_ROWS, len(self.rows), _CHUNK_ROWS)):
            read = self._read(rows)
            residuals.append(self.values[rows + 1, : problem.n] - self.plant.predict(read.reshape(len(rows), -1)))
            read[:, :, : problem.n + problem.m] = 0
            explained.append(self.plant.predict(read.reshape(len(rows), -1)))
            if problem.estimate:
                residuals[-1] += problem.estimate.uncertainty.optimism(rows)
        return np.concatenate(residuals), np.concatenate(explained)

    def residuals(self, mode: int = FORECAST) -> Array:
        """Disturbances that the loop is not told of are part of what it has to learn."""
        residuals, explained = self._parts
        return residuals + explained - explained.mean(axis=0) if mode == UNKNOWN else residuals

    def _places(self, samples: Samples) -> Indices:
        assert samples.rows is not None
        return np.searchsorted(self.rows, samples.rows)

    def innovations(self, samples: Samples, rate: float, mode: int) -> Array:
        """Indexed [entry of w, window]."""
        T, first, residuals = self.problem.horizon, self._places(samples), self.residuals(mode)
        found = residuals[first[:, None] + np.arange(T)] - running_means(residuals, rate)[first, None]
        if mode == MEASURED:  # the plan holds them at their present values
            depth, known = self.plant.depth, self.problem.n + self.problem.m
            run = self.values[self.rows[first] + np.arange(-depth, T + 1)[:, None]].transpose(0, 2, 1)
            change = np.zeros_like(run)
            change[depth:-1, known:] = run[depth:-1, known:] - run[depth, known:]
            found += (self.plant.taps @ self.plant.recent(change)).transpose(2, 0, 1)
        return np.asarray(found.reshape(len(first), -1).T)

    def anchors(self, samples: Samples, rate: float) -> Array:
        """The running mean of the states and inputs at each window's start, indexed [window, column]."""
        signals = self.values[self.rows, : self.problem.n + self.problem.m]
        return running_means(signals, rate)[self._places(samples)]

    def baseline(self, rate: float) -> Baseline:
        assert self.problem.trajectories is not None
        mean, spread, _ = self.problem.trajectories.moments
        anchor = np.array([self.values[self.rows - back].mean(axis=0) for back in range(self.plant.depth, -1, -1)])
        one_step = [self.residuals(mode) - running_means(self.residuals(mode), rate) for mode in self.modes]
        noise = np.sqrt((np.array(one_step) ** 2).mean(axis=1))
        repeats = (self.values[self.rows + 1] == self.values[self.rows])[:, : self.problem.n].mean(axis=0)
        largest = np.abs(one_step[0]).max(axis=0)
        return Baseline(mean, spread, self.residuals().mean(axis=0), anchor, noise, largest, repeats < RARE_REPEATS)

    @staticmethod
    def words_for_innovations(rate: float) -> str:
        return "the residuals to come" + (f", less the disturbance estimate (loop.adapt = {rate:g})," if rate else "")
