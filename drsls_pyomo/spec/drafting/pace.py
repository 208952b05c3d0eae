"""The downsampling and the horizon, from the plant's response."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.effects import INTEGRATES, SETTLES
from ...core.model import Model
from ...core.turning import steps_to_turn
from ...data.trajectories import Trajectories
from ...errors import InputError
from ...model.fitting import Wishes, fit_model
from ...model.response import guessed_settling, memory
from ...model.separate import MOST_ROWS
from ...model.timing import same_row_inputs
from ...support.arrays import Array
from ..lowered import DEFAULT_CONFIDENCE
from ..sizes import MAX_INPUTS, MAX_SIGNALS

_SHORTEST, _LONGEST = 10, 25  # horizons: enough steps to shape a move, and few enough to design quickly
_LEAST_ROWS, _LEAST_WINDOWS = 120, 8  # that downsampling and the horizon leave for the fit and the bound
_WANTED_ROWS = 400  # with fewer, the back-offs grow quickly. Only a horizon that has to span the response goes below
_FITTED_MEMORY = 150  # rows. A log whose outputs remember more is thinned before it is fitted
_STEPS_TO_RISE, _STEPS_TO_START = 12, 3  # steps in which the quickest response comes 63 % and 25 % of its way
_RISEN = 0.63
_STARTED = 0.25
_SETTLED = 0.85
_TO_SETTLE = 1.6  # from the time to 85 % of the way to that to 95 %
_RAMP_STEPS, _RAMP_SPANS = 4, 5  # in an integrator's lag and dead time; and how many of those a horizon spans
_DEAD_SHARE = 0.6  # of the longest horizon, that a dead time may take
_MATTERS = 0.5  # of an input's largest effect on a tracked output
_LONG = 4000
_BLOCKED = 50  # the usual horizon for several valves, which a loop holds in blocks
_LEAST_SPAN, _TWICE = 0.15, 2  # that it then spans: of the slowest response, and of a dead time or an inverse response


@dataclass(frozen=True)
class Pace:
    downsample: int
    horizon: int
    response: int | None = None  # the slowest that matters, in logged steps, where the log shows it
    integrators: tuple[str, ...] = ()  # the outputs that do not settle
    warnings: tuple[str, ...] = ()  # why the log cannot show the plant

    @property
    def spans(self) -> bool:
        return self.response is None or self.downsample * self.horizon >= _RISEN * self.response


def _times(response: Array, kind: int, figures: Array) -> tuple[float, float, float]:
    """Of one effect: the longest step that suits it, the time that a horizon should span, and its dead time."""
    _, lag, dead = np.nan_to_num(figures)
    if kind != SETTLES:
        return (lag + dead) / _RAMP_STEPS, _RAMP_SPANS * (lag + dead + 1) * (kind == INTEGRATES), dead
    shares = np.maximum.accumulate(response / (np.sign(response[-1]) * np.abs(response[-1]) or 1))
    started, risen, settled = np.searchsorted(shares, [_STARTED, _RISEN, _SETTLED]) + 1
    return min(risen / _STEPS_TO_RISE, started / _STEPS_TO_START), settled, dead


def _responses(model: Model, data: Trajectories) -> Array:
    """`_times` for each effect that matters, in the model's steps."""
    tracked = min(model.n, model.m)
    effects = model.effects
    spread = data.moments[1]
    with np.errstate(all="ignore"):
        responses = model.system.step_response(_LONG)[:, :tracked, : model.m]
        peaks = np.abs(responses[: data.typical_length // _LEAST_WINDOWS + 1]).max(axis=0)
        sizes = np.nan_to_num(peaks * spread[model.n : model.n + model.m] / spread[:tracked, None])
    for_its_input = sizes >= _MATTERS * sizes.max(axis=0)
    for_its_output = sizes == sizes.max(axis=1, keepdims=True)  # however small beside the effect on an integrator
    pairs = np.argwhere((for_its_input | for_its_output) & (sizes > 0))
    return np.array([_times(responses[:, i, j], effects.kinds[i, j], effects.figures[i, j]) for i, j in pairs]).reshape(
        -1, 3
    )


def _for_several_valves(model: Model, thinning: int, times: Array, even: tuple[int, int]) -> tuple[int, int]:
    """The step and the horizon. The valves work against each other, so the loop acts as often as it can afford.

    The `even` pair stands where a plan in blocks would neither act more often nor have to look further.
    """
    longest = min(MAX_INPUTS // model.m, (MAX_SIGNALS - model.n) // (model.n + model.m))
    tracked = min(model.n, model.m)
    with np.errstate(all="ignore"):
        turn = thinning * steps_to_turn(model.system.step_response(_LONG)[:, :tracked, :tracked]) * (model.m == tracked)
    quickest = times[:, 0].min()
    (_, slowest, dead) = times.max(axis=0)
    span = max(_LEAST_SPAN * slowest, _TWICE * max(dead, turn * (turn < _TWICE * slowest)))
    factor = max(min(math.ceil(span / _BLOCKED), math.floor(quickest)), math.ceil(span / longest), 1)
    if factor >= even[0] and max(span, slowest / _TWICE) <= math.prod(even):
        return even
    return factor, max(math.ceil(span / factor), min(math.ceil(slowest / factor), _BLOCKED), _SHORTEST)


def choose_pace(data: Trajectories, horizon: int | None, downsample: int | None, signs: Array) -> Pace:
    """Any that is given stays. The step suits the quickest response that matters, and the horizon the slowest."""
    data = data.realigned(early) if (early := same_row_inputs(data)) else data
    n = len(data.states)
    m = len(data.inputs)
    length = data.typical_length
    steps = int(data.leads_on.sum())
    most = max(min(round(steps / _LEAST_ROWS), (length - 1) // (2 * (horizon or _SHORTEST))), 1)
    longest = horizon or min(_LONGEST, MAX_INPUTS // m, (MAX_SIGNALS - n) // (n + m))
    thinning = min(
        max(min(memory(data, min(n, m)) // _FITTED_MEMORY, steps // (MOST_ROWS // 4)), 1), downsample or most
    )
    wishes = Wishes(None, (None,) * m, signs, DEFAULT_CONFIDENCE, min(_SHORTEST, max(length // thinning // 2, 1)))
    try:
        model = fit_model(thinned := data.downsampled(thinning), wishes)
    except InputError as error:
        if "size limit" in str(error):
            raise
        model = None  # too little data
    faults = model.biased + model.unsigned if model else ()
    times = thinning * _responses(model, thinned) if model and not faults else np.zeros((0, 3))
    quickest, slowest, dead = (times[:, 0].min(), *times[:, 1:].max(axis=0)) if len(times) else (1, 0, 0)
    for_rows = max(steps // _WANTED_ROWS, math.ceil(slowest / longest))
    factor = downsample or min(
        max(min(math.floor(quickest), for_rows), math.ceil(dead / (_DEAD_SHARE * longest)), 1), most
    )
    if horizon and not downsample:  # a horizon that is given still has to span the response
        factor = min(max(factor, math.ceil(_RISEN * slowest / horizon)), most)
    integrators = (
        np.array(data.states)[(model.effects.kinds[:, :m] == INTEGRATES).any(axis=1)].tolist()
        if model and not faults
        else []
    )
    wanted = min(max(math.ceil(slowest / factor), _SHORTEST * (1 + bool(integrators))), longest)
    if model and len(times) and min(n, m) > 1 and not (horizon or downsample):
        shown = np.minimum(times, steps / _LEAST_WINDOWS)  # a log says little of a response that lasts longer
        factor, wanted = _for_several_valves(model, thinning, shown, (factor, wanted))
        factor = min(factor, most)
    affordable = max(min((length - 1) // factor, steps // factor // _LEAST_WINDOWS), 1)
    return Pace(factor, horizon or min(wanted, affordable), round(slowest) or None, tuple(integrators), faults)


def settling_steps(data: Trajectories) -> tuple[int, bool]:
    """And whether the log shows that, or it is a guess."""
    pace = choose_pace(data, None, None, np.full((len(data.states), len(data.inputs + data.disturbances)), np.nan))
    return (round(_TO_SETTLE * pace.response), True) if pace.response else (guessed_settling(data), False)
