"""How much room a plan leaves for the forecast's errors, chosen by running the loop on its equations.

A priced output is planned at a quantile of its scatter under the loop's affine feedback. A capacity or an empty
warehouse can block that feedback, and the real scatter is then wider.
"""

from dataclasses import replace

import numpy as np

from ...core.estimator import Estimator
from ...core.task import SIDED, Task
from ...problem.definition import Problem
from .designed import Tuning, designed
from .trials import Trial, running_cost, try_out

_WIDTHS = (1.2, 1.45, 1.75)  # tried in turn, for as long as that pays
_WORTH_IT = 0.005  # of the cost
_STEPS, _LEAST_STEPS = 700, 200  # of a trial. With fewer, chance would choose
_SMALL_PLAN = 600  # outputs x inputs x horizon^2. Past this, a trial is shortened in proportion


def with_allowance(problem: Problem, task: Task, tuning: Tuning, estimator: Estimator) -> Tuning:
    steps = int(_STEPS / max(problem.n * problem.m * problem.horizon**2 / _SMALL_PLAN, 1))
    can_be_blocked = bool(task.actuators) or any(limit.is_hard for limit in task.limits)
    if not (problem.history and can_be_blocked and SIDED in task.rows.keys) or steps < _LEAST_STEPS:
        return tuning
    aims = np.tile(task.reference[problem.n : 2 * problem.n], (steps, 1))
    noise = problem.history.drawn(steps, np.random.default_rng(0))
    trial = Trial(problem.model, problem.x0, problem.resting_input, noise, aims, np.zeros((steps, problem.m)))

    def cost(tried: Tuning) -> float:
        design = designed(problem, task, tried, estimator).design
        return running_cost(problem, trial, try_out(design, task.reference, trial))

    least = cost(tuning)
    for width in _WIDTHS:
        if not (found := cost(wider := replace(tuning, scatter_width=width))) < least - _WORTH_IT * abs(least):
            break
        tuning, least = wider, found
    return tuning
