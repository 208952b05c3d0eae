"""Plots of runs: fans with their limits, validation against the certificate, and the logged data."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..analysis.loop_validation import PHASES, LoopValidation
from ..bound_table import BOUNDS
from ..controller import Controller
from ..data.trajectories import Samples
from ..sls.bounds.policy import controller_response
from ..spec.base import Problem
from ..spec.lowered import Lowered
from ..support.arrays import Array, unstack
from .style import BLUE, GREEN, GREY, ORANGE, RED, grid, literal, note_left_out, shared_legend

if TYPE_CHECKING:
    from ..analysis.validation import Validation

_MAX_PANELS = 8
_MAX_FANS = 18


def _levels(problem: Lowered, rows: Array, offsets: Array, sign: int) -> Array:
    """For each entry of y, the tightest value set by a row that reads that entry alone with this sign."""
    levels = np.full(rows.shape[1], np.nan)
    for row, offset in zip(rows, offsets, strict=True):
        if len(entries := np.flatnonzero(row)) == 1 and sign * row[entries[0]] > 0:
            levels[entries[0]] = sign * np.fmin(sign * levels[entries[0]], -sign * offset / row[entries[0]])
    return levels


def _by_column(problem: Lowered, y: Array) -> list[Array]:
    states, inputs = unstack(np.atleast_2d(y), problem.n, problem.m)
    return [*states.transpose(2, 0, 1), *inputs.transpose(2, 0, 1)]


def _fan(axis: Any, values: Array, colour: str, label: str, held: bool) -> None:
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
    if held:  # an input lasts until the next step
        low, median, high = (np.append(line, line[-1]) for line in (low, median, high))
    steps = np.arange(len(median))
    axis.fill_between(steps, low, high, color=colour, alpha=0.22, linewidth=0, step="post" if held else None)
    axis.plot(steps, median, color=colour, label=label, drawstyle="steps-post" if held else "default")


def plot_trajectories(problem: Problem, runs: Controller | Samples) -> Figure:
    """Fans of each column, with the logged runs, limits and references.

    A controller gives its predicted runs.

    Example:
        >>> len(plots.plot_trajectories(problem, problem.samples).axes)
        3
    """
    return _plot_fans(problem.lowered, runs)


def _plot_fans(problem: Lowered, runs: Controller | Samples) -> Figure:
    predicted = isinstance(runs, Controller)
    if isinstance(runs, Controller):
        straight = problem.straight()
        y = straight.in_user_units(controller_response(straight, runs).predicted * problem.signal_scale)
    else:
        y = runs.y
    names = (problem.states + problem.inputs)[:_MAX_FANS]
    columns = len(names) if len(names) <= 3 else 2 if len(names) == 4 else 3
    rows = math.ceil(len(names) / columns)
    figure, axes = grid(rows, columns, 1 + 3.2 * columns, 0.9 + 2.5 * rows)
    slopes = np.vstack([np.zeros((0, y.shape[1])), *(risk.c for risk in problem.constraints)])
    offsets = np.concatenate([np.zeros(0), *(risk.d for risk in problem.constraints)])
    lines = [(_by_column(problem, _levels(problem, slopes, offsets, sign)), RED, "--", "limit") for sign in (1, -1)]
    lines.append((_by_column(problem, _levels(problem, problem.cost.W, -problem.cost.r, 1)), GREEN, ":", "reference"))
    logged = _by_column(problem, problem.samples.y)
    closed = _by_column(problem, y)
    for i, (axis, name) in enumerate(zip(axes.flat, names, strict=False)):
        held = i >= problem.n
        if problem.trajectories:
            _fan(axis, logged[i], GREY, "logged", held)
        _fan(axis, closed[i], BLUE, "predicted" if predicted else "closed loop", held)
        for levels, colour, style, label in lines:
            if np.isfinite(level := levels[i][0]).any():
                level = np.append(level, level[-1]) if held else level
                axis.plot(level, style, color=colour, label=label, drawstyle="steps-post" if held else "default")
        axis.set(xlabel="step k", ylabel=literal(name))
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axis in axes.flat[len(names) :]:
        axis.remove()
    figure.suptitle("Median, and 5 % to 95 % of runs", fontsize="medium")
    note_left_out(figure, len(names), problem.n + problem.m)
    shared_legend(figure)
    return figure


def plot_validation(validation: "Validation") -> Figure:
    """The cost and the CVaRs that came out, beside their bounds.

    Of many constraints, the tightest are shown.

    Example:
        >>> controller = drsls.solve(problem, gammas=[0.2]).controller
        >>> len(plots.plot_validation(validate(problem, controller, runs=100)).axes)
        2
    """
    estimates = [validation.cost, *sorted(validation.constraints, key=lambda risk: -risk.value)[: _MAX_PANELS - 1]]
    columns = min(len(estimates), 2)
    rows = math.ceil(len(estimates) / columns)
    figure, axes = grid(rows, columns, 2.2 + 3.6 * columns, 0.4 + 2.3 * rows, sharey=True)
    kind = validation.certificate.bound
    for axis, estimate in zip(axes.flat, estimates, strict=False):
        marks = [("logged runs", estimate.logged, GREY), ("worst plant found", estimate.worst_plant, ORANGE)]
        marks += [("sharp bound", estimate.sharp_bound, GREEN)]
        marks += [] if kind == "sharp" else [(BOUNDS[kind].title, estimate.bound, GREEN)]
        marks = [mark for mark in marks if mark[1] is not None]
        spread = np.nan_to_num([[estimate.value - estimate.low], [estimate.high - estimate.value]], posinf=0)
        axis.errorbar(estimate.value, 0, xerr=spread, fmt="o", color=BLUE, capsize=4)
        for height, (_, value, colour) in enumerate(marks, start=1):
            axis.plot(value, height, "D", color=colour)
        axis.set_yticks(
            range(len(marks) + 1), [f"closed loop ({100 * validation.confidence:g} % CI)", *(mark[0] for mark in marks)]
        )
        axis.set(
            ylim=(len(marks) + 0.5, -0.5),
            xlabel="mean cost" if estimate is validation.cost else f"CVaR of {literal(estimate.name)}",
        )
        axis.margins(x=0.1)
        if estimate is not validation.cost:
            axis.axvline(0, color=RED, linestyle="--", label="limit")
    for axis in axes.flat[len(estimates) :]:
        axis.remove()
    shared_legend(figure)
    return figure


def plot_loop(problem: Problem, validation: LoopValidation) -> Figure:
    """Fans of each column through a loop's validation, with its set points and limits.

    Args:
        problem: It names the columns.
        validation: From `analysis.validate_loop`.
    """
    names = (problem.states + problem.inputs)[:_MAX_FANS]
    n = problem.n
    figure, axes = grid(len(names), 1, 9, 1.1 + 1.6 * len(names), sharex=True)
    series = [*validation.outputs.transpose(2, 0, 1), *validation.inputs.transpose(2, 0, 1)]
    followed = validation.loop.error if validation.loop else {}
    phase = len(validation.set_points) // len(PHASES)
    for i, (axis, name) in enumerate(zip(axes.flat, names, strict=True)):
        _fan(axis, series[i], BLUE, "median, and 5 % to 95 % of runs", i >= n)
        if name in followed:
            axis.plot(validation.set_points[:, i], ":", color=GREEN, drawstyle="steps-post", label="set point")
        for level in validation.levels[:, i][np.isfinite(validation.levels[:, i])]:
            axis.axhline(level, color=RED, linestyle="--", linewidth=1, label="limit")
        axis.set_ylabel(literal(name))
        axis.set_xticks(phase * np.arange(len(PHASES) + 1))
    if validation.loop:
        phases = axes[0, 0].secondary_xaxis("top")
        phases.set_xticks(phase * (np.arange(len(PHASES)) + 0.5), PHASES)
        phases.tick_params(length=0)
    axes[-1, 0].set_xlabel("step")
    note_left_out(figure, len(names), n + problem.m)
    shared_legend(figure)
    return figure
