"""Whether an input ever moved by itself.

If it only follows the outputs, then whatever disturbs the plant moves the input too, and a fit blames the input for
it. The fitted effect can have the wrong sign, with a tight interval. No amount of such data helps.
"""

from collections.abc import Iterator

import numpy as np

from ..logs.trajectories import Trajectories
from ..support.arrays import Array, resolution
from .orders import thinned

_LAGS = 2  # a PID law reads the present error and two before it
_KNOTS = (0.2, 0.4, 0.6, 0.8)  # quantiles of an output, at which the law may bend
_OWN_SHARE = 0.02  # of the variance of its moves. One change of set point in a thousand rows is several times this
_ROUNDING_ROOM = 2.0  # on the variance that the log's rounding explains
_MOST_ROUNDING = 0.3  # of the moves' variance: an input with steps coarser than that is not judged by regression
_ROWS_PER_UNKNOWN, _MOST_ROWS = 4, 20_000
_LEAST_SWITCHES = 10
_EXACT = 1e-12  # of an input's variance: its own past explains a sine or a ramp to round-off


def _regress(target: Array, columns: Array) -> tuple[Array, float]:
    """The coefficients, and the variance that is left."""
    centred, sizes = columns - columns.mean(axis=0), np.maximum(columns.std(axis=0), 1e-300)
    found, _, rank, _ = np.linalg.lstsq(centred / sizes, target - target.mean(), rcond=1e-7)
    left = target - target.mean() - centred / sizes @ found
    return found / sizes, float(left @ left / (len(target) - rank - 1))


def _is_relay_of(u: Array, outputs: Array) -> bool:
    """Whether it is on exactly while one output is past some threshold."""
    on = u == u.max()
    if np.count_nonzero(np.diff(on)) < _LEAST_SWITCHES:
        return False
    apart = (outputs[on].min(axis=0) >= outputs[~on].max(axis=0)) | (
        outputs[on].max(axis=0) <= outputs[~on].min(axis=0)
    )
    return bool((apart & (np.ptp(outputs, axis=0) > 0)).any())


def _follows(data: Trajectories, column: int) -> bool:
    n, rows = len(data.states), thinned(data.transitions(_LAGS), _MOST_ROWS)
    window = data.values[rows[:, None] - np.arange(_LAGS + 1)]  # [row, steps back, column]
    u, outputs = window[:, :, column], window[:, :, :n]
    if not len(rows) or len(levels := np.unique(u)) < 2:
        return False
    if len(levels) == 2:
        return _is_relay_of(u[:, 0], outputs[:, 0])
    unsaturated = ((levels[0] < u) & (u < levels[-1])).all(axis=1)
    u, outputs = u[unsaturated], outputs[unsaturated]
    if len(u) < _ROWS_PER_UNKNOWN * (_LAGS + n * (_LAGS + 1 + len(_KNOTS))):
        return False
    moves = _regress(u[:, 0], u[:, 1:])[1]
    if moves <= _EXACT * u.var():
        return False
    bends = np.maximum(outputs[:, :1] - np.quantile(outputs[:, 0], _KNOTS, axis=0), 0)
    straight = np.hstack([u[:, 1:], outputs.reshape(len(u), -1)])
    gains = _regress(u[:, 0], straight)[0]
    own = _regress(u[:, 0], np.hstack([straight, bends.reshape(len(u), -1)]))[1]
    steps = np.array([resolution(u)] * _LAGS + [resolution(one) for one in outputs[:, 0].T] * (_LAGS + 1))
    rounding = (steps[0] ** 2 + ((gains * steps) ** 2).sum()) / 12
    return bool(own < min(_OWN_SHARE * moves + _ROUNDING_ROOM * rounding, _MOST_ROUNDING * moves))


def followers(data: Trajectories) -> Iterator[str]:
    """For each input that only follows the outputs, what is wrong and what to do."""
    for column, name in enumerate(data.inputs, start=len(data.states)):
        if _follows(data, column):
            yield (
                f"input {name!r} only follows the outputs, as under pure feedback, so the log cannot show its effect, "
                "not even its sign (unless each row's input led to that same row's outputs: then set model.delay = "
                f"-1). Log again with steps of the set point, or with a random signal added to {name!r}"
            )
