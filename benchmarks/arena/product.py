"""This package on a task, stated as a new user would: nothing is tuned to the plant."""

from typing import Any

import numpy as np
import pandas as pd

import drsls_pyomo as drsls

from .jobs import BETA, HORIZON
from .plants import Array, Task


def padded(task: Task, ref: Any) -> Array:
    return np.pad(np.array(ref, dtype=float), (0, len(task.outputs) - len(ref)))


def problem(task: Task, log: pd.DataFrame, x0: Array, per_step: bool = False, **changes: Any) -> drsls.Problem:
    settings = {
        "horizon": HORIZON,
        "x0": x0,
        "u0": list(task.u0),
        "model": {"fit": True, "lags": "auto", "delay": "auto"},
        "bound": "sampled",
        "cost": {"Q": np.eye(len(task.outputs))[: len(task.high)], "x_ref": padded(task, task.high)},
        "actuators": {"lower": dict.fromkeys(task.inputs, task.u_min), "upper": dict.fromkeys(task.inputs, task.u_max)},
        "constraints": [{"name": "limit", "beta": BETA, "per_step": per_step, "upper": {task.outputs[0]: task.limit}}],
    }
    data = drsls.read_logs(log, states=list(task.outputs), inputs=list(task.inputs))
    return drsls.make_problem(data, **settings | changes)


class Looped:
    def __init__(self, task: Task, log: pd.DataFrame, x0: Array) -> None:
        self.task, self.loop = task, drsls.Loop(problem(task, log, x0, per_step=True))

    def reset(self, y: Array) -> None:
        self.loop.reset(y, list(self.task.u0))

    def step(self, y: Array, ref: Array) -> Array:
        return self.loop.step(y, x_ref=padded(self.task, ref))
