"""Which logged readings count: `[sensors]` and `data.outliers`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..data.columns import Named
from ..data.names import find_column
from ..data.trajectories import Trajectories
from ..errors import InputError
from ..model.glitches import find_glitches
from ..model.timing import without_repeats
from ..support.arrays import Array, as_array, frozen
from .schema import SensorKeys, parse

_WRAP = 0.8  # of an output's range, in one row
_RARE = 0.1  # the most that such jumps may be of the rows
_FILLED = 0.15  # of its range, which the standard deviation of an angle exceeds, and that of a signal with spikes not


def sensor_ranges(table: Mapping[str, Any] | None, data: Named) -> Array:
    """The least and the most that each column can read, indexed [side, column]."""
    keys = parse(SensorKeys, {} if table is None else table, "sensors")
    ranges = np.repeat([[-np.inf], [np.inf]], len(data.columns), axis=1)
    for ends, side in zip(ranges, ("lower", "upper"), strict=True):
        for name, value in getattr(keys, side).items():
            known = name if name in data.columns else data.numbers.get(name, name)
            column = find_column(known, [[one] for one in data.columns], f"sensors.{side}")
            ends[column] = as_array(value, f"sensors.{side}.{name}", ())
    if (crossed := ranges[0] >= ranges[1]).any():
        raise InputError(f"sensors: the lower limit of {data.columns[crossed.argmax()]!r} is not below its upper limit")
    return frozen(ranges)


def trusted(data: Trajectories, ranges: Array, outliers: str) -> Trajectories:
    """Without the logged rows that hold a reading outside its sensor's range or, under "drop", a glitch."""
    if outliers not in ("drop", "keep"):
        raise InputError(f'data.outliers must be "drop" or "keep", not {outliers!r:.40}')
    rows = data.raw
    if np.isfinite(ranges).any():
        rows = rows.without(
            (rows.values < ranges[0]) | (rows.values > ranges[1]), "lie outside [sensors], and were left out"
        )
    if outliers == "drop":
        reason = 'are glitches, which the plant did not follow, and were left out; data.outliers = "keep" keeps them'
        rows = rows.without(find_glitches(without_repeats(rows)), reason)
    return data if rows is data.raw else rows.downsampled(data.thinning)


def wrapping(data: Trajectories) -> Iterator[str]:
    """Warnings of outputs that jump from one end of their range to the other, as an angle or a counter does."""
    for name, values in zip(data.states, data.values.T, strict=False):
        changes = np.abs(np.diff(values))[data.leads_on[:-1]]
        width = np.ptp(values)
        jumps = changes > _WRAP * width
        is_smooth = not ((changes > (1 - _WRAP) * width) & ~jumps).any() and np.median(changes) > 0
        if 0 < jumps.sum() < _RARE * len(changes) and is_smooth and values.std() > _FILLED * width:
            yield (
                f"{name!r} jumps across its whole range {jumps.sum()} time(s), as an angle does where it wraps. No "
                "linear model holds that: unwrap the column, with numpy.unwrap, and the readings and set points too"
            )
