"""What a loop knows of the present: its estimator's state, and the recent rows. All is in straight units."""

from dataclasses import dataclass

import numpy as np

from ...core.estimator import Estimator
from ...support.arrays import Array, Indices
from .design import LoopDesign


@dataclass(eq=False)
class Gaps:
    """Where a reading was missing, the estimator went on without innovations that the plant did have.

    When the reading is back, its miss is shared among them, each by its effect on that reading. That is the Kalman
    filter's update. Each array has a row for each output.
    """

    steps: Indices  # for which it has been missing
    pulse: Array  # the effect on the state of the oldest unseen innovation
    covariance: Array  # of the state's error with the next reading's
    variance: Array  # of that reading's miss, in units of one innovation's, less 1

    @classmethod
    def none(cls, estimator: Estimator) -> "Gaps":
        n = estimator.outputs
        size = len(estimator.A)
        return cls(np.zeros(n, dtype=np.intp), np.zeros((n, size)), np.zeros((n, size)), np.zeros(n))

    def bridge(self, estimator: Estimator, innovations: Array, missing: np.ndarray, longest: int) -> Array:
        """What the readings that are back add to the state. It leaves each one's own innovation in `innovations`."""
        added = np.zeros(len(estimator.A))
        for output in np.flatnonzero(missing | (self.steps > 0)).tolist():
            if not missing[output]:
                innovations[output] /= 1 + self.variance[output]
                added += self.covariance[output] * innovations[output]
                self.steps[output] = self.covariance[output] = self.variance[output] = 0
                continue
            if self.steps[output] < longest:
                earlier = estimator.A @ self.pulse[output] if self.steps[output] else estimator.K[:, output]
                effect = estimator.C[output] @ earlier
                self.pulse[output] = earlier
                self.covariance[output] += effect * earlier
                self.variance[output] += effect * effect
            self.steps[output] += 1
        return added


@dataclass(eq=False)
class Estimate:
    ahead: Array  # the estimator's next state, but for this step's inputs
    history: Array  # the recent rows. The last holds the present outputs, and the inputs that act now
    anchor: Array  # their running mean. The estimate of the load includes the model's error at that point
    gaps: Gaps
    learnt: float = 0.0  # the share of that estimate that comes from this run and not from the log
    unproven_rest: int = 0  # steps in which the plant may still show that it was not at rest
    assumed_steps: int = 0  # for which the history still holds a past that was never seen

    @classmethod
    def start(
        cls, design: LoopDesign, row: Array, rests: bool, earlier: Array | None = None, past: Array | None = None
    ) -> "Estimate":
        """At a row of outputs, inputs and measured disturbances.

        If the plant `rests`, the load is the one that holds it there, so that a start makes no bump. `earlier` is a
        state from before the start, and `past` has the inputs of the steps before it, the oldest first.
        """
        estimator = design.estimator
        inputs = design.input_columns
        rests = rests and design.adapt > 0
        resting = row.copy()
        pushed = np.zeros(len(estimator.A))
        if past is not None:
            for later in past[1:] - past[0]:
                pushed = estimator.A @ pushed + estimator.B @ later
            resting[inputs] = past[0]
            resting[: design.n] -= estimator.C[: design.n] @ pushed
        ahead = estimator.A @ (estimator.state_at(resting, rests, earlier) + pushed)
        history = np.tile(row, (len(design.baseline.anchor), 1))
        anchor = history.copy() if rests else design.baseline.anchor
        unproven = design.settings.rest_steps * rests
        return cls(ahead, history, anchor, Gaps.none(estimator), float(rests), unproven, len(history) - 1)

    @property
    def now(self) -> Array:
        return np.asarray(self.history[-1])

    def predicted(self, design: LoopDesign) -> Array:
        """The state at this step, before its readings."""
        return design.estimator.predicted(self.ahead, self.now[design.input_columns])

    def first_measure(self, design: LoopDesign, measured: Array) -> None:
        """The load so far holds the effect of these measured disturbances, which the model now explains."""
        estimator = design.estimator
        columns = slice(-len(measured), None)
        change = measured - self.now[columns]
        at_rest = estimator.placed + self.learnt * (estimator.settled - estimator.placed)
        self.ahead = self.ahead + estimator.A @ (at_rest[:, :-1][:, columns] @ change)
        self.history[:, columns] += change
        self.anchor = self.anchor + self.learnt * np.pad(change, (len(self.now) - len(change), 0))

    def observe(self, design: LoopDesign, state: Array, signals: Array) -> Array:
        """Move one step on from that predicted state, with NaN for a missing signal. Returns the innovations."""
        estimator = design.estimator
        n = design.n
        missing = np.isnan(signals)
        if self.unproven_rest and not missing[:n].any():
            state = self._doubt_rest(design, state, signals[:n])
        innovations = np.where(missing, 0.0, signals - estimator.expected(state))
        if missing[:n].any() or self.gaps.steps.any():
            state = state + self.gaps.bridge(estimator, innovations, missing[:n], 2 * design.horizon)
        innovations[n:] -= ~missing[n:] * (estimator.overlap @ innovations[:n])  # or the same news would count twice
        seen = np.where(missing, estimator.expected(state), signals)
        self.ahead = estimator.corrected(state, innovations)
        self.anchor = self.anchor + design.adapt * (self.history - self.anchor)
        self.learnt += design.adapt * (1 - self.learnt)
        self.history[:-1] = self.history[1:]
        self.history[-1, :n] = seen[:n]
        self.history[-1, design.input_columns.stop :] = seen[n:]
        self.assumed_steps = max(self.assumed_steps - 1, 0)
        return innovations

    def _doubt_rest(self, design: LoopDesign, state: Array, reading: Array) -> Array:
        """A plant that is on the move is better explained by the log's own load."""
        estimator = design.estimator
        noise = design.baseline.least_noise[-1]
        self.unproven_rest -= 1
        as_logged = np.where(estimator.loads, estimator.placed[:, -1], state)
        from_rest, from_log = (
            np.abs((reading - estimator.expected(one)[: design.n]) / noise).max() for one in (state, as_logged)
        )
        if not from_rest > max(design.settings.rest_noises, 2 * from_log):
            return state
        self.anchor = design.baseline.anchor
        self.learnt = 0.0
        self.unproven_rest = 0
        return as_logged
