"""This package on a task, stated as a new user would: nothing is tuned to the plant."""

from typing import Any

import numpy as np
import pandas as pd

import drsls_pyomo as drsls

from . import house
from .jobs import BETA, HORIZON
from .plants import Array, Task

FITTED = {"fit": True, "lags": "auto", "delay": "auto"}


def padded(task: Task, ref: Any) -> Array:
    return np.pad(np.array(ref, dtype=float), (0, len(task.outputs) - len(ref)))


def problem(task: Task, log: pd.DataFrame, x0: Array, per_step: bool = False, **changes: Any) -> drsls.Problem:
    settings = {
        "horizon": HORIZON,
        "x0": x0,
        "u0": list(task.u0),
        "model": FITTED,
        "bound": "sampled",
        "cost": {"Q": np.eye(len(task.outputs))[: len(task.high)], "x_ref": padded(task, task.high)},
        "actuators": {"lower": dict.fromkeys(task.inputs, task.u_min), "upper": dict.fromkeys(task.inputs, task.u_max)},
        "constraints": [{"name": "limit", "beta": BETA, "per_step": per_step, "upper": {task.outputs[0]: task.limit}}],
    }
    data = drsls.read_logs(log, states=list(task.outputs), inputs=list(task.inputs))
    return drsls.make_problem(data, **settings | changes)


class Looped:
    def __init__(
        self, task: Task, log: pd.DataFrame, x0: Array, curves: bool = False, learn: bool = False, **changes: Any
    ) -> None:
        changes |= {"model": FITTED | {"curves": "auto"}} if curves else {}
        changes["loop"] = {"learn": learn, "gain_margin": changes.pop("gain_margin", None)}
        self.task, self.loop = task, drsls.Loop(problem(task, log, x0, per_step=True, **changes))

    @property
    def status(self) -> str:
        return self.loop.status

    @property
    def alarms(self) -> tuple[Any, ...]:
        return self.loop.alarms

    def reset(self, y: Array) -> None:
        self.loop.reset(y, list(self.task.u0))

    def step(self, y: Array, ref: Array) -> Array:
        return self.loop.step(y, x_ref=padded(self.task, ref))


class Dispatched:
    """For house.dispatch. `levels` are the heater's stages, where it has stages."""

    def __init__(self, room: house.House, log: pd.DataFrame, levels: list[float] | None = None) -> None:
        actuators = {"lower": {"heat": 0}, "upper": {"heat": room.most_heat}}
        band = {"name": "band", "beta": house.BETA, "per_step": True, "lower": {"room": 17}, "upper": {"room": 24}}
        stated = drsls.make_problem(
            drsls.read_logs(log, states=["room"], inputs=["heat"], disturbances=["outdoor", "sun"]),
            horizon=house.HORIZON,
            x0=[20.5],
            model=FITTED,
            bound="sampled",
            cost={"price": {"heat": room.tariff.mean()}},
            actuators=actuators | ({"levels": {"heat": levels}} if levels else {}),
            constraints=[band],
        )
        self.loop = drsls.Loop(stated)

    def step(self, room: float, prices: Array, lower: Array, upper: Array, forecast: Array) -> float:
        band = {"lower": {"room": lower}, "upper": {"room": upper}}
        return float(self.loop.step([room], prices={"heat": prices}, limits={"band": band}, disturbances=forecast)[0])
