"""A fixed feedback that stands for the loop's planning again: it tells how far the plant will stray from a plan.

It is the least-squares answer to one innovation, repeated for each later one. Any causal feedback gives a valid bound.
"""

import numpy as np

from ...core.estimator import Forecast
from ...core.state_space import toeplitz
from ...core.task import TERM, Task
from ...spec.feedback import Feedback
from ...support.arrays import Array

_LEAST_WEIGHT = (
    0.05  # of an output that the cost leaves out, as a share of the heaviest one's, so that it cannot wander
)
_LIMITED_WEIGHT = 0.5  # and of one that a limit reads, whose scatter sets its back-off

_RIDGE = 1e-8


def output_weights(task: Task, spread: Array) -> Array:
    """By output, for a unit of it."""
    signals = task.signals
    rows = task.rows
    n = task.signals.n
    last = slice(signals.first_input - n, signals.first_input)
    stated = np.abs(rows.slopes * rows.steepest[:, None])[rows.roles == TERM, last].sum(axis=0) * spread[:n]
    is_limited = rows.slopes[rows.owners >= 0, : signals.first_input].reshape(-1, n).any(axis=0)
    least = np.where(is_limited, _LIMITED_WEIGHT, _LEAST_WEIGHT)
    return np.asarray(np.maximum(stated, least * (stated.max() or 1)) / spread[:n])


def input_reach(forced: Array, weights: Array, m: int) -> Array:
    """By input: the summed, weighted error that a lasting step of one unit makes over the horizon."""
    steps = forced[:, :m].reshape(-1, len(weights), m).cumsum(axis=0)
    return np.asarray((np.abs(steps) * weights[:, None]).sum(axis=(0, 1)))


def design_gains(forecast: Forecast, task: Task, feedback: Feedback, spread: Array, suppression: float) -> Array:
    """From the stacked innovations to the stacked inputs. `suppression` weighs a move against its lasting effect."""
    n = task.signals.n
    m = task.signals.m
    T = task.signals.horizon
    weights = output_weights(task, spread)
    ordinary = np.minimum(weights, (weights * spread[:n]).min() / _LEAST_WEIGHT / spread[:n])
    per_step = input_reach(forecast.forced, ordinary, m) / T
    per_step = np.maximum(per_step, _RIDGE * (per_step * spread[n : n + m]).max() / spread[n : n + m])
    moves = np.kron(np.eye(T) - np.eye(T, k=-1), np.diag((np.sqrt(suppression) + np.sqrt(_RIDGE)) * per_step))
    system = np.vstack([np.tile(weights, T)[:, None] * forecast.forced, moves])
    misses = np.pad(np.tile(weights, T)[:, None] * forecast.on_innovations[:, :n], ((0, len(moves)), (0, 0)))
    # The first innovation shows in x_1, so u_1 is the first that can answer it.
    is_free = np.pad(feedback.by_age(n, m, T), ((0, 0), (1, 0), (0, 0))).transpose(2, 1, 0).reshape(n, -1)
    answers = np.zeros((m * T, n))
    patterns, kinds = np.unique(is_free, axis=0, return_inverse=True)
    for kind, free in enumerate(patterns):
        own = kinds.ravel() == kind
        sizes = np.linalg.norm(system[:, free], axis=0)
        answers[np.ix_(free, own)] = -np.linalg.lstsq(system[:, free] / sizes, misses[:, own])[0] / sizes[:, None]
    is_unheld = np.arange(T)[:, None] >= task.input_rules.dwell  # a level that is held takes no feedback
    return np.asarray(toeplitz(answers.reshape(T, m, n)) * is_unheld.reshape(-1, 1))
