"""Plots of a log, and of how well the model explains it."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..analysis.model_review import Review, review, step_residuals
from ..errors import InputError
from ..model.orders import thinned
from ..planning.problem import PlanningProblem
from ..spec.base import Problem
from ..spec.lowered import Lowered
from ..support.arrays import Array
from .planning import plot_forecast, plot_history
from .style import BLUE, GREEN, GREY, ORANGE, RED, grid, literal, note_left_out, shared_legend, time_axis

_MAX_POINTS = 4000
_MAX_TRACES = 24
_MAX_STATES = 6
_MAX_INPUTS = 4
_SHOWN_PREDICTIONS = 12
_BEYOND = 0.15  # of the logged range


def draw_series(axis: Any, values: Array, breaks: np.ndarray, colour: str) -> None:
    """A long series is drawn as its range in each of many short spans, so that no spike is lost."""
    if len(values) <= _MAX_POINTS:
        axis.plot(
            *(np.insert(line, breaks, np.nan) for line in (np.arange(len(values), dtype=float), values)),
            color=colour,
            linewidth=0.8,
        )
        return
    edges = np.linspace(0, len(values), _MAX_POINTS // 2, endpoint=False).astype(np.intp)
    axis.fill_between(
        edges, np.fmin.reduceat(values, edges), np.fmax.reduceat(values, edges), color=colour, linewidth=0.5
    )


def plot_data(problem: Problem) -> Figure:
    """Each column as it was read, and each state's one-step residual under the model.

    Example:
        >>> len(plots.plot_data(problem).axes)
        5
    """
    if isinstance(problem, PlanningProblem):
        return plot_history(problem)
    data = problem.lowered.trajectories
    assert data is not None
    n = problem.n
    m = problem.m
    residuals = step_residuals(problem.lowered)
    series = [
        (name, data.values[:, i], BLUE if i < n else ORANGE if i < n + m else GREEN)
        for i, name in enumerate(data.columns)
    ]
    series += [(f"residual of\n{name}", residuals[:, i], GREY) for i, name in enumerate(problem.states)]
    count = len(series)
    series = series[:_MAX_TRACES]
    figure, axes = grid(len(series), 1, 9, 0.7 + 1.25 * len(series), sharex=True)
    breaks = data.starts[1:-1]
    for axis, (name, values, colour) in zip(axes.flat, series, strict=True):
        draw_series(axis, values, breaks, colour)
        axis.set_ylabel(literal(name), rotation=0, ha="right", va="center")
        for row in breaks if len(breaks) <= 50 else ():
            axis.axvline(row - 0.5, color=RED, linewidth=0.6, alpha=0.5, label="new run, or a break in one")
    time_axis(axes[-1, 0], data.step, data.in_seconds, len(data.values), "rows, as used")
    note_left_out(figure, len(series), count)
    shared_legend(figure)
    return figure


def _draw_predictions(axis: Any, found: Review, logged: Array, state: int) -> None:
    """A stretch from the middle of the log, with predictions that do not overlap."""
    steps = found.predicted.shape[1]
    apart = np.unique(found.starts // steps, return_index=True)[1]
    shown = apart[max(len(apart) - _SHOWN_PREDICTIONS, 0) // 2 :][:_SHOWN_PREDICTIONS]
    for window in shown:
        rows = found.starts[window] + np.arange(steps + 1)
        axis.plot(rows, logged[rows], color=GREY, linewidth=1, label="logged")
        axis.plot(rows, [logged[rows[0]], *found.predicted[window, :, state]], color=BLUE, label="model")
        axis.plot(rows[0], logged[rows[0]], ".", color=BLUE)


def plot_model(problem: Problem) -> Figure:
    """For each state: predictions against the log, the response to a step of each input, and the residuals' colour.

    Beside a history, whose model is exact, it shows each disturbance's forecast.

    Example:
        >>> len(plots.plot_model(problem).axes)
        6
    """
    return plot_forecast(problem) if isinstance(problem, PlanningProblem) else _plot_fit(problem.lowered)


def _plot_fit(problem: Lowered) -> Figure:
    assert problem.trajectories is not None
    found = review(problem)
    n = min(problem.n, _MAX_STATES)
    m = min(problem.m, _MAX_INPUTS)
    figure, axes = grid(n, m + 2, 7.5 + 2.3 * m, 1.3 + 1.9 * n, width_ratios=[2.2] + [1] * (m + 1))
    for state, row in enumerate(axes):
        _draw_predictions(row[0], found, problem.trajectories.values[:, state], state)
        row[0].set_ylabel(literal(problem.states[state]))
        for u, axis in enumerate(row[1:-1]):
            nominal, low, high = found.response[:, :, state, u]
            band = f"{100 * problem.confidence:g} % of drawn plants"
            axis.fill_between(range(len(low)), low, high, color=BLUE, alpha=0.22, linewidth=0, label=band)
            axis.plot(nominal, color=BLUE)
            axis.axvline(problem.horizon, color=GREEN, linestyle=":", label="horizon")
        row[-1].bar(1 + np.arange(len(found.autocorrelation)), found.autocorrelation[:, state], color=GREY)
        for sign in (-1, 1):
            row[-1].axhline(sign * found.colour_limit, color=RED, linestyle="--", linewidth=0.8, label="white noise")
    kind = "held-out predictions" if found.held_out else "predictions"
    steps = [f"unit step of\n{literal(name)}" for name in problem.inputs[:m]]
    titles = [f"{found.predicted.shape[1]}-step {kind}", *steps, "residuals'\nautocorrelation"]
    for column, title in zip(axes.T, titles, strict=True):
        column[0].set_title(title, fontsize="medium")
        for axis in column if column[0] is not axes[0, -1] else ():
            time_axis(
                axis, problem.model.step, problem.model.in_seconds, np.ptp(axis.get_xlim()), "steps", axis is column[-1]
            )
    axes[-1, -1].set_xlabel("lag")
    note_left_out(figure, n + m, problem.n + problem.m)
    shared_legend(figure)
    return figure


def plot_curves(problem: Problem) -> Figure:
    """Each of `model.curves` over the data, with the ends of the log marked.

    A point's height is the straight value that would have made that step of the model exact.

    Args:
        problem: With at least one curve.
    """
    if not problem.curves:
        raise InputError("this problem has no curve; see model.curves")
    data = problem.lowered.trajectories
    n = problem.n
    assert data is not None
    residuals = step_residuals(problem.lowered)
    rows = thinned(np.flatnonzero(np.isfinite(residuals[:, 0])), _MAX_POINTS)
    figure, axes = grid(1, len(problem.curves), 3 + 4.5 * len(problem.curves), 4)
    for axis, curve in zip(axes.flat, problem.curves, strict=True):
        if (u := curve.column - n) < 0:
            logged = data.values[rows + 1, curve.column]
            misses = -residuals[rows, curve.column]
        else:
            taps = problem.model.B[:, u :: problem.m]
            lag = int(np.abs(taps / problem.scale[:n, None]).max(axis=0).argmax())
            logged = data.values[rows - lag - max(problem.model.delay[u], 0), curve.column]
            effect = taps[:, [lag]] / problem.scale[:n, None]
            missed = residuals[rows] / problem.scale[:n]
            (misses,) = np.linalg.lstsq(effect, missed.T)[0]
        axis.plot(logged, curve.straight(logged) + misses, ".", color=GREY, markersize=2, label="logged steps")
        axis.plot(curve.knots, curve.values, color=BLUE, label="curve")
        for end, side in zip(curve.knots[[0, -1]], (-1, 1), strict=True):
            beyond = end + side * _BEYOND * np.ptp(curve.knots) * np.arange(2)
            axis.plot(beyond, curve.straight(beyond), ":", color=BLUE, label="beyond the log: a guess")
            axis.axvline(end, color=RED, linestyle="--", linewidth=0.8, label="the log ends")
        axis.set(xlabel=literal(data.columns[curve.column]), ylabel="straight value")
    shared_legend(figure)
    return figure
