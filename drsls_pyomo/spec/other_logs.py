"""Other logs of a problem's plant, to test a design on."""

import json
from typing import Any

from ..data.names import clean
from ..data.reader import read_logs
from ..data.trajectories import Samples, Trajectories
from ..errors import InputError
from ..model.curve_fit import straightened
from .lowered import Lowered


def read_alike(problem: Lowered, source: Any) -> Trajectories:
    """A frame or a path, read as the problem's own log was."""
    if isinstance(source, Trajectories):
        return source
    own = problem.trajectories
    assert own is not None
    keys = json.loads(own.layout["log_keys"]) | {
        "outputs": own.states,
        "inputs": own.inputs,
        "disturbances": own.disturbances,
    }
    if hasattr(source, "columns") and keys.get("time") not in list(source.columns):
        keys["time"] = None  # a frame may have its clock as its index
    data: Trajectories = read_logs(source, **keys)
    return data


def held_out_windows(problem: Lowered, source: Any) -> tuple[Samples, list[str]]:
    """In straight units, and with warnings."""
    model = problem.model
    T = problem.horizon
    data = read_alike(problem.stated, source)
    own, wanted = (list(map(clean, one.states + one.inputs)) for one in (data, problem))
    if (len(data.states), len(data.inputs)) != (problem.n, problem.m) or (own != wanted and set(own) == set(wanted)):
        raise InputError(f"the held-out runs have the columns {own}, but the problem has {wanted}")
    if early := [u for u, steps in enumerate(model.delay) if steps < 0]:
        data = data.realigned(early)
    data = straightened(data, problem.stated.curves)
    starts, notes = data.window_starts(T, T, model.depth)
    held = data.windows(starts, T, model.depth)
    designed = {row.tobytes() for row in problem.samples.y}
    if shared := sum(row.tobytes() in designed for row in held.y):
        notes.append(f"{shared} of these {len(held)} runs are among the design's own samples, so they are not held out")
    return held, [*data.notes, *notes]
