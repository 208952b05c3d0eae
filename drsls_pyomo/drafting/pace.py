"""The downsampling and the horizon, from the plant's response."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..identification.fit import estimate
from ..identification.orders import choose
from ..logs.trajectories import Trajectories

_SETTLED = 0.8  # the response counts as spanned once it has come this far
_SHORTEST, _LONGEST = 10, 25  # horizons: enough steps to shape a move, and few enough to design quickly
_LEAST_ROWS, _LEAST_WINDOWS = 120, 8  # that downsampling and the horizon leave for the fit and the bound
_MEMORIES = 4  # the response is never taken as longer than so many of the outputs' own memory
_ROUNDS = 3  # of fitting again at the new step, which by then has settled
_GROWTH, _RUNAWAY = 3, 10  # a ramp doubles when the time does, so more is unstable; and spreads that count as lost


@dataclass(frozen=True)
class Pace:
    downsample: int
    horizon: int
    response: int | None  # in logged steps, where the log shows it

    @property
    def spans(self) -> bool:
        return self.response is None or self.downsample * self.horizon >= _SETTLED * self.response


def _memory(data: Trajectories, tracked: int) -> int:
    """The steps until the slowest tracked state has lost most of its correlation with itself."""
    longest = data.lengths.argmax()
    values = data.values[data.starts[longest] : data.starts[longest + 1], :tracked]
    spectrum = np.abs(np.fft.rfft(values - values.mean(axis=0), 2 * len(values), axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[: len(values)]
    return int((covariance <= covariance[0] / math.e).argmax(axis=0).max())


def _response_steps(data: Trajectories, tracked: int) -> int | None:
    """How long a fitted model takes to get most of the way after a step in an input."""
    m, steps = len(data.inputs), 40 * _LONGEST
    try:
        model = estimate(choose(data, min(_SHORTEST, data.typical_length // 2), None, (None,) * m), 0.9).dynamics
    except InputError:  # too little data
        return None
    spread = data.moments[1]
    with np.errstate(all="ignore"):
        run = model.roll(np.zeros(1), np.zeros((steps, model.n, m)), lambda k, _: np.diag(spread[model.n :][:m]))
        size = np.abs(run[:, :tracked] / spread[:tracked, None]).max(axis=2)
    if not size[-1].max() < _GROWTH * size[steps // 2].max():
        return int((size.max(axis=1) > _RUNAWAY).argmax()) or None
    return int((size >= _SETTLED * size.max(axis=0)).argmax(axis=0).max()) or None


def choose_pace(data: Trajectories, horizon: int | None, downsample: int | None) -> Pace:
    """Any that is given stays. A fit at too fine a step is blind to slow modes, so it is repeated at the new one."""
    tracked, length, steps = (min(len(data.states), len(data.inputs)), data.typical_length, int(data.leads_on.sum()))
    most = max(min(round(steps / _LEAST_ROWS), (length - 1) // (2 * (horizon or _SHORTEST))), 1)
    ceiling = max(_MEMORIES * _memory(data, tracked), _SHORTEST)
    factor, response = downsample or 1, None
    for _ in range(_ROUNDS):
        if (found := _response_steps(data.downsampled(factor), tracked)) is None:
            break
        response, before = min(found * factor, ceiling), factor
        factor = downsample or min(math.ceil(response / max(horizon or 0, _LONGEST)), most)
        if factor == before:
            break
    wanted = np.clip(math.ceil((response or 0) / factor), _SHORTEST, _LONGEST)
    affordable = max(min((length - 1) // factor, steps // factor // _LEAST_WINDOWS), 1)
    return Pace(factor, horizon or int(min(wanted, affordable)), response)
