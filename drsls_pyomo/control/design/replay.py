"""Run the loop's own estimator over the log, to see the innovations that the loop will meet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import orth, solve_triangular
from scipy.signal import lfilter

from ...core.estimator import Estimator, Forecast
from ...core.state_space import pulse_response
from ...data.trajectories import Trajectories
from ...model.autoregression import forecast_misses
from ...support.arrays import Array, Indices, Mask
from ..runtime.design import FORECAST, MEASURED, UNKNOWN, Baseline

_START_ROWS = 200  # within which the estimator has forgotten a stretch's start
_DISTINCT = 1e-6  # of the largest: a start's effect that is smaller is round-off
_LEAST_LEFT = 0.5  # of the noise. A stretch so short that a start explains more keeps its innovations as they are
_RARE_REPEATS = 0.02  # of the log's steps. A sensor that repeats itself more often counts as coarse


def _clear_starts(innovations: Array, estimator: Estimator, heard: Mask, data: Trajectories, depth: int) -> None:
    """Take out what an unknown state at each stretch's start explains best, which a running loop has long forgotten.

    That fit takes some noise with it, so the rows that count, from `depth` on, are enlarged to make up for it.
    """
    n = estimator.outputs
    lengths = np.minimum(data.lengths, _START_ROWS)
    closed = estimator.A - (estimator.K * heard) @ estimator.C
    sizes = np.maximum(np.abs(innovations[:, :n]).mean(axis=0), 1e-300)
    effects = pulse_response(closed.T, estimator.C[:n].T, np.eye(len(closed)), lengths.max()).transpose(0, 2, 1)
    for length in np.unique(lengths).tolist():
        own = (effects[:length] / sizes[:, None]).reshape(length * n, -1)
        basis = orth(own / np.maximum(np.linalg.norm(own, axis=0), 1e-300), _DISTINCT)
        rows = data.starts[:-1][lengths == length, None] + np.arange(length)
        found = (innovations[rows, :n] / sizes).reshape(len(rows), -1)
        left = 1 - (basis[(depth + 1) * n :] ** 2).sum() / max((length - depth - 1) * n, 1)
        if left > _LEAST_LEFT:
            innovations[rows, :n] = (found - found @ basis @ basis.T).reshape(*rows.shape, n) * sizes / np.sqrt(left)


def innovations_over(estimator: Estimator, data: Trajectories, is_told: bool, depth: int = 0) -> Array:
    """Of each row's signals, given the rows before it. A running mean of the load is carried from run to run."""
    n = estimator.outputs
    inputs = estimator.input_columns
    rows = np.where(np.isnan(data.values), estimator.centre, data.values)
    if not is_told:
        rows[:, inputs.stop :] = estimator.centre[inputs.stop :]
    signals = np.delete(rows, inputs, axis=1)
    found = np.zeros((len(rows), len(estimator.C)))
    heard = np.arange(len(estimator.C)) < (len(estimator.C) if is_told else n)
    state = estimator.state_at(rows[0], rests=False)
    for first, end in zip(data.starts[:-1].tolist(), data.starts[1:].tolist(), strict=True):
        fresh = estimator.state_at(rows[first], rests=False, earlier=state)
        if (carried := np.where(estimator.loads, state - fresh, 0)).any():  # the reading stays as it is
            fresh += carried - np.linalg.lstsq(estimator.C * ~estimator.loads, estimator.C @ carried)[0]
        state = fresh
        for row in range(first, end):
            found[row] = (signals[row] - estimator.expected(state)) * heard
            state = estimator.predicted(estimator.corrected(state, found[row]), rows[row, inputs])
    if not estimator.loads.any() and np.isfinite(found).all():
        _clear_starts(found, estimator, heard, data, depth)
    return found


def as_told(data: Trajectories, estimator: Estimator, rows: Indices, horizon: int) -> Array:
    """The measured disturbances less their centre, and then such a forecast. Indexed [row, step, disturbance]."""
    measured = np.nan_to_num(data.values - estimator.centre)[:, estimator.input_columns.stop :]
    told = measured[np.minimum(rows[:, None] + np.arange(horizon + 1), len(measured) - 1)]
    for column, values in enumerate(measured.T):
        told[:, 1:, column] -= forecast_misses(values, rows + 1, horizon)
    return told


