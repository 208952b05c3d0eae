"""What a loop knows of the present: the recent past, the unmeasured load, and whether the plant has changed."""

from dataclasses import dataclass

import numpy as np

from ..dynamics import Dynamics
from ..support.arrays import Array
from .blueprint import Baseline

ABSURD = 1e9  # logged standard deviations from the logged mean: such a reading is a sensor's error code
_ROUND_OFF = 1e-6  # of a state's spread: the least noise that a log is taken to have
_REST_STEPS, _REST_SURPRISE = 3, 5.0  # so early and so large a surprise shows that the plant was not at rest
# The squared surprises, in the log's units, are averaged over about 40 steps. One spike counts for six units at most.
_DRIFT_RATE, _DRIFT_CAP = 0.025, 36.0
_DRIFT_ON, _DRIFT_OFF = 2.5, 1.75  # that average is 1 +- 0.2 for as long as nothing changes
_STRANGE_LOAD = 5.0  # a load this many surprises from the log's counts as drift too


@dataclass(eq=False)
class Observer:
    plant: Dynamics
    baseline: Baseline
    rate: float
    patience: int  # after this many steps without one reading, the load is learnt from the others
    history: Array  # what the taps read, indexed [step, column]; its last input is the one that acts now
    load: Array  # the running mean of the residuals
    anchor: Array  # and of the history, which is where the load has taken in the model's error
    gaps: Array  # for how many steps each reading has been missing
    squares: Array  # the running mean of each state's squared surprise
    learnt: float = 0.0  # the share of the load that comes from this run and not from the log
    unproven_rest: int = 0
    drifting: bool = False

    @classmethod
    def start(cls, plant: Dynamics, baseline: Baseline, rate: float, patience: int, now: Array) -> "Observer":
        """With a past that stood at `now`, and the log's own load."""
        history = np.tile(now, (plant.depth + 1, 1))
        return cls(
            plant,
            baseline,
            rate,
            patience,
            history,
            baseline.load,
            baseline.anchor,
            np.zeros(plant.n),
            np.ones(plant.n),
        )

    def take_as_resting(self) -> None:
        """Take the load to be the one that holds the plant where it is, so that a start makes no bump."""
        if self.rate:
            self.load = self.history[-1, : self.plant.n] - self.plant.taps @ self.history.ravel()
            self.anchor, self.learnt, self.unproven_rest = self.history.copy(), 1.0, _REST_STEPS

    def first_measure(self, disturbances: Array) -> None:
        """The load so far holds these disturbances' effect, which the model now explains."""
        change = np.zeros_like(self.history)
        change[:, -len(disturbances) :] = disturbances - self.history[:, -len(disturbances) :]
        self.history, self.anchor = self.history + change, self.anchor + self.learnt * change
        self.load = self.load - self.learnt * self.plant.taps @ change.ravel()

    def is_missing(self, reading: Array) -> np.ndarray:
        n = self.plant.n
        return ~(np.abs(reading - self.baseline.mean[:n]) < ABSURD * self.baseline.spread[:n])

    def observe(self, reading: Array, mode: int) -> Array:
        """Move one step on, with predictions in place of missing readings. Returns the step's residual."""
        n, missing = self.plant.n, self.is_missing(reading)
        explained = self.plant.taps @ self.history.ravel()
        state = np.where(missing, explained + self.load, reading)
        residual = state - explained
        surprise = residual - self.load
        if not (missing.any() or self.gaps.any()):
            self._learn(residual, np.maximum(self.baseline.noise[mode], _ROUND_OFF * self.baseline.spread[:n]))
        elif self.gaps.max() > self.patience:
            self.load = self.load + self.rate * surprise * (self.gaps == 0)
        if self.gaps.any():  # the miss built up over the gap: left as one jump, the lags would read it as a speed
            age = np.arange(len(self.history), 0, -1)[:, None]
            self.history[:, :n] += surprise * np.maximum(1 - age / (self.gaps + 1), 0)
        self.gaps = (self.gaps + 1) * missing
        self.history = np.vstack([self.history[1:], np.concatenate([state, self.history[-1, n:]])])
        return np.asarray(residual)

    def _learn(self, residual: Array, noise: Array) -> None:
        size = np.abs((residual - self.load) / noise).max()
        if self.unproven_rest:
            self.unproven_rest -= 1
            from_log = np.abs((residual - self.baseline.load) / noise).max()
            if size > max(_REST_SURPRISE, 2 * from_log):
                self.load, self.anchor, self.learnt, self.unproven_rest = (
                    self.baseline.load,
                    self.baseline.anchor,
                    0.0,
                    0,
                )
        surprise = residual - self.load
        self.load = self.load + self.rate * surprise
        self.anchor = self.anchor + self.rate * (self.history - self.anchor)
        self.learnt += self.rate * (1 - self.learnt)
        self.squares += _DRIFT_RATE * (np.minimum((surprise / noise) ** 2, _DRIFT_CAP) - self.squares)
        strangeness = np.abs((self.load - self.baseline.load) / noise).max() / _STRANGE_LOAD
        unlike = max(float(self.squares.max()), _DRIFT_ON * float(strangeness))
        self.drifting = unlike > (_DRIFT_OFF if self.drifting else _DRIFT_ON)
