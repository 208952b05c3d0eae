"""Fit monotone curves around a linear model. docs/theory/models.md has the method.

The unknowns are the logarithms of each curve's slopes. For any of them, least squares gives the linear model inside.
They are judged by predictions over several steps in the user's units: any other measure rewards a curve that
flattens the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # loads scipy.optimize on first use, which a straight plant never comes to

from ..core.curves import STEEPEST, Curve, Curves
from ..core.uncertainty import CurveFit
from ..data.trajectories import Trajectories
from ..support.arrays import Array, Mask
from .orders import thinned
from .regressors import Regressors

_SEGMENTS = 10  # enough for a titration curve's two bends
_BY_DATA = 0.5
_STEPS = 10  # of a prediction: long enough that the gain, and not the last reading, decides it
_MOST_ROWS, _MOST_WINDOWS = 1500, 400  # of a longer log, evenly spread
_BEND, _TILT = 0.25, 2.0  # how much a log-slope's change, and that slope itself, are expected to vary between segments
_ROUNDS, _SETTLED, _HALVINGS = 25, 0.003, 5  # of Gauss-Newton: its steps, the gain that ends them, and their cuts
_NUDGE = 1e-5  # for derivatives
_BLOCKS = 8  # of the log, left out in turn
_EXACT = 1e-6  # in spreads: an error below this is round-off
_RIDGE = 1e-9  # so that a column which repeats another does no harm
LEAST_STEPS, LEAST_VALUES = 100, 3  # with fewer, ten slopes would fit the noise, or have nothing to fit
MOST_COLUMNS = 12  # the search grows as their cube
# Shares of the held-out error. On a plant that no such curve describes, one that halved it has made control worse.
STRONG = 0.4
_HELPS = 0.8
_PROMISING = 0.9


def straightened(data: Trajectories, curves: Curves) -> Trajectories:
    return replace(data, values=curves.straight(data.values)) if curves else data


def _knots(values: Array, least: float, most: float) -> Array:
    """Half way between evenly spread ones and quantiles: close where the log is dense, and nowhere far apart."""
    shares = np.linspace(0, 1, _SEGMENTS + 1)
    quantiles = np.concatenate([[least], np.nanquantile(values, shares[1:-1]), [most]])
    return np.asarray(_BY_DATA * quantiles + (1 - _BY_DATA) * (least + shares * (most - least)))


class _CurvedPredictor:
    """The log, cut once into the rows that the linear model is fitted on and the windows that it predicts."""

    def __init__(self, regressors: Regressors) -> None:
        data = regressors.data
        depth = regressors.depth
        self.regressors = regressors
        steps = min(_STEPS, int(data.lengths.max()) - 1 - depth)
        rows = thinned(data.transitions(depth), _MOST_ROWS)
        every_start = data.window_starts(steps, 1, depth)[0]
        self.starts = thinned(every_start, _MOST_WINDOWS)
        self.independent = min(len(every_start) / steps, _MOST_WINDOWS)
        covered = self.starts + np.arange(steps)[:, None]
        back = regressors.reads[0]
        places = [rows[:, None] - back, rows + 1, covered[..., None] - back, covered + 1]
        needed = np.unique(np.concatenate([place.ravel() for place in places]))
        self._read, self._next, self._window_read, self._window_next = (np.searchsorted(needed, at) for at in places)
        self.values = data.values[needed]
        (self.mean, self.spread, _) = data.moments
        edges = [part[0] for part in np.array_split(rows, _BLOCKS)[1:] if len(part)]
        self.row_blocks, self.window_blocks = (
            np.searchsorted(edges, at, "right") for at in (rows, self.starts + steps // 2)
        )
        ends = np.nanmin(data.values, axis=0), np.nanmax(data.values, axis=0)
        self._knots = [_knots(*parts) for parts in zip(self.values.T, *ends, strict=True)]

    def curves(self, columns: Sequence[int], slopes: Array) -> Curves:
        """Each is scaled to leave its column's mean and spread about as they are."""
        found = []
        for column, own in zip(columns, slopes.reshape(-1, _SEGMENTS), strict=True):
            knots = self._knots[column]
            values = np.append(0, (np.exp(np.clip(own, -STEEPEST, STEEPEST)) * np.diff(knots)).cumsum())
            logged = np.interp(self.values[np.isfinite(self.values[:, column]), column], knots, values)
            values = self.mean[column] + self.spread[column] * (values - logged.mean()) / logged.std()
            found.append(Curve(column, knots, values, np.ones(len(knots))))
        return Curves(tuple(found))

    def _linear_part(self, curves: Curves, fitted: Mask | slice) -> tuple[Array, Array, Array]:
        """The straight log, the coefficients, and their residuals. A row counts by its error in the user's units."""
        n = self.regressors.n
        straight = curves.straight(self.values)
        z = (straight - self.mean) / self.spread
        read = np.pad(z[self._read[fitted], self.regressors.reads[1]], ((0, 0), (0, 1)), constant_values=1)
        targets = z[self._next[fitted], :n]
        weights = curves.slopes_at(straight[self._next[fitted], :n]) ** 2
        ridge = _RIDGE * len(read) * np.eye(read.shape[1])
        weighed = read.T * weights.T[:, None]
        coefficients = np.linalg.solve(weighed @ read + ridge, weighed @ targets.T[..., None])[..., 0].T
        return z, coefficients, targets - read @ coefficients

    def errors(self, curves: Curves, fitted: Mask | slice = slice(None)) -> Array:
        """In the user's spreads, indexed [window, step and state]."""
        n = self.regressors.n
        (z, coefficients, _) = self._linear_part(curves, fitted)
        logged = z[self._window_next, :n]
        residuals = logged - z[self._window_read, self.regressors.reads[1]] @ coefficients[:-1] - coefficients[-1]
        missed = self.regressors.dynamics(coefficients.T).unforced(residuals.swapaxes(1, 2)).swapaxes(1, 2)
        predicted = curves.user(self.mean[:n] + self.spread[:n] * (logged - missed))
        errors = (predicted - self.values[self._window_next, :n]) / self.spread[:n]
        return np.asarray(np.nan_to_num(errors, nan=1e6).clip(-1e6, 1e6).swapaxes(0, 1).reshape(len(self.starts), -1))

    def with_noise(self, curves: Curves) -> Curves:
        """A sensor's noise is larger in straight units wherever its curve is steep, and the plant's own is not."""
        residuals = self._linear_part(curves, slice(None))[2]
        found = []
        for curve in curves:
            if curve.column < self.regressors.n:
                squares = residuals[:, curve.column] ** 2 + _EXACT**2
                steepness = curve.slope_at(curve.straight(self.values[self._next, curve.column])) ** -2
                own, sensed = scipy.optimize.nnls(
                    np.column_stack([np.ones(len(squares)), steepness]), squares / squares.mean()
                )[0]
                curve = replace(curve, noise=np.sqrt(np.maximum(own + sensed / curve.slopes**2, 1)))
            found.append(curve)
        return Curves(tuple(found))


