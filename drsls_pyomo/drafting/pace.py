"""The downsampling and the horizon, from the plant's response."""

import math
from dataclasses import dataclass

import numpy as np

from ..identification.response import SETTLED, memory, response_steps
from ..logs.trajectories import Trajectories

_SHORTEST, _LONGEST = 10, 25  # horizons: enough steps to shape a move, and few enough to design quickly
_LEAST_ROWS, _LEAST_WINDOWS = 120, 8  # that downsampling and the horizon leave for the fit and the bound
_MEMORIES = 4  # the response is never taken as longer than so many of the outputs' own memory
_ROUNDS = 3  # of fitting again at the new step, which by then has settled


@dataclass(frozen=True)
class Pace:
    downsample: int
    horizon: int
    response: int | None  # in logged steps, where the log shows it

    @property
    def spans(self) -> bool:
        return self.response is None or self.downsample * self.horizon >= SETTLED * self.response


def choose_pace(data: Trajectories, horizon: int | None, downsample: int | None) -> Pace:
    """Any that is given stays. A fit at too fine a step is blind to slow modes, so it is repeated at the new one."""
    tracked, length, steps = (min(len(data.states), len(data.inputs)), data.typical_length, int(data.leads_on.sum()))
    most = max(min(round(steps / _LEAST_ROWS), (length - 1) // (2 * (horizon or _SHORTEST))), 1)
    ceiling = max(_MEMORIES * memory(data, tracked), _SHORTEST)
    factor, response = downsample or 1, None
    for _ in range(_ROUNDS):
        if (found := response_steps(data.downsampled(factor), tracked, _SHORTEST)) is None:
            break
        response, before = min(found * factor, ceiling), factor
        factor = downsample or min(math.ceil(response / max(horizon or 0, _LONGEST)), most)
        if factor == before:
            break
    wanted = np.clip(math.ceil((response or 0) / factor), _SHORTEST, _LONGEST)
    affordable = max(min((length - 1) // factor, steps // factor // _LEAST_WINDOWS), 1)
    return Pace(factor, horizon or int(min(wanted, affordable)), response)
