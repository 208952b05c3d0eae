"""Other logs of a problem's plant, to test a design on."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..identification.curve_fit import straightened
from ..logs.names import clean
from ..logs.reader import read_logs
from ..logs.trajectories import Samples, Trajectories
from ..support.arrays import Array
from .definition import Problem
from .forecast_errors import tested_on

_LONGEST_MONTH = 1.11  # over the shortest


def read_alike(problem: Problem, source: Any, also: Sequence[str] = ()) -> Trajectories:
    """A frame or a path, read as the problem's own data were. `also` are further disturbances."""
    assert problem.trajectories is not None
    own = problem.trajectories.read or problem.trajectories
    if isinstance(source, Trajectories):
        data = source.read or source
    else:
        source = source.to_frame() if hasattr(source, "to_frame") else source
        names = {"outputs": own.states or None, "inputs": own.inputs, "disturbances": [*own.disturbances, *also]}
        keys = json.loads(own.layout["log_keys"]) | names
        if hasattr(source, "columns") and keys.get("time") not in list(source.columns):
            keys["time"] = None  # a frame may have its clock as its index
        data = read_logs(source, **keys)
    if (
        problem.history
        and not also
        and (data.states or list(map(clean, data.columns)) != list(map(clean, own.columns)))
    ):
        raise InputError(
            f"that history has the columns {list(data.columns)}, but the problem's has {list(own.columns)}"
        )
    steps = [one.step for one in (data, own) if one.step and problem.history and data.in_seconds == own.in_seconds]
    if steps and max(steps) > _LONGEST_MONTH * min(steps):
        raise InputError(f"that history has a step of {steps[0]:g}, but the problem's has one of {steps[1]:g}")
    return data


def held_out_windows(problem: Problem, source: Any) -> tuple[Samples, list[str]]:
    """In straight units, and with warnings. A history gives the errors that the problem's forecasts have on it."""
    stated, model, T = problem.stated, problem.model, problem.horizon
    data = read_alike(stated, source)
    if stated.trajectories and stated.history:
        data = tested_on(stated.trajectories, model, data)
    own, wanted = (list(map(clean, one.states + one.inputs)) for one in (data, problem))
    if (len(data.states), len(data.inputs)) != (problem.n, problem.m) or (own != wanted and set(own) == set(wanted)):
        raise InputError(f"the held-out runs have the columns {own}, but the problem has {wanted}")
    if early := [u for u, steps in enumerate(model.delay) if steps < 0]:
        data = data.realigned(early)
    data = straightened(data, stated.curves)
    starts, notes = data.window_starts(T, T, model.depth)
    held, warnings = data.windows(starts, T, model.depth), [*data.notes, *notes]
    if stated.trajectories and stated.history:
        assert stated.trajectories.read is not None
        designed = {row.tobytes() for row in _runs_of(stated.trajectories.read.values, T)}
        runs = _runs_of(data.values[:-1, problem.n + problem.m :], T)[starts]
    else:
        designed, runs = {row.tobytes() for row in problem.samples.y}, held.y
    if shared := sum(row.tobytes() in designed for row in runs):
        warnings.append(
            f"{shared} of these {len(held)} runs are among the design's own samples, so they are not held out"
        )
    return held, warnings


def _runs_of(values: Array, steps: int) -> Array:
    return np.asarray(np.lib.stride_tricks.sliding_window_view(values, steps, axis=0))
