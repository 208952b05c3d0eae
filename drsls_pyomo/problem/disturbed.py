"""What the disturbances of an exact model can reach, and so which feedback has a use or would break a hard limit."""

import numpy as np

from ..core.model import Model
from ..core.task import Task
from ..errors import InputError
from ..support.arrays import Mask


def disturbed(model: Model, horizon: int) -> Mask:
    """The entries of y that the disturbances reach with no feedback."""
    response = model.response(np.zeros((model.m * horizon, model.n * horizon)))
    return np.asarray(response[:, np.tile(model.F.any(axis=1), horizon)].any(axis=1))


def implied_reads(model: Model, task: Task) -> Mask | None:
    """Indexed [input, state]. A hard limit holds on every run only if the inputs that reach it take no feedback."""
    T, allowed = task.signals.horizon, np.tile(model.F.any(axis=1) | bool(model.error), (model.m, 1))
    reached, steering = disturbed(model, T), model.steering(T)
    for number, limit in enumerate(task.limits):
        slopes = task.rows.slopes[task.rows.owners == number] * limit.is_hard
        if slopes[:, reached].any() or (limit.is_hard and model.error):
            cause = "the model's error" if model.error else "a disturbance"
            raise InputError(f"{limit.table!r} cannot be hard, since {cause} reaches it; give it a beta")
        allowed[(np.abs(slopes) @ np.abs(steering)).reshape(-1, model.m).any(axis=0)] = False
    return None if allowed.all() else allowed
