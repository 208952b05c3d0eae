"""The feedback alone, on a simulated plant: no monitors, no back-offs and no input rules."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ...core.actuators import Actuators, InputRules
from ...core.estimator import Estimator
from ...support.arrays import Array
from .design import LoopDesign
from .estimate import Estimate
from .input_filter import Admissible
from .planner import Request, StepPlanner

_FAR = 1e3  # spreads: a limit there binds nothing, and an output there has run away
_LARGEST_MOVE = 1.5  # spreads of an input, which its logged range holds


@dataclass(frozen=True, eq=False)
class Course:
    """A row for each step, in straight units about the operating point."""

    set_points: Array
    loads: Array  # added to the inputs
    innovations: Array  # which bring back the logged disturbances
    told: Array | None = None  # the measured ones' present row and its preview. Without it, they stay at the centre

    @classmethod
    def of_steps(cls, design: LoopDesign, steps: int, load_from: int) -> "Course":
        """A set point that the inputs can reach, a spread away, and later a load that undoes half of their work."""
        n = design.n
        m = design.m
        spread = design.baseline.spread
        effect = design.estimator.pulses(design.horizon).sum(axis=0)
        move = _LARGEST_MOVE * design.input_spread * np.resize([1.0, -0.6, 0.3], m)
        watched = design.tracked if design.tracked.any() else np.ones(n, dtype=bool)
        move /= max(np.abs(effect @ move / spread[:n])[watched].max(), 1.0)
        loads = np.outer(np.arange(steps) >= load_from, -move / 2)
        return cls(np.tile(effect @ move, (steps, 1)), loads, np.zeros((steps, n)))


@dataclass(frozen=True, eq=False)
class TrialRun:
    errors: Array  # of the outputs from their set points
    inputs: Array
    size: float  # of the course's set point, in spreads

    def _relative(self, design: LoopDesign) -> Array:
        """The errors and the inputs, over the size of their task."""
        on_outputs = self.errors / design.baseline.spread[: design.n]
        on_inputs = self.inputs / design.input_spread
        return np.hstack([on_outputs / self.size, on_inputs / max(np.abs(on_inputs.mean(axis=0)).max(), self.size)])

    def swing(self, design: LoopDesign, part: slice) -> float:
        """The widest swing in that part of the run, beyond its drift."""
        signals = self._relative(design)[part]
        return float((np.ptp(signals, axis=0) - np.abs(signals[-1] - signals[0])).max())

    def ringing(self, design: LoopDesign, part: slice) -> Array:
        """How far each output and input goes to and fro in all, in that part of the run."""
        signals = self._relative(design)[part]
        return np.asarray(np.abs(np.diff(signals, axis=0)).sum(axis=0) - np.abs(signals[-1] - signals[0]))


class FeedbackTrial:
    def __init__(self, design: LoopDesign, plant: Estimator) -> None:
        """The plant is an estimator's own, driven by the inputs and by innovations."""
        self.design = replace(design, input_rules=InputRules.none(design.m))
        self._planner = StepPlanner(self.design)
        self._plant = plant
        rows = design.rows
        sizes = np.abs(rows.slopes) @ design.baseline.spread[design.signals.channels]
        # With no set point, its limits are what the loop holds the plant by.
        self._offsets = rows.offsets - _FAR * sizes * (~rows.in_cost & design.tracked.any())

    def run(self, course: Course, gain: Array | float = 1.0, late: int = 0, is_bounded: bool = True) -> TrialRun | None:
        """With the plant's gains multiplied, by input, and its dead time longer. None if it runs away."""
        design = self.design
        plant = self._plant
        n = self.design.n
        curves = self.design.curves
        centre = design.estimator.centre
        inputs = design.input_columns
        spread = design.baseline.spread[:n]
        limits = design.actuators if is_bounded else replace(Actuators.unlimited(design.m), rate=design.actuators.rate)
        estimate = replace(Estimate.start(design, centre.copy(), rests=True), unproven_rest=0)
        state = np.zeros(len(plant.A))
        pipe = deque([np.zeros(design.m)] * late)
        u: Array | None = curves.user(centre[inputs], n)
        errors = np.zeros_like(course.set_points)
        moves = np.zeros_like(course.loads)
        self._planner.lp.solver.forget()
        told = np.zeros((len(errors), 1, len(design.disturbances))) if course.told is None else course.told
        for k, (set_point, measured) in enumerate(zip(course.set_points, centre[inputs.stop :] + told, strict=True)):
            innovations = np.append(course.innovations[k], told[k, 0] - plant.C[n:] @ state)
            outputs = plant.C[:n] @ state + course.innovations[k]
            estimate.observe(design, estimate.predicted(design), np.append(centre[:n] + outputs, measured[0]))
            reference = curves.user(np.append(centre[:n] + set_point, centre[inputs]))[design.signals.channels]
            assert u is not None
            admissible = Admissible(limits, self._offsets, u, u, np.zeros(design.m, dtype=np.intp))
            u = self._planner.first_input(Request(estimate, admissible, reference, design.rows.prices, measured[1:]))
            if u is None or not (np.abs(outputs) < _FAR * spread).all():
                return None
            estimate.now[inputs] = curves.straight(u, n)
            errors[k] = outputs - set_point
            moves[k] = estimate.now[inputs] - centre[inputs]
            pipe.append(moves[k] + course.loads[k])
            state = plant.A @ state + plant.B @ (gain * pipe.popleft()) + plant.K @ innovations
        return TrialRun(errors, moves, float(np.abs(course.set_points / spread).max()) or 1.0)
