"""How long a logged plant takes to respond."""

import math

import numpy as np

from ..errors import InputError
from ..logs.trajectories import Trajectories
from .fit import estimate
from .orders import choose

SETTLED = 0.8  # the response counts as spanned once it has come this far
_STEPS = 1000  # forty of the longest horizons that a draft has
_ANY_CONFIDENCE = 0.9  # only the fit itself is used
_GROWTH, _RUNAWAY = 3, 10  # a ramp doubles when the time does, so more is unstable; and spreads that count as lost


def memory(data: Trajectories, tracked: int) -> int:
    """The steps until the slowest tracked state has lost most of its correlation with itself."""
    longest = data.lengths.argmax()
    values = data.values[data.starts[longest] : data.starts[longest + 1], :tracked]
    spectrum = np.abs(np.fft.rfft(values - values.mean(axis=0), 2 * len(values), axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[: len(values)]
    return int((covariance <= covariance[0] / math.e).argmax(axis=0).max())


def response_steps(data: Trajectories, tracked: int, horizon: int) -> int | None:
    """How long a fitted model takes to get most of the way after a step in an input."""
    m, steps = len(data.inputs), _STEPS
    try:
        model = estimate(
            choose(data, min(horizon, data.typical_length // 2), None, (None,) * m), _ANY_CONFIDENCE
        ).dynamics
    except InputError:  # too little data
        return None
    spread = data.moments[1]
    with np.errstate(all="ignore"):
        run = model.roll(np.zeros(1), np.zeros((steps, model.n, m)), lambda k, _: np.diag(spread[model.n :][:m]))
        size = np.abs(run[:, :tracked] / spread[:tracked, None]).max(axis=2)
    if not size[-1].max() < _GROWTH * size[steps // 2].max():
        return int((size.max(axis=1) > _RUNAWAY).argmax()) or None
    return int((size >= SETTLED * size.max(axis=0)).argmax(axis=0).max()) or None
