"""All that a learning loop keeps, in a form that is saved with it. Rows of NaN stand between stretches."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array
from .settings import LEAST_LESSON, MOST_LESSONS, RENEWAL_STEPS


@dataclass(eq=False)
class Memory:
    recipe: str  # the arguments of `make_problem`, as JSON
    log: Array  # the latest rows of the problem's own
    lessons: Array  # the loop's rows from when something other than its own feedback moved the input
    asked: Array  # what it was asked for when that last happened
    job_rows: Array  # what the present job works on
    job: str = ""  # "model", "margins", or nothing
    to_beat: float = 0.0  # as a share of the prediction error of the model in use
    due: int = 0  # steps until its result counts
    lively: int = 0  # steps that still belong to the present lesson
    unkept: int = 0  # of the record's latest rows, those that have yet to join the lessons
    idle: int = 0  # steps since the last lesson ended
    unreviewed: int = 0  # rows of the lessons
    patience: int = LEAST_LESSON  # so many of those call for a review
    steady: int = 0  # steps over which the innovations have been alike
    until_renewal: int = RENEWAL_STEPS
    was_troubled: bool = False
    changes: int = 0  # of the model, so far

    @classmethod
    def start(cls, recipe: str, log: Array, lessons: Array) -> "Memory":
        return cls(recipe, log, lessons, asked=np.zeros(0), job_rows=log[:0])

    def keep(self, rows: Array) -> None:
        self.lessons = np.vstack([self.lessons, rows])[-MOST_LESSONS:]
        self.unreviewed += int(np.isfinite(rows[:, 0]).sum())
