"""Branch and bound on this step's inputs, for those that can take only some levels."""

from collections.abc import Callable

import numpy as np

from ..core.actuators import InputRules
from ..solvers.matrix import Answer
from ..support.arrays import Array
from .settings import LP_TOLERANCE, MOST_BRANCHES

Box = tuple[Array, Array]  # the least and the most of each input


def levels_between(levels: Array, lower: float, upper: float) -> Array:
    return levels[(lower <= levels) & (levels <= upper)]


def nearest_levels(rules: InputRules, u: Array, box: Box) -> Array:
    """Among those in the box, where it holds any."""
    found = u.copy()
    for column, levels in enumerate(rules.levels):
        if len(levels):
            inside = levels_between(levels, box[0][column], box[1][column])
            found[column] = inside[np.abs(inside - u[column]).argmin()] if len(inside) else u[column]
    return found


def _branches(rules: InputRules, u: Array, box: Box) -> list[Box]:
    """Smaller boxes that hold every choice of levels, the likeliest last. None where `u` settles the matter."""
    for column, levels in enumerate(rules.levels):
        if not len(levels) or box[0][column] == box[1][column]:
            continue
        inside = levels_between(levels, box[0][column], box[1][column])
        on_level = np.abs(inside - u[column]) <= LP_TOLERANCE * (levels[-1] - levels[0])
        if on_level.any() and rules.dwell[column] == 1:  # a longer dwell binds the plan only once the box is closed
            continue
        parts = [inside[(inside < u[column]) & ~on_level], inside[(inside > u[column]) & ~on_level], inside[on_level]]
        parts = sorted(filter(len, parts), key=lambda part: -np.abs(part - u[column]).min())
        own = np.arange(len(u)) == column
        return [(np.where(own, part[0], box[0]), np.where(own, part[-1], box[1])) for part in parts]
    return []


def best_on_levels(
    rules: InputRules, box: Box, solve: Callable[[Box], Answer], inputs: Callable[[Array], Array]
) -> Answer:
    """`solve` answers the LP with this step's inputs in a box, and `inputs` reads them off its x."""
    best, open_boxes = Answer(None, reason="no choice of levels was found"), [box]
    for _ in range(MOST_BRANCHES):
        if not open_boxes:
            break
        answer = solve(box := open_boxes.pop())
        if answer.x is None:
            best = answer if best.x is None else best
        elif answer.objective < best.objective:
            open_boxes += (branches := _branches(rules, inputs(answer.x), box))
            best = best if branches else answer
    return best
