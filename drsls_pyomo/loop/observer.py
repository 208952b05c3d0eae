"""What a loop knows of the present: the recent past, and its estimate of the unmeasured disturbance."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array
from .design import LoopDesign
from .settings import REST_NOISES, REST_STEPS


@dataclass(eq=False)
class Observer:
    history: Array  # what the taps read, indexed [step, column]; its last input is the one that acts now
    disturbance: Array  # the estimate: a running mean of the residuals
    anchor: Array  # the same mean of the history. The estimate includes the model's error at that point
    gaps: Array  # for how many steps each reading has been missing
    learnt: float = 0.0  # the share of the estimate that comes from this run and not from the log
    unproven_rest: int = 0  # steps in which the plant may still show that it was not at rest
    assumed_steps: int = 0  # for which the history still holds a past that was never seen

    @classmethod
    def start(cls, design: LoopDesign, now: Array) -> "Observer":
        """With a past that stood at `now`, and the log's own mean residual."""
        baseline, depth = design.baseline, design.plant.depth
        history = np.tile(now, (depth + 1, 1))
        return cls(history, baseline.residual, baseline.anchor, np.zeros(design.n), assumed_steps=depth)

    def explained(self, design: LoopDesign) -> Array:
        """The next reading by the model alone."""
        return design.plant.predict(self.history.ravel())

    def take_as_resting(self, design: LoopDesign) -> None:
        """Take the disturbance to be the one that holds the plant where it is, so that a start makes no bump."""
        if design.adapt:
            self.disturbance = self.history[-1, : design.n] - self.explained(design)
            self.anchor, self.learnt, self.unproven_rest = self.history.copy(), 1.0, REST_STEPS

    def first_measure(self, design: LoopDesign, measured: Array) -> None:
        """The estimate so far holds the effect of these measured disturbances, which the model now explains."""
        change = np.zeros_like(self.history)
        change[:, -len(measured) :] = measured - self.history[:, -len(measured) :]
        self.history, self.anchor = self.history + change, self.anchor + self.learnt * change
        self.disturbance = self.disturbance - self.learnt * design.plant.predict(change.ravel())

    def unlearn(self, output: int, state: float, disturbance: float) -> None:
        """Go back to an earlier estimate for that output, whose readings since have proved false."""
        self.disturbance = self.disturbance.copy()  # a plan or the baseline may share it
        self.disturbance[output], self.history[:, output] = disturbance, state

    def observe(self, design: LoopDesign, reading: Array, rate: float, mode: int) -> Array:
        """Move one step on, with predictions in place of missing readings. Returns the step's residual."""
        n, missing, explained = design.n, np.isnan(reading), self.explained(design)
        state = np.where(missing, explained + self.disturbance, reading)
        residual = state - explained
        if not (missing.any() or self.gaps.any()):
            self._learn(design, residual, rate, mode)
        else:
            innovation = residual - self.disturbance
            if self.gaps.max() > design.horizon:  # one sensor is lost for long, so the others have to do
                self.disturbance = self.disturbance + rate * innovation * (self.gaps == 0)
            # The miss built up over the gap. Left as one jump, the lags would read it as a speed.
            age = np.arange(len(self.history), 0, -1)[:, None]
            self.history[:, :n] += innovation * np.maximum(1 - age / (self.gaps + 1), 0)
            self.gaps = (self.gaps + 1) * missing
        self.history[:-1] = self.history[1:]
        self.history[-1, :n] = state
        self.assumed_steps = max(self.assumed_steps - 1, 0)
        return np.asarray(residual)

    def _learn(self, design: LoopDesign, residual: Array, rate: float, mode: int) -> None:
        if self.unproven_rest:
            self.unproven_rest -= 1
            baseline = design.baseline
            from_rest, from_log = (
                np.abs((residual - mean) / baseline.least_noise[mode]).max()
                for mean in (self.disturbance, baseline.residual)
            )
            if from_rest > max(REST_NOISES, 2 * from_log):
                self.disturbance, self.anchor = baseline.residual, baseline.anchor
                self.learnt, self.unproven_rest = 0.0, 0
        self.disturbance = self.disturbance + rate * (residual - self.disturbance)
        self.anchor = self.anchor + rate * (self.history - self.anchor)
        self.learnt += rate * (1 - self.learnt)