@dataclass(frozen=True, eq=False)
class Replay:
    data: Trajectories  # in straight units
    estimator: Estimator
    horizon: int
    depth: int  # rows at a stretch's start that only settle the estimator
    optimism: Array  # by output: how much larger the innovations are on rows that the fit has not seen

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.estimator, self.horizon)

    @property
    def modes(self) -> tuple[int, ...]:
        return (UNKNOWN, MEASURED, FORECAST) if self.data.disturbances else (UNKNOWN,)

    @cached_property
    def rows(self) -> Indices:
        """Those from which the next reading counts."""
        return self.data.transitions(self.depth)

    @cached_property
    def _untold(self) -> Array:
        return innovations_over(self.estimator, self.data, False, self.depth)

    @cached_property
    def _told(self) -> Array:
        return innovations_over(self.estimator, self.data, True, self.depth)

    def of_outputs(self, mode: int) -> Array:
        """Each row's innovations, indexed [row, output]."""
        found = (self._untold if mode == UNKNOWN else self._told)[:, : self.estimator.outputs]
        return np.asarray(self.optimism * found)

    def _misforecasts(self, starts: Indices, mode: int) -> Array:
        """Of the measured disturbances at steps 1 ... T, indexed [entry, window]."""
        data = self.data
        n = self.estimator.outputs
        T = self.horizon
        later = starts + 1 + np.arange(T)[:, None]
        own = self.forecast.on_measured_innovations @ self._told[later, n:].transpose(0, 2, 1).reshape(-1, len(starts))
        own = own.reshape(T, -1, len(starts))
        measured = np.nan_to_num(data.values[:, self.estimator.input_columns.stop :])
        for column, values in enumerate(measured.T):
            if mode == FORECAST:  # a loop counts on no better forecast than one from the log
                own[:, column] = forecast_misses(values, starts + 1, T).T
        return own.reshape(-1, len(starts))

    def innovations(self, starts: Indices, mode: int) -> Array:
        """Over the horizon that starts at each of those rows, indexed [entry of e, window].

        What a wrong forecast of the measured disturbances does to the outputs counts as innovations too.
        """
        later = starts + 1 + np.arange(self.horizon)[:, None]
        found = self.of_outputs(mode)[later].transpose(0, 2, 1).reshape(-1, len(starts))
        if mode == UNKNOWN:
            return found
        missed = self.forecast.on_disturbances @ self._misforecasts(starts, mode)
        return np.asarray(found + solve_triangular(self.forecast.on_innovations, missed, lower=True))

    def anchors(self, starts: Indices, rate: float) -> Array:
        """The running mean of the outputs and inputs before each of those rows, indexed [window, column]."""
        signals = self.data.values[self.rows, : self.estimator.input_columns.stop]
        mean = signals.mean(axis=0)
        means = mean + lfilter([0, rate], [1, rate - 1], signals - mean, axis=0)
        return np.asarray(means[np.searchsorted(self.rows, starts)])

    def baseline(self, recent_rows: int) -> Baseline:
        data = self.data
        n = self.estimator.outputs
        mean, spread, _ = data.moments
        by_mode = np.array([self.of_outputs(mode)[self.rows + 1] for mode in self.modes])
        noise = np.sqrt((by_mode**2).mean(axis=1))
        roughness = np.sqrt((np.diff(by_mode, axis=1) ** 2).mean(axis=1) / 2) if len(self.rows) > 1 else noise
        changes = np.abs(np.diff(data.raw.values[:, :n], axis=0))[data.raw.leads_on[:-1]]
        resolution = np.where(changes > 0, changes, np.inf).min(axis=0)
        repeats = (data.values[self.rows + 1] == data.values[self.rows])[:, :n].mean(axis=0)
        resolution = np.where(repeats < _RARE_REPEATS, resolution, np.maximum(resolution, noise[0]))
        ends = np.array([np.nanmin(data.values, axis=0), np.nanmax(data.values, axis=0)])
        # A load of half an input's logged range is ordinary, and on a quick plant it comes as a jump.
        loads = np.ptp(ends[:, self.estimator.input_columns], axis=0) / 2
        of_load = (np.abs(self.estimator.pulses(self.horizon)) * loads).max(axis=(0, 2))
        return Baseline(
            mean,
            spread,
            ends=ends,
            anchor=np.tile(mean, (recent_rows, 1)),
            noise=noise,
            roughness=roughness,
            largest=np.maximum(np.abs(by_mode).max(axis=(0, 1)), of_load),
            resolution=np.where(np.isfinite(resolution), resolution, spread[:n]),
        )
