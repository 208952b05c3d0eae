"""An even clock whose times were saved with too few digits."""

import numpy as np

from ..support.arrays import Array
from .table import Table

_UNEVEN_SHARE, _UNEVEN_BY = 0.1, 0.2  # of the steps, and of the usual one: one lost row is a gap, and no rounding
_MOST_SIZES = 12  # rounding leaves a few sizes of step, where jitter leaves many
_ROWS_PER_STRETCH = 20  # a straight line fits any few rows
_CLEARLY = 0.8  # two mean distances in white noise are nearer than this to each other
_GAP = 1.5  # times the coarsest step that rounding makes


def shortest(value: float, error: float) -> float:
    """The number with the fewest digits within that error."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next((short for short in candidates if abs(short - value) <= error), value)


def _interleaved(steps: Array, values: Array) -> bool:
    """Whether the rows that share a time may be different signals or runs. If not, each is nearest to the next row."""
    period = round(len(steps) / np.count_nonzero(steps))
    if period <= 1:
        return False
    near, far = (np.nansum(np.abs(values[lag:] - values[:-lag]), axis=0) for lag in (1, period))
    return not (near < _CLEARLY * far).all()


def unrounded(table: Table, times: Array, values: Array) -> Array:
    """The even times that round to those, if there are such. Otherwise the same."""
    steps = np.diff(times)
    if len(steps) < _ROWS_PER_STRETCH or not (steps > 0).any() or np.isnan(times).any():
        return times
    sample = steps[:10_000]
    usual = np.median(sample)
    sizes = sample[sample > 0]
    if not len(sizes) or (usual and (np.abs(sample - usual) > _UNEVEN_BY * usual).mean() < _UNEVEN_SHARE):
        return times
    coarsest = np.quantile(steps[steps > 0], 0.99, method="lower")
    stretch = np.append(0, np.cumsum((steps < 0) | (steps > _GAP * coarsest)))
    counts = np.bincount(stretch)
    kinds = np.unique(np.round(sizes[sizes <= _GAP * coarsest] / coarsest, 4))
    if len(kinds) > _MOST_SIZES or len(counts) * _ROWS_PER_STRETCH > len(times) or _interleaved(steps, values):
        return times
    place, late = (part - (np.bincount(stretch, part) / counts)[stretch] for part in (np.arange(len(times)), times))
    step = shortest(place @ late / (place @ place), kinds[0] * coarsest / counts.max() / 2)
    even = times - late + step * place
    # Rounding to the nearest digit moves a time by half of it, and cutting the digits off does so about the mean.
    digit = coarsest if (steps == 0).any() else np.ptp(kinds) * coarsest
    if np.abs(even - times).max() >= 0.75 * digit or not np.isclose(coarsest / digit, round(coarsest / digit), 0.01):
        return times
    table.notes.append(f"{table.source}: the times are rounded, so the rows are taken as evenly spaced, at {step:.6g}")
    return np.asarray(even)
