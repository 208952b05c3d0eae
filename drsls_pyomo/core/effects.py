"""A response to a step, summed up as an engineer would: a gain, a time constant and a dead time."""

import numpy as np

from ..support.arrays import Array

KINDS = ("none", "settles", "integrates", "unstable")
NONE, SETTLES, INTEGRATES, UNSTABLE = range(len(KINDS))
FIGURES = ("gain", "time_constant", "dead_time")
# A lag after a dead time has come 1 - exp(-t) of the way after t time constants. These two t fix both.
_EARLY = 1 / 3
_LATE = 1.0
_SETTLED = 0.02  # of the response: the most that its last half may still add
_RAMP = 1.2  # a last quarter that rises by more than this times the one before is growing
_AT_ONCE = 0.04  # steps: what a response that is whole by the next reading comes out as
_NOTHING = 1e-12


def kind_of(response: Array) -> int:
    """`response` holds the output 1, 2, ... steps after a unit step, for long enough to show how it ends."""
    size = np.abs(response).max()
    if not np.isfinite(size):
        return UNSTABLE
    if size < _NOTHING:
        return NONE
    _, _, third, fourth = (np.ptp(part) for part in np.array_split(response, 4))
    if third + fourth < _SETTLED * size:
        return SETTLES
    return UNSTABLE if fourth > _RAMP * third else INTEGRATES


def _time_to(shares: Array, constants: float) -> float:
    """When a response first comes as far as a lag does in so many time constants. Exact for such a lag."""
    elapsed = -np.log(np.maximum(1 - np.append(0, shares), _NOTHING))
    after = int((elapsed >= constants).argmax())
    pace = elapsed[after] - elapsed[after - 1]
    return float(after - (elapsed[after] - constants) / pace) if pace > 0 else np.nan


def figures_of(response: Array, kind: int) -> Array:
    """The FIGURES, in steps, of the lag and dead time that pass through two points of the response.

    For an integrator they are those of its slope, and for an unstable response those of its first move.
    """
    if kind == NONE:
        return np.array([0.0, np.nan, np.nan])
    if kind == UNSTABLE:
        first = int((np.abs(response) > _NOTHING).argmax())
        return np.array([response[first], np.nan, first])
    settling = np.diff(response, prepend=0) if kind == INTEGRATES else response
    gain = settling[-1]
    early, late = (_time_to(settling / (gain or _NOTHING), constants) for constants in (_EARLY, _LATE))
    time_constant = (late - early) / (_LATE - _EARLY)
    times = np.array([time_constant, late - time_constant])
    return np.append(gain, np.where(times < _AT_ONCE, 0.0, times))
