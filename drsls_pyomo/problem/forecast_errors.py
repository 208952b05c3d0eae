"""From a history of the disturbances to the data of a problem: past forecast errors are the samples.

The outputs and the inputs were never logged. They stand in the data as zeros, which is the run on which a model's
error has no effect, so every bound holds as it is written.
"""

import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.forecast import Forecaster
from ..core.history import History
from ..core.model import Model
from ..errors import InputError
from ..identification.forecasting import calendar_periods, fit_forecaster
from ..logs.trajectories import Trajectories
from ..support.arrays import Array, Indices

_MOST_MISSING = 0.15  # of the steps. With more, as where weekends are left out, the gaps are taken to be no steps
_WORKING_WEEK = 5.0
_SHORTEST_MONTH, _MEAN_MONTH, _LONGEST_MONTH = (days * 86400 for days in (28, 365.25 / 12, 31))
_LEAST_SPREAD = 0.1  # of a flow's mean, so that a steady one still has a sensible unit


def ticks_of(data: Trajectories) -> tuple[Indices, bool]:
    """The step at which each row stands, and whether gaps in time count as steps."""
    apart = np.ones(len(data.values) - 1)
    if data.times is not None and data.step:
        apart = np.round(np.diff(data.times) / data.step)
    elif data.origins and data.thinning == 1:
        is_gap = ~data.leads_on[:-1] & (np.diff(data.origins.label) == 0)
        apart = np.where(is_gap, np.diff(data.origins.lines), 1)
    apart = np.maximum(apart, 1)
    if (apart - 1).sum() > _MOST_MISSING * len(data.values):
        return np.arange(len(data.values)), False
    return np.append(0, np.cumsum(apart)).astype(np.intp), True


def on_steps(values: Array, ticks: Indices) -> Array:
    """With NaN at each step that has no row."""
    found = np.full((ticks[-1] + 1, values.shape[1]), np.nan)
    found[ticks] = values
    return found


def _surprises(forecasters: tuple[Forecaster, ...], values: Array, first: int) -> Array:
    """Of each row, where the first one stands at that time."""
    rows = np.arange(len(values))
    return np.column_stack([one.errors(own, rows, 1, first) for one, own in zip(forecasters, values.T, strict=True)])


def _rough_sizes(model: Model, values: Array, x0: Array, horizon: int) -> tuple[Array, Array]:
    """A mean and a spread for every column. A flow is as large as the others in its equation."""
    n, m, taps = model.n, model.m, model.whole.by_lag
    mean, links = values.mean(axis=0), np.abs(taps).sum(axis=0)
    spread = np.append(np.zeros(n + m), np.hypot(values.std(axis=0), _LEAST_SPREAD * mean))
    for _ in range(n + m):
        moves = (links * spread).max(axis=1)  # of each output, in a step
        with np.errstate(all="ignore"):
            matching = np.where(links * moves[:, None] > 0, moves[:, None] / links, np.inf).min(axis=0)
        spread = np.where(spread > 0, spread, np.append(moves, np.nan_to_num(matching[n:], posinf=0)))
    spread = np.where(spread > 0, spread, spread.max() or 1)
    spread[:n] *= np.sqrt(horizon)
    A, B, F = np.split(taps.sum(axis=0), [n, n + m], axis=1)
    flows = np.linalg.lstsq(B, x0 - A @ x0 - F @ mean)[0]
    return np.concatenate([x0, flows, mean]), spread


def _notes(data: Trajectories, history: History, has_gaps: bool, counts_gaps: bool) -> Iterator[str]:
    if has_gaps:
        yield "the history has gaps. " + (
            "Its seasons keep to the clock through them"
            if counts_gaps
            else "They are so many that its rows are taken as consecutive steps"
        )
    is_given = np.isfinite(history.misses).any(axis=0)
    for name in np.array(data.disturbances)[is_given & ~history.follows_user].tolist():
        yield (
            f"the forecast of {name!r} does not reach {len(history.outlook)} steps past the history, so `solve` makes "
            "its own. Add rows that hold only the forecast. A loop takes yours at each step, as `disturbances`"
        )


