"""What the figures have in common."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..support.durations import unit_for
from ..support.files import PathLike, replacing

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#8C8C8C"


def grid(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    """A figure in inches, and its axes as a 2-d array."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25, linewidth=0.6)
        axis.set_axisbelow(True)
    return figure, axes


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def note_left_out(figure: Figure, shown: int, count: int) -> None:
    """Laying out panels takes time that grows faster than their number, so each figure has a cap."""
    if shown < count:
        figure.suptitle(f"{figure.get_suptitle()} (the first {shown} of {count} columns)".strip(), fontsize="medium")


def shared_legend(figure: Figure) -> None:
    """Matplotlib hides a label that begins with an underscore, so a user's own is given with a space before it."""
    entries = {
        label: handle for axis in figure.axes for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(),
            [label.lstrip(" ") for label in entries],
            loc="outside lower center",
            ncols=min(len(entries), 4),
            frameon=False,
        )


def save_figure(figure: Figure, path: PathLike) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=150)


def time_axis(
    axis: Any, step: float | None, in_seconds: bool, steps: float, otherwise: str, is_named: bool = True
) -> None:
    """Mark an axis that counts steps in time, where the log has a clock. `steps` is how many it spans."""
    name, length = unit_for(steps * step / 2) if step and in_seconds else ("", 1.0)
    if step:
        ticks = np.array(MaxNLocator(5).tick_values(*np.multiply(axis.get_xlim(), step / length)))
        limits = axis.get_xlim()
        axis.set_xticks(ticks * length / step, [f"{tick:g}" for tick in ticks])
        axis.set_xlim(limits)
    if is_named:
        axis.set_xlabel(otherwise if not step else f"time ({name})" if name else "time")
