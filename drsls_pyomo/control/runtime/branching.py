"""Branch and bound on this step's inputs, where what they can take has gaps: levels, a least move, exclusions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.actuators import InputRules, levels_between
from ...solvers.matrix import Answer
from ...support.arrays import Array
from .settings import LP_TOLERANCE

Box = tuple[Array, Array]  # the least and the most of each input


def _with(box: Box, column: int, lower: float, upper: float) -> Box:
    own = np.arange(len(box[0])) == column
    return np.where(own, lower, box[0]), np.where(own, upper, box[1])


@dataclass(frozen=True, eq=False)
class Choices:
    """The gaps in what this step's inputs can take."""

    rules: InputRules
    commanded: Array  # the last input that was handed out, from which a move counts
    off: Array  # each input's lower end
    near: Array  # an input within this of a value is at that value

    def _on_levels(self, u: Array, box: Box, column: int) -> list[Box] | None:
        levels = self.rules.levels[column]
        if not len(levels) or box[0][column] == box[1][column]:
            return None
        inside = levels_between(levels, box[0][column], box[1][column])
        on_level = np.abs(inside - u[column]) <= LP_TOLERANCE * (levels[-1] - levels[0])
        if on_level.any() and self.rules.dwell[column] == 1:  # a longer dwell binds a plan only once the box is closed
            return None
        parts = [inside[(inside < u[column]) & ~on_level], inside[(inside > u[column]) & ~on_level], inside[on_level]]
        parts = sorted(filter(len, parts), key=lambda part: -np.abs(part - u[column]).min())
        return [_with(box, column, part[0], part[-1]) for part in parts] or None

    def _by_least_move(self, u: Array, box: Box, column: int) -> list[Box] | None:
        least = self.rules.least_move[column]
        last = self.commanded[column]
        (lower, upper) = (end[column] for end in box)
        if not lower <= last <= upper or lower == upper or not abs(u[column] - last) < least:
            return None
        choices = last - least, last + least, last
        return [_with(box, column, value, value) for value in choices if lower <= value <= upper]

    def _apart(self, u: Array, box: Box, group: np.ndarray) -> list[Box] | None:
        """Either the first input that is on goes off, or the second does. The rate gives way only if it has to."""
        on = group[(u > self.off + self.near)[group]][:2]
        if len(on) < 2:
            return None
        able = [column for column in on if box[0][column] <= self.off[column]] or [on[(u - self.off)[on].argmin()]]
        return [_with(box, column, self.off[column], self.off[column]) for column in able]

    def branches(self, u: Array, box: Box) -> list[Box]:
        """Smaller boxes that hold every choice, the likeliest last. None where `u` settles the matter."""
        for column in range(len(u)):
            if parts := self._on_levels(u, box, column) or self._by_least_move(u, box, column):
                return parts
        return next(filter(None, (self._apart(u, box, group) for group in self.rules.exclusive)), [])

    def rounded(self, u: Array, box: Box) -> Array:
        """An input in the box, moved into the nearest branch for as long as there are any."""
        while parts := self.branches(u, box):
            box = min(parts, key=lambda part: (np.abs(np.clip(u, *part) - u) / self.near).sum())
            u = np.clip(u, *box)
        u = u.copy()
        for column, levels in enumerate(self.rules.levels):
            if len(inside := levels_between(levels, box[0][column], box[1][column])):
                u[column] = inside[np.abs(inside - u[column]).argmin()]
        for group in self.rules.exclusive:
            u[group] = np.where((u <= self.off + self.near)[group], self.off[group], u[group])
        return u

    def best(self, box: Box, solve: Callable[[Box], Answer], inputs: Callable[[Array], Array], most: int) -> Answer:
        """`solve` answers the LP with this step's inputs in a box, and `inputs` reads them off its x."""
        best = Answer(None, reason="no choice of levels was found")
        open_boxes = [box]
        for _ in range(most):
            if not open_boxes:
                break
            answer = solve(box := open_boxes.pop())
            if answer.x is None:
                best = answer if best.x is None else best
            elif answer.objective < best.objective:
                open_boxes += (branches := self.branches(np.clip(inputs(answer.x), *box), box))
                best = best if branches else answer
        return best
