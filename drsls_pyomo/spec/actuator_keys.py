"""The [actuators] table."""

from typing import Any

import numpy as np

from ..core.actuators import ABSENT, Actuators, InputRules
from ..data.columns import Named
from ..errors import InputError
from ..support.arrays import Array, Indices, as_array, as_count, frozen
from .schema import ActuatorKeys

MAX_LEVELS = 1000
MAX_DWELL = 10**6


def read_actuators(keys: ActuatorKeys, data: Named) -> tuple[Actuators, InputRules]:
    m = len(data.inputs)
    numbers = {side: np.full(m, absent) for side, absent in (ABSENT | {"safe": np.nan, "least_move": 0.0}).items()}
    for side, values in numbers.items():
        for name, value in getattr(keys, side).items():
            values[data.input_position(name, f"actuators.{side}")] = as_array(value, f"actuators.{side}.{name}", ())
    lower, upper, rate, safe, least_move = numbers.values()
    if (crossed := lower > upper).any():
        raise InputError(f"actuators: the lower limit of {data.inputs[crossed.argmax()]!r} is above its upper limit")
    levels = [np.zeros(0)] * m
    dwell = np.ones(m, dtype=np.intp)
    for name, value in keys.levels.items():
        u = data.input_position(name, "actuators.levels")
        levels[u] = _levels(value, f"actuators.levels.{name}", lower[u], upper[u], rate[u])
        lower[u], upper[u] = levels[u][[0, -1]]
    for name, value in keys.dwell.items():
        u = data.input_position(name, "actuators.dwell")
        key = f"actuators.dwell.{name}"
        if not len(levels[u]):
            raise InputError(f"{key} needs actuators.levels.{name}")
        if as_count(value, key) > MAX_DWELL:
            raise InputError(f"{key} is past the limit of {MAX_DWELL:,} steps")
        dwell[u] = value
    for name, place, low, high, own in zip(data.inputs, safe, lower, upper, levels, strict=True):
        if place < low or place > high or (len(own) and not np.isnan(place) and place not in own):
            raise InputError(f"actuators.safe.{name} is {place:g}, which that actuator cannot take")
    for name, least, most in zip(data.inputs, least_move, np.minimum(rate, upper - lower), strict=True):
        if not 0 <= least <= most:
            raise InputError(f"actuators.least_move.{name} must not be negative, nor exceed its rate or its range")
    rules = InputRules(safe, tuple(levels), dwell, least_move, _exclusive(keys.exclusive, data, lower, safe))
    return Actuators(frozen(lower), frozen(upper), frozen(rate)), rules


def _exclusive(groups: list[list[str]], data: Named, lower: Array, safe: Array) -> tuple[Indices, ...]:
    found = tuple(np.unique([data.input_position(name, "actuators.exclusive") for name in names]) for names in groups)
    for names, group in zip(groups, found, strict=True):
        if len(group) < 2:
            raise InputError(f"actuators.exclusive: {names} must name at least two different inputs")
        if not np.isfinite(lower[group]).all():
            raise InputError(f"actuators.exclusive: each of {names} needs actuators.lower, which is where it is off")
        if (safe[group] > lower[group]).sum() > 1:
            raise InputError(f"actuators.safe has more than one of {names} on, which actuators.exclusive forbids")
    return found


def _levels(value: Any, key: str, lower: float, upper: float, rate: float) -> Array:
    levels = np.unique(as_array(value, key, (None,)))
    if not 2 <= len(levels) <= MAX_LEVELS:
        raise InputError(f"{key} must hold from 2 to {MAX_LEVELS} different values")
    if levels[0] < lower or levels[-1] > upper:
        raise InputError(f"{key} reaches outside actuators.lower and actuators.upper")
    if np.diff(levels).max() > rate:
        raise InputError(f"{key} has a step of {np.diff(levels).max():g}, which actuators.rate does not allow")
    return levels
