"""Plots for commissioning a loop."""

import numpy as np
from matplotlib.figure import Figure

from ..analysis.loop_validation import LoopValidation
from ..control.runtime.design import LoopDesign
from ..core.experiment import PlantTest
from ..core.model import Model
from ..data.trajectories import Trajectories
from ..spec.lowered import Lowered
from ..support.arrays import Array, Mask
from .logged import draw_series
from .style import BLUE, GREEN, GREY, ORANGE, RED, grid, literal, note_left_out, shared_legend, time_axis

_MOST_PANELS = 12
_MOST_IN_GRID = 6
_LEAST_SHARE = 0.15  # of an output's largest response, that each of its panels spans either way


def plot_test(test: PlantTest, in_seconds: bool) -> Figure:
    shown = list(test.added.items())[:_MOST_PANELS]
    figure, axes = grid(len(shown), 1, 9, 0.9 + 1.2 * len(shown), sharex=True)
    for axis, (name, values) in zip(axes.flat, shown, strict=True):
        switches = np.flatnonzero(np.diff(values, prepend=np.nan))
        axis.step(test.times[switches] / test.step, values[switches], where="post", color=ORANGE, linewidth=1)
        axis.set_ylabel(literal(f"added to\n{name}"), rotation=0, ha="right", va="center")
    time_axis(axes[-1, 0], test.step, in_seconds, len(test.times), "")
    note_left_out(figure, len(shown), len(test.added))
    return figure


def plot_responses(response: Array, of: Model | LoopDesign, input_spread: Array) -> Figure:
    """`response` is indexed [the model's, low or high; step; output; input]. A slight effect is drawn small."""
    largest = np.nan_to_num(np.abs(response[0]).max(axis=0) * input_spread).max(axis=1, keepdims=True) / input_spread
    if isinstance(of, Model):
        outputs = of.outputs
        step = of.step
        in_seconds = of.in_seconds
    else:
        outputs = of.states
        step = None
        in_seconds = False
    n = min(len(outputs), _MOST_IN_GRID)
    m = min(len(of.inputs), _MOST_IN_GRID)
    figure, axes = grid(n, m, min(2.5 + 2.5 * m, 9), 1 + 1.7 * n if n > 1 else 3, sharex=True)
    for (i, u), axis in np.ndenumerate(axes):
        nominal, low, high = response[:, :, i, u]
        axis.fill_between(range(len(low)), low, high, color=BLUE, alpha=0.22, linewidth=0)
        axis.plot(nominal, color=BLUE)
        axis.axhline(0, color=GREY, linewidth=0.6)
        axis.update_datalim([(0, sign * _LEAST_SHARE * largest[i, u]) for sign in (-1, 1)])
        axis.autoscale_view()
        axes[i, 0].set_ylabel(literal(outputs[i]))
        axes[0, u].set_title(literal(of.inputs[u]), fontsize="medium")
    for axis in axes[-1]:
        time_axis(axis, step, in_seconds, response.shape[1], "steps")
    note_left_out(figure, n + m, len(outputs) + len(of.inputs))
    return figure


def plot_beside_pi(problem: Lowered, found: LoopValidation) -> Figure:
    assert found.loop is not None
    names = (problem.states + problem.inputs)[:_MOST_PANELS]
    n = problem.n
    figure, axes = grid(len(names), 1, 9, 1.1 + 1.35 * len(names), sharex=True)
    for place, (axis, name) in enumerate(zip(axes.flat, names, strict=True)):
        for one, colour, label in ((found.pi, GREY, "PI from the same model"), (found.loop, BLUE, "the loop")):
            if one:
                axis.plot([*one.outputs.T, *one.inputs.T][place], color=colour, linewidth=1, label=label)
        if place < n and name in found.loop.error:
            axis.plot(found.set_points[:, place], ":", color=GREEN, drawstyle="steps-post", label="set point")
        for level in found.levels[:, place][np.isfinite(found.levels[:, place])]:
            axis.axhline(level, color=RED, linestyle="--", linewidth=1, label="limit")
        axis.set_ylabel(literal(name))
    time_axis(axes[-1, 0], problem.model.step, problem.model.in_seconds, len(found.set_points), "steps")
    note_left_out(figure, len(names), n + problem.m)
    shared_legend(figure)
    return figure


def plot_record(data: Trajectories, tracked: Mask) -> Figure:
    names = data.columns[:_MOST_PANELS]
    n = len(data.states)
    figure, axes = grid(len(names), 1, 9, 0.8 + 1.25 * len(names), sharex=True)
    for place, (axis, name) in enumerate(zip(axes.flat, names, strict=True)):
        draw_series(axis, data.values[:, place], data.starts[1:-1], BLUE if place < n else ORANGE)
        if place < n and tracked[place] and data.set_points is not None:
            draw_series(axis, data.set_points[:, place], data.starts[1:-1], GREEN)
        axis.set_ylabel(literal(name))
    time_axis(axes[-1, 0], data.step, data.in_seconds, len(data.values), "steps")
    note_left_out(figure, len(names), len(data.columns))
    return figure
