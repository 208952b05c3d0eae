"""How well a measured disturbance can be forecast from its own past."""

import numpy as np

from ..support.arrays import Array, Indices, Mask

_ORDERS = (0, 1, 2, 3, 5, 8)
_FOLDS = 5
# A higher order has to bring the held-out error down by this share, and by what chance gives it in so many rows.
_LEAST_GAIN = 0.01
_CHANCE_ROWS = 6.0
_LEADS = 4  # steps ahead over which forecasts are compared: later ones are made again before they matter
_STABLE = 0.999


def before_each(values: Array, origins: Indices, count: int) -> Array:
    """So many values before each origin, the newest first. Those before the first count as 0."""
    return np.pad(values, (count, 0))[origins[:, None] + count - 1 - np.arange(count)]


def _misses(values: Array, order: int, seen: Mask, origins: Indices, steps: int) -> Array:
    """Of an autoregression that is fitted to the `seen` rows, from each origin on: [origin, step]."""
    left = values - values[seen].mean()
    coefficients = np.linalg.lstsq(before_each(left, np.flatnonzero(seen), order), left[seen], rcond=1e-8)[0]
    if order and (growth := np.abs(np.roots(np.append(1, -coefficients))).max()) > _STABLE:
        coefficients = coefficients * (_STABLE / growth) ** np.arange(1, order + 1)
    latest = before_each(left, origins, order)
    misses = left[np.minimum(origins[:, None] + np.arange(steps), len(left) - 1)]
    for k in range(steps if order else 0):
        latest = np.column_stack([latest @ coefficients, latest[:, :-1]])
        misses[:, k] -= latest[:, 0]
    return np.asarray(misses)


def forecast_misses(values: Array, origins: Indices, steps: int) -> Array:
    """The same, at the lowest order that does about as well as any on parts of the log that its fit has not seen."""
    folds = np.arange(len(values)) * _FOLDS // len(values)

    def held_out_error(order: int) -> float:
        parts = (
            _misses(values, order, folds != fold, np.flatnonzero(folds == fold), min(steps, _LEADS))
            for fold in set(folds)
        )
        return float(np.sqrt(np.mean(np.concatenate(list(parts)) ** 2)))

    errors = {order: held_out_error(order) for order in _ORDERS if order <= len(values) // _ORDERS[-1]}
    better = 1 - max(_LEAST_GAIN, _CHANCE_ROWS / len(values))
    order = next(order for order, error in errors.items() if better * error <= min(errors.values()))
    return _misses(values, order, np.ones(len(values), dtype=bool), origins, steps)