def _with_history(data: Trajectories, model: Model, history: History, notes: tuple[str, ...]) -> Trajectories:
    """One stretch, with a last row that only ends it."""
    values = np.pad(data.values, ((0, 1), (model.n + model.m, 0)))
    values[-1, model.n + model.m :] = np.nan
    forecasts = None if data.forecasts is None else np.pad(data.forecasts, ((0, 1), (0, 0)), mode="edge")
    return Trajectories(
        values,
        np.array([0, len(values)]),
        np.zeros(1, dtype=np.intp),
        model.outputs,
        model.inputs,
        data.disturbances,
        notes=(*data.notes, *notes),
        step=data.step,
        in_seconds=data.in_seconds,
        forecasts=forecasts,
        keys=json.loads(model.log_keys),
        history=history,
    )


def _misses(data: Trajectories) -> Array:
    return np.asarray(data.values - (np.nan if data.forecasts is None else data.forecasts))


def with_forecasts(data: Trajectories, model: Model, x0: Array, horizon: int) -> Trajectories:
    """From data that hold the model's disturbances alone."""
    if len(data.values) < max(horizon, model.lags):
        raise InputError(
            f"the history is too short: horizon = {horizon} needs as many rows, and it has {len(data.values)}"
        )
    (ticks, counts_gaps), misses = ticks_of(data), _misses(data)
    values, is_given = on_steps(data.values, ticks), np.asarray(np.isfinite(misses).any(axis=0))
    known = calendar_periods(data.step if data.in_seconds else None) if counts_gaps else []
    forecasters = tuple(
        fit_forecaster(own, horizon, known=[*known, _WORKING_WEEK], with_memory=not given)
        for own, given in zip(values.T, is_given, strict=True)
    )
    # A fit's errors are smaller on its own rows than on those to come. The bound covers the mean's share of that.
    unknowns = np.array([one.unknowns - 1 for one in forecasters])
    optimism = np.sqrt((len(ticks) + unknowns) / (len(ticks) - unknowns))
    outlook = np.zeros((0, len(forecasters))) if data.outlook is None else data.outlook[:horizon]
    history = History(
        model.whole.by_lag[: model.lags, :, model.n + model.m :],
        np.zeros(model.n) if model.constant is None else model.constant,
        forecasters,
        optimism * _surprises(forecasters, values, -len(values))[ticks],
        misses,
        np.pad(outlook, ((0, horizon - len(outlook)), (0, 0)), constant_values=np.nan),
        data.values[len(data.values) - model.lags + 1 :],
        *_rough_sizes(model, data.values, x0, horizon),
        end=float(data.times[-1]) if data.times is not None and counts_gaps else None,
    )
    has_gaps = ticks[-1] >= len(ticks) or not counts_gaps
    return _with_history(data, model, history, tuple(_notes(data, history, has_gaps, counts_gaps)))


def steps_after(own: Trajectories, other: Trajectories) -> int:
    """The time of another history's first row: 0 if it follows a problem's own, as one with no clock is taken to."""
    assert own.history is not None
    if own.history.end is None or other.times is None or not own.step or own.in_seconds != other.in_seconds:
        is_own = own.read is not None and np.array_equal(other.values[: len(own.read.values)], own.read.values)
        return -int(ticks_of(own.read)[0][-1] + 1) if own.read and is_own else 0
    is_monthly = own.in_seconds and _SHORTEST_MONTH <= own.step <= _LONGEST_MONTH
    return round((other.times[0] - own.history.end) / (_MEAN_MONTH if is_monthly else own.step)) - 1


def tested_on(own: Trajectories, model: Model, other: Trajectories) -> Trajectories:
    """A problem's data, with the errors that its forecasts have on another history in place of their own."""
    assert own.history is not None
    ticks, misses = ticks_of(other)[0], _misses(other)
    if (own.history.follows_user & np.isnan(misses).any(axis=0)).any():
        raise InputError("the held-out history needs the columns of data.forecasts too")
    surprises = _surprises(own.history.forecasters, on_steps(other.values, ticks), steps_after(own, other))[ticks]
    return _with_history(other, model, replace(own.history, surprises=surprises, misses=misses), ())
