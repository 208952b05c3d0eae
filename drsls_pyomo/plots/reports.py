"""Plots for commissioning a loop."""

import numpy as np
from matplotlib.figure import Figure

from ..core.experiment import PlantTest
from .style import ORANGE, grid, literal, note_left_out, time_axis

_MOST_PANELS = 12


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
