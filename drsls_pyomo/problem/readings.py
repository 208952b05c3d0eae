"""Which logged readings count: `[sensors]` and `data.outliers`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..identification.glitches import find_glitches
from ..logs.trajectories import Trajectories
from ..support.arrays import Array, as_array, frozen
from .schema import SensorKeys, parse


def sensor_ranges(table: Mapping[str, Any] | None, data: Trajectories) -> Array:
    """The least and the most that each output can read, indexed [side, output]."""
    keys, n = parse(SensorKeys, {} if table is None else table, "sensors"), len(data.states)
    ranges = np.repeat([[-np.inf], [np.inf]], n, axis=1)
    for ends, side in zip(ranges, ("lower", "upper"), strict=True):
        for name, value in getattr(keys, side).items():
            if (column := data.position(name, f"sensors.{side}")) >= n:
                raise InputError(f"sensors.{side}: {name!r} is an input, and this table is by output")
            ends[column] = as_array(value, f"sensors.{side}.{name}", ())
    if (crossed := ranges[0] >= ranges[1]).any():
        raise InputError(f"sensors: the lower limit of {data.states[crossed.argmax()]!r} is not below its upper limit")
    return frozen(ranges)


def trusted(data: Trajectories, ranges: Array, outliers: str) -> Trajectories:
    """Without the rows that hold a reading outside its sensor's range or, under "drop", a glitch."""
    if outliers not in ("drop", "keep"):
        raise InputError(f'data.outliers must be "drop" or "keep", not {outliers!r:.40}')
    if np.isfinite(ranges).any():
        readings = data.values[:, : len(data.states)]
        data = data.without((readings < ranges[0]) | (readings > ranges[1]), "lie outside [sensors], and were left out")
    if outliers == "drop":
        reason = 'are glitches, which the plant did not follow, and were left out; data.outliers = "keep" keeps them'
        data = data.without(find_glitches(data), reason)
    return data
