"""The grid's step, the downsampling and the horizon, from the log's rhythm and the plant's response."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..identification.fit import estimate
from ..identification.orders import choose
from ..logs.signals import Keys, matching, offers
from ..logs.table import Table
from ..logs.trajectories import Trajectories
from .roles import Roles

_EVEN_SHARE = 0.75  # of the steps that lie within 20 % of the usual one, in a log that needs no grid
_SETTLED = 0.8  # the response counts as spanned once it has come this far
_SHORTEST, _LONGEST = 10, 25  # horizons: enough steps to shape a move, and few enough to design quickly
_LEAST_ROWS, _LEAST_WINDOWS = 120, 8  # that downsampling and the horizon leave for the fit and the bound
_MEMORIES = 4  # the response is never taken as longer than so many of the outputs' own memory
_ROUNDS = 3


def grid_step(tables: Sequence[Table], roles: Roles, time_format: str | None) -> float | None:
    """The first state's usual gap, where the signals do not share one even clock."""
    if roles.time is None:
        return None
    keys = Keys(roles.run, roles.time, roles.tag, roles.value, time_format)
    signals = []
    for wanted in [*roles.states, *roles.inputs, *roles.disturbances]:
        for table in tables:
            try:
                offer = matching(wanted, offers(table, keys), "", roles.tag is not None)
            except InputError:
                continue  # it is in another file; if in none, the reader says so
            signals.append(offer.read())
            break
    gaps = np.diff(signals[0].times.values) if signals else np.zeros(0)
    if not (gaps := gaps[gaps > 0]).size:
        return None
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    is_even = (np.abs(gaps - usual) <= 0.2 * usual).mean() >= _EVEN_SHARE
    moments = [signal.times.values + signal.times.origin for signal in signals]
    shared = all(min(np.isin(own, moments[0]).mean(), np.isin(moments[0], own).mean()) > _EVEN_SHARE for own in moments)
    return None if is_even and shared and roles.tag is None else float(f"{usual:.6g}" if is_even else f"{usual:.2g}")


@dataclass(frozen=True)
class Pace:
    downsample: int
    horizon: int
    response: int | None  # in logged steps, where the log shows it

    @property
    def spans(self) -> bool:
        return self.response is None or self.downsample * self.horizon >= 0.8 * self.response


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
    if not size[-1].max() < 3 * size[steps // 2].max():  # unstable: the time in which it runs ten spreads away
        return int((size.max(axis=1) > 10).argmax()) or None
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
