"""The last word on every input: inside the range, the rate and the hard limits, and within the input rules.

Where they conflict, the user's own rows, the rate, the dwell and the least move give way.
"""

from dataclasses import dataclass

import numpy as np

from ...core.actuators import Actuators, levels_between
from ...core.task import HARD, Rows
from ...core.terms import Signals
from ...solvers.factory import open_step_solver
from ...solvers.matrix import Answer
from ...support.arrays import Array, Indices
from .branching import Box, Choices
from .design import LoopDesign
from .settings import LP_TOLERANCE


@dataclass(frozen=True, eq=False)
class Admissible:
    """What this step's input has to keep to."""

    actuators: Actuators
    offsets: Array  # of the task's rows
    before: Array  # the input that acted
    commanded: Array  # the one that was handed out
    waits: Indices  # the steps for which that has still to be held


def hard_rows(
    rows: Rows, signals: Signals, input_spread: Array, scripted: Array | None = None
) -> tuple[Indices, Array, Array]:
    """This step's; the slopes on its input of those and the user's own; and the most that one spread adds to each."""
    now = np.flatnonzero((rows.roles == HARD) & (rows.stages == 0))
    slopes = rows.slopes[now, signals.first_input : signals.first_input + signals.m]
    slopes = slopes if scripted is None else np.vstack([slopes, scripted[:, :-1]])
    return now, slopes, np.abs(slopes * input_spread).max(axis=1)


class InputFilter:
    def __init__(self, design: LoopDesign) -> None:
        self._design = design
        self._rules = design.input_rules
        self._is_stepped = design.input_rules.stepped.any()
        scripted = design.nearest.scripted if design.nearest else None
        self._rows, self._slopes, self._sizes = hard_rows(design.rows, design.signals, design.input_spread, scripted)
        self._scripted_offsets = np.zeros(0) if scripted is None else scripted[:, -1]
        self._unscripted = np.full(len(self._scripted_offsets), -np.inf)
        self._has_gaps = bool(design.input_rules.stated)
        self._mean = design.baseline.mean[design.input_columns]
        self._solver = open_step_solver(design.nearest.matrices) if design.nearest else None

    def box(self, admissible: Admissible) -> Box:
        """After an input outside the range, the range wins over the rate."""
        limits = admissible.actuators
        before = admissible.before
        lower = np.minimum(np.maximum(before - limits.rate, limits.lower), limits.upper)
        upper = np.maximum(np.minimum(before + limits.rate, limits.upper), limits.lower)
        for u, levels in enumerate(self._rules.levels if self._is_stepped else ()):
            if len(levels := levels_between(levels, limits.lower[u], limits.upper[u])):
                inside = levels_between(levels, lower[u], upper[u])
                if admissible.waits[u] and admissible.commanded[u] in levels:
                    inside = admissible.commanded[u : u + 1]
                elif not len(inside):
                    inside = levels[[np.abs(levels - before[u]).argmin()]]
                lower[u], upper[u] = inside[[0, -1]]
        return lower, upper

    def choices(self, admissible: Admissible) -> Choices:
        return Choices(
            self._rules, admissible.commanded, admissible.actuators.lower, LP_TOLERANCE * self._design.input_spread
        )

    def _inside(self, u: Array, box: Box, admissible: Admissible) -> Array:
        u = np.minimum(np.maximum(u, box[0]), box[1])
        return self.choices(admissible).rounded(u, box) if self._has_gaps else u

    def _keeps(self, u: Array, constants: Array) -> bool:
        tolerance = self._design.settings.hard_tolerance
        return bool((self._slopes @ u + constants <= tolerance * (self._sizes + np.abs(constants))).all())

    def admit(
        self, wanted: Array, admissible: Admissible, box: Box | None = None, weights: Array | float = 1.0
    ) -> Array:
        """The nearest input that is allowed. An input with a small weight is the first to give way."""
        box = box or self.box(admissible)
        u = self._inside(wanted, box, admissible)
        if not len(self._slopes):
            return u
        offsets = admissible.offsets[self._rows]
        stated = offsets + self._design.rows.on_before[self._rows] @ admissible.before
        for scripted in (self._scripted_offsets, self._unscripted)[: 1 + bool(len(self._unscripted))]:
            if self._keeps(u, constants := np.append(stated, scripted)):
                return u
            if (found := self._nearest(u, box, admissible, constants, weights)) is not None:
                return found
        found = self.feasible(admissible.actuators, offsets, admissible.before)
        return u if found is None else found

    def feasible(self, actuators: Actuators, offsets: Array, near: Array) -> Array | None:
        """An input that keeps the range, the levels and the hard limits other than rates, if there is one."""
        is_rate = self._design.rows.on_before[self._rows].any(axis=1)
        free = Admissible(actuators, offsets, near, np.full(len(near), np.nan), np.zeros(len(near), dtype=np.intp))
        constants = np.append(np.where(is_rate, -np.inf, offsets), self._unscripted)
        return self._nearest(near, (actuators.lower, actuators.upper), free, constants, 1.0)

    def _nearest(
        self, wanted: Array, box: Box, admissible: Admissible, constants: Array, weights: Array | float
    ) -> Array | None:
        lp = self._design.nearest
        solver = self._solver
        mean = self._mean
        spread = self._design.input_spread
        assert lp is not None
        assert solver is not None
        fixed = np.concatenate([(wanted - mean) / spread, (constants + self._slopes @ mean) / self._sizes])
        columns = np.concatenate([lp.fixed, lp.inputs])
        free = np.isinf(fixed)
        solver.forget()
        solver.set_costs(lp.distances.ravel(), np.full(lp.distances.shape, weights).ravel())

        def solve(box: Box) -> Answer:
            lower, upper = ((end - mean) / spread for end in box)
            return solver.solve(columns, np.append(fixed, lower), np.append(np.where(free, np.inf, fixed), upper))

        answer = self.choices(admissible).best(
            box, solve, lambda x: mean + spread * x[lp.inputs], self._design.settings.most_branches
        )
        if answer.x is None:
            return None
        u = self._inside(mean + spread * answer.x[lp.inputs], box, admissible)
        return u if self._keeps(u, constants) else None
