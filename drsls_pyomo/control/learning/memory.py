"""All that a learning loop keeps, in a form that is saved with it. Rows of NaN stand between stretches."""

from dataclasses import dataclass

import numpy as np

from ...core.state_space import StateSpace
from ...support.arrays import Array
from ..runtime.design import LoopDesign

LEAST_SEGMENT = 30  # new rows that call for a re-identification
MOST_INFORMATIVE, MOST_LOGGED = 3000, 5000  # rows that are kept: more would hardly change a fit
RENEWAL_STEPS = 500  # between two renewals of the back-offs, unless the innovations drift


@dataclass(frozen=True, eq=False)
class Version:
    """A design, with the plant that it was made for."""

    design: LoopDesign
    plant: StateSpace


@dataclass(eq=False)
class Memory:
    """Its arrays are replaced and never changed, so a shallow copy is a whole one."""

    specification: str  # the arguments of `make_problem`, as JSON
    log: Array  # the latest rows of the problem's own
    informative: Array  # the loop's rows from when something other than its own feedback moved the input
    plant: StateSpace  # that the design in use was made for
    asked: Array  # what it was asked for when that last changed
    job_rows: Array  # what the present job works on
    job: str = ""  # "model", "margins", or nothing
    to_beat: float = 0.0  # as a share of the prediction error of the model in use
    due: int = 0  # steps until its result counts
    excited: int = 0  # steps that still belong to the present informative segment
    unkept: int = 0  # of the record's latest rows, those that have yet to join the informative ones
    idle: int = 0  # steps since the last segment ended
    unreviewed: int = 0  # of the informative rows
    interval: int = LEAST_SEGMENT  # so many of those call for a re-identification
    steady: int = 0  # steps over which the innovations have been alike, and no monitor has had a doubt
    until_renewal: int = RENEWAL_STEPS
    was_troubled: bool = False
    changes: int = 0  # of the model, so far
    fallbacks: tuple[Version, ...] = ()  # the first design, and the last good one if that is another
    probation: int = 0  # steps for which the design in use has still to prove itself
    age: int = 0  # steps since it was taken up
    unrenewed: LoopDesign | None = None  # the design in use as it was before any back-offs were learnt

    @classmethod
    def start(cls, specification: str, log: Array, informative: Array, plant: StateSpace) -> "Memory":
        """A short log leaves wide back-offs, so the first renewal comes as soon as the loop has as many rows."""
        first = min(len(log), RENEWAL_STEPS)
        return cls(specification, log, informative, plant, asked=np.zeros(0), job_rows=log[:0], until_renewal=first)

    def keep(self, rows: Array) -> None:
        self.informative = np.vstack([self.informative, rows])[-MOST_INFORMATIVE:]
        self.unreviewed += int(np.isfinite(rows[:, 0]).sum())
