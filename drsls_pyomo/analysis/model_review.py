"""What `drsls inspect` shows of a model: its predictions, its step response and its residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.orders import colour_limit
from ..model.predictions import Predictions, residuals_over
from ..sls.bounds.drawn_plants import draw_changes
from ..spec.lowered import Lowered
from ..support.arrays import Array, Indices

_PLANTS = 200
_RESPONSE_HORIZONS = 3  # enough to see whether one horizon spans the response
_CORRELATION_LAGS = 20
_WIDEST = 20  # times the model's response, or the ratio of the logged spreads


@dataclass(frozen=True, eq=False)
class Review:
    held_out: bool  # whether the errors are enlarged to what they are where a fit has not seen the log
    starts: Indices  # the row that each prediction starts from
    predicted: Array  # [window, step from 1, state]
    errors: Array  # each state's root mean square error
    no_change_errors: Array  # the same for the guess that nothing changes
    response: Array  # to a unit step: [the model's, low or high; step; state; input]
    autocorrelation: Array  # of the residuals: [lag from 1, state]
    colour_limit: float

    def to_dict(self, horizon: int) -> dict[str, Any]:
        nominal, low, high = self.response[:, horizon]
        return {
            "prediction": {
                "held_out": self.held_out,
                "steps": self.predicted.shape[1],
                "error": self.errors,
                "no_change_error": self.no_change_errors,
            },
            "step_response": {"steps": horizon, "value": nominal, "low": low, "high": high},
            "residuals": {"autocorrelation": self.autocorrelation[0], "limit": self.colour_limit},
        }


def _step_response(problem: Lowered) -> Array:
    model = problem.model
    steps = _RESPONSE_HORIZONS * problem.horizon
    changes = draw_changes(problem, _PLANTS, np.random.default_rng(0))
    taps = model.taps + np.concatenate([0 * changes[:1], changes])
    run = model.roll(np.zeros(1), np.zeros((steps, problem.n, problem.m)), lambda k, _: np.eye(problem.m), taps)
    states = run[:, :, : problem.n]
    tail = (1 - problem.confidence) / 2
    ends = np.quantile(states[1:], [tail, 1 - tail], axis=0)
    # An end that unstable plants set, far beyond the model's own response, is no figure to go by.
    usual = np.maximum(np.abs(states[0]), np.divide.outer(*problem.samples.spreads()))
    return np.concatenate(
        [states[:1], np.where((np.abs(ends) < _WIDEST * usual) & (not problem.unexcited), ends, np.nan)]
    )


def step_residuals(problem: Lowered) -> Array:
    """Each row's one-step residual, or NaN where the model cannot take that step: [row, state]."""
    if problem.trajectories is None:
        raise InputError("this problem does not carry its logged data")
    data = problem.straight().trajectories
    assert data is not None
    return np.asarray(residuals_over(problem.model.whole, data) - (problem.fit.offset if problem.fit else 0))


def review(problem: Lowered) -> Review:
    residuals = step_residuals(problem)
    curves = problem.curves
    straight = problem.straight()
    assert straight.trajectories is not None
    steps = int(np.isfinite(residuals[:, 0]).sum())
    centred = np.nan_to_num(residuals - np.nanmean(residuals, axis=0))
    products = [(centred[lag:] * centred[:-lag]).sum(axis=0) for lag in range(1, _CORRELATION_LAGS + 1)]
    with np.errstate(all="ignore"):  # an unstable model's response may overflow
        found = Predictions.of(problem.model, straight.trajectories, problem.horizon)
        found = Predictions(found.starts, *map(curves.user, (found.predicted, found.logged, found.present)))
        correlation = np.array(products) / np.maximum((centred**2).sum(axis=0), 1e-300)
        response = _step_response(straight)
    errors = found.errors(found.predicted), found.errors(found.present)
    return Review(
        bool(problem.estimate), found.starts, found.predicted, *errors, response, correlation, colour_limit(steps)
    )