@dataclass(frozen=True, eq=False)
class _Slopes:
    columns: tuple[int, ...]
    slopes: Array
    shifts: Array  # of those, with each block of the log left out
    error: float  # on the blocks left out


def _size(errors: Array) -> float:
    return max(float(np.sqrt((errors**2).mean())), _EXACT)


def _held_out(predictor: _CurvedPredictor, by_block: list[Curves]) -> float:
    parts = (
        predictor.errors(curves, predictor.row_blocks != block)[predictor.window_blocks == block]
        for block, curves in enumerate(by_block)
    )
    return _size(np.vstack(list(parts)))


def _fit(predictor: _CurvedPredictor, columns: tuple[int, ...], slopes: Array, must: bool) -> _Slopes | None:
    """The most probable slopes, with an error of unknown size. None if the first step shows that they will not help."""
    bends = np.diff(np.eye(_SEGMENTS), 2, axis=0) / _BEND
    prior = np.kron(np.eye(len(columns)), bends.T @ bends + np.eye(_SEGMENTS) / _TILT**2) / predictor.independent

    def errors_at(slopes: Array) -> Array:
        return predictor.errors(predictor.curves(columns, slopes))

    def loss(slopes: Array, errors: Array) -> float:
        return float(np.log(_size(errors)) + slopes @ prior @ slopes / 2)

    def newton_step(kept: Mask | slice) -> Array:
        rates = derivatives[:, kept].reshape(len(slopes), -1)
        left = errors[kept].ravel()
        weight = 1 / (errors.size * _size(errors) ** 2)
        return np.asarray(-np.linalg.solve(weight * rates @ rates.T + prior, weight * rates @ left + prior @ slopes))

    errors = errors_at(slopes)
    gain = np.inf
    for round_ in range(_ROUNDS + 1):
        derivatives = np.array([errors_at(slopes + nudge) - errors for nudge in _NUDGE * np.eye(len(slopes))]) / _NUDGE
        if gain < _SETTLED or round_ == _ROUNDS:
            break
        step = newton_step(slice(None))
        gain = 0.0
        if not (round_ or must) and _size(errors + np.tensordot(step, derivatives, 1)) > _PROMISING * _size(errors):
            return None
        for tried in slopes + step / 2.0 ** np.arange(_HALVINGS)[:, None]:
            if (better := loss(slopes, errors) - loss(tried, new_errors := errors_at(tried))) > 0:
                slopes = tried
                errors = new_errors
                gain = better
                break
    shifts = np.array([newton_step(predictor.window_blocks != block) for block in range(_BLOCKS)])
    shifts -= newton_step(slice(None))
    error = _held_out(predictor, [predictor.curves(columns, slopes + shift) for shift in shifts])
    return _Slopes(columns, slopes, shifts, error)


def fit_curves(regressors: Regressors, columns: Sequence[int], must: bool) -> CurveFit | None:
    """On all those columns if it `must`, and otherwise on those that the held-out error strongly calls for."""
    predictor = _CurvedPredictor(regressors)
    best = None
    straight = error = _held_out(predictor, [Curves()] * _BLOCKS)
    if must:
        best = _fit(predictor, tuple(columns), np.zeros(_SEGMENTS * len(columns)), True)
    while columns and not must:
        taken, start = (best.columns, best.slopes) if best else ((), np.zeros(0))
        tried = [_fit(predictor, (*taken, column), np.pad(start, (0, _SEGMENTS)), False) for column in columns]
        found = sorted(filter(None, tried), key=lambda fit: fit.error)
        if not found or found[0].error > _HELPS * error:
            break
        best = found[0]
        error = found[0].error
        columns = [fit.columns[-1] for fit in found[1:]]
    if not best or not (must or best.error < STRONG * straight):
        return None
    return CurveFit(
        predictor.with_noise(predictor.curves(best.columns, best.slopes)), best.shifts, best.error / straight
    )
