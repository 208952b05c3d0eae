"""Plots of a history, its forecast, a sweep and a backtest."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ..planning.forecasts import Forecasts, issued, paths_of
from ..planning.problem import PlanningProblem, as_planning
from ..spec.base import Problem
from .style import BLUE, GREEN, GREY, ORANGE, RED, grid, literal, note_left_out, shared_legend

_COLOURS = (BLUE, ORANGE, GREEN, RED, GREY)
_MOST_PANELS = 8
_MOST_LIMITS = 3
_SHOWN_STEPS = 120


def plot_sweep(frame: pd.DataFrame) -> Figure:
    """The cost and each limit's risk along the first setting, and with held-out data, cost against risk.

    Args:
        frame: From `sweep`. Each combination of its other settings gets a line.
    """
    first, *others = frame.columns[: frame.columns.get_loc("status")]
    costs = [name for name in ("objective", "held_out_cost") if name in frame]
    prefix = "held_out_cvar." if "held_out_cost" in frame else "cvar_bound."
    risks = [name for name in frame if name.startswith(prefix)][:_MOST_LIMITS]
    pairs = [(first, name) for name in (*costs, *risks)] + [(name, costs[-1]) for name in risks if len(costs) > 1]
    columns = min(len(pairs), 2)
    rows = -(-len(pairs) // columns)
    figure, axes = grid(rows, columns, 1 + 4 * columns, 0.8 + 2.8 * rows)
    shown = frame if pd.api.types.is_numeric_dtype(frame[first]) else frame.astype({first: str})
    labels = [", ".join(f"{name} = {row[name]}" for name in others) for _, row in frame.iterrows()]
    for axis, (across, up) in zip(axes.flat, pairs, strict=False):
        for (label, part), colour in zip(shown.groupby(np.array(labels), sort=False), cycle(_COLOURS)):
            axis.plot(part[across], part[up], "o-", color=colour, label=literal(label) or None)
        if across in risks or up in risks:
            (axis.axvline if across in risks else axis.axhline)(0, color=RED, linestyle="--", label="limit")
        axis.set(xlabel=literal(across), ylabel=literal(up))
    for axis in axes.flat[len(pairs) :]:
        axis.remove()
    shared_legend(figure)
    return figure


def _over(axis: Any, times: pd.Index) -> pd.Index:
    """Mark the axis in those times, and return them as it takes them."""
    if not isinstance(times, pd.DatetimeIndex):
        return times
    axis.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
    axis.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return times.tz_localize(None)


def plot_columns(frame: pd.DataFrame) -> Figure:
    shown = frame.columns[:_MOST_PANELS]
    figure, axes = grid(len(shown), 1, 9, 1 + 1.5 * len(shown), sharex=True)
    for axis, name in zip(axes.flat, shown, strict=True):
        axis.plot(_over(axis, frame.index), frame[name], color=BLUE, linewidth=0.8)
        axis.set_ylabel(literal(name))
    note_left_out(figure, len(shown), len(frame.columns))
    return figure


def plot_history(problem: PlanningProblem) -> Figure:
    history = problem.history.total()
    return plot_columns(pd.DataFrame(history.table[0], history.times, history.disturbances))


def plot_forecast(problem: PlanningProblem) -> Figure:
    history = problem.history.total()
    horizon = problem.brief.horizon
    forecasts = Forecasts.of(history, horizon, problem.brief.cover) if problem.is_catalogue else problem.forecasts
    outlooks = forecasts.outlooks(
        history.end, issued(history, history.steps, horizon), np.zeros_like(problem.brief.seen_first)
    )
    bands = np.quantile(paths_of(outlooks, forecasts.past_errors(outlooks)), [0.05, 0.95], axis=0)
    names = history.disturbances[:_MOST_PANELS]
    figure, axes = grid(len(names), 1, 9, 1.2 + 2 * len(names), sharex=True)
    for d, (axis, name) in enumerate(zip(axes.flat, names, strict=True)):
        latest = slice(-max(_SHOWN_STEPS // 2, 3 * horizon), None)
        ahead = _over(axis, history.calendar.times(history.end + np.arange(horizon)))
        axis.plot(_over(axis, history.times[latest]), history.table[0, latest, d], color=GREY, label="history")
        axis.plot(ahead, outlooks[d].mean, color=BLUE, label="forecast")
        axis.fill_between(
            ahead, *bands[..., d], color=BLUE, alpha=0.22, linewidth=0, label="5 % to 95 % of past errors"
        )
        axis.set_ylabel(literal(name))
    note_left_out(figure, len(names), len(history.disturbances))
    shared_legend(figure)
    return figure


def plot_backtest(problem: Problem, frame: pd.DataFrame) -> Figure:
    """Each policy's cost as it adds up, and each column over the last steps. A catalogue's items are added up.

    Args:
        problem: It names the columns.
        frame: From `backtest`.
    """
    balances = as_planning(problem, "plot_backtest").brief.balances
    shown = balances.columns[:_MOST_PANELS]
    clock = "time" if "time" in frame else "step"
    figure, axes = grid(len(shown) + 1, 1, 9, 2.8 + 1.4 * len(shown), height_ratios=[1.6] + [1] * len(shown))
    for (policy, part), colour in zip(frame.groupby("policy", sort=False), cycle(_COLOURS)):
        totals = part.groupby(clock)[["cost", *shown]].sum()
        axes[0, 0].plot(
            _over(axes[0, 0], totals.index), totals["cost"].cumsum(), color=colour, label=f" {literal(str(policy))}"
        )
        latest = totals.tail(_SHOWN_STEPS)
        for axis, name in zip(axes[1:, 0], shown, strict=True):
            own = GREY if name in balances.disturbances else colour
            axis.step(_over(axis, latest.index), latest[name], where="post", color=own, linewidth=1)
            axis.set_ylabel(literal(name))
    axes[0, 0].set_ylabel("cost so far")
    axes[-1, 0].set_xlabel(clock)
    note_left_out(figure, len(shown), len(balances.columns))
    shared_legend(figure)
    return figure
