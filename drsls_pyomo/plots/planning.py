"""Plots of a sweep and of a backtest."""

from itertools import cycle

import pandas as pd
from matplotlib.figure import Figure

from ..problem.definition import Problem
from .style import BLUE, GREEN, GREY, ORANGE, RED, grid, literal, note_left_out, shared_legend

_COLOURS = (BLUE, ORANGE, GREEN, RED, GREY)
_MOST_PANELS, _MOST_LIMITS, _SHOWN_STEPS = 8, 3, 120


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
        for (label, part), colour in zip(shown.groupby(labels, sort=False), cycle(_COLOURS)):
            axis.plot(part[across], part[up], "o-", color=colour, label=literal(label) or None)
        if across in risks or up in risks:
            (axis.axvline if across in risks else axis.axhline)(0, color=RED, linestyle="--", label="limit")
        axis.set(xlabel=literal(across), ylabel=literal(up))
    for axis in axes.flat[len(pairs) :]:
        axis.remove()
    shared_legend(figure)
    return figure


def plot_backtest(problem: Problem, frame: pd.DataFrame) -> Figure:
    """Each policy's cost as it adds up, and each column over the last steps.

    Args:
        problem: It names the columns.
        frame: From `backtest`.
    """
    names = problem.states + problem.inputs + problem.model.disturbances
    shown = names[:_MOST_PANELS]
    figure, axes = grid(len(shown) + 1, 1, 9, 2.8 + 1.4 * len(shown), height_ratios=[1.6] + [1] * len(shown))
    for (policy, part), colour in zip(frame.groupby("policy", sort=False), cycle(_COLOURS)):
        axes[0, 0].plot(part["step"], part["cost"].cumsum(), color=colour, label=literal(str(policy)))
        for axis, name in zip(axes[1:, 0], shown, strict=True):
            own = GREY if name in problem.model.disturbances else colour
            axis.step(*part[["step", name]].tail(_SHOWN_STEPS).to_numpy().T, where="post", color=own, linewidth=1)
            axis.set_ylabel(literal(name))
    axes[0, 0].set_ylabel("cost so far")
    axes[-1, 0].set_xlabel("step")
    note_left_out(figure, len(shown), len(names))
    shared_legend(figure)
    return figure
