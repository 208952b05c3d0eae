"""Choose a disturbance's forecaster, from seasons and an autoregression, by how it does on held-out history."""

from collections.abc import Sequence

import numpy as np

from ..core.forecast import Forecaster, before_each
from ..support.arrays import Array, Mask
from .periods import repeating

_ORDERS = (0, 1, 2, 3, 5, 8)
_MOST_HARMONICS = 6
_FOLDS = 5
# A richer forecaster has to bring the held-out error down by this share, and by what chance gives it in so many rows.
_LEAST_GAIN, _CHANCE_ROWS = 0.01, 6.0
_ROWS_PER_UNKNOWN = 8
_LEAST_CYCLES = 2
_LEADS = 4  # steps ahead over which forecasts are compared: later ones are made again before they matter
_MOST_ROWS = 20_000
_SNAP = 0.25  # cycles over the whole history, by which a peak may miss a whole period and still be taken for it
_DAY, _YEAR = 86400.0, 365.25 * 86400.0
_STABLE = 0.999


def _waves(times: Array, periods: Array) -> Array:
    angles = 2 * np.pi * times[:, None] / periods
    return np.column_stack(
        [np.ones(len(times)), np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(times), -1)]
    )


def _fitted(values: Array, periods: Array, order: int, seen: Mask) -> Forecaster:
    waves, seen = _waves(np.arange(-len(values), 0.0), periods), seen & ~np.isnan(values)
    sizes = np.asarray(np.linalg.lstsq(waves[seen], values[seen], rcond=1e-8)[0], dtype=float)
    left, rows = np.nan_to_num(values - waves @ sizes), np.flatnonzero(seen)
    coefficients = np.asarray(np.linalg.lstsq(before_each(left, rows, order), left[rows], rcond=1e-8)[0], dtype=float)
    if order and (growth := np.abs(np.roots(np.append(1, -coefficients))).max()) > _STABLE:
        coefficients = coefficients * (_STABLE / growth) ** np.arange(1, order + 1)
    return Forecaster(float(sizes[0]), periods, sizes[1:].reshape(-1, 2), coefficients, left[::-1][:order])


def held_out_error(values: Array, periods: Array, order: int, steps: int) -> float:
    """The root mean square, with each part of the history forecast by a fit that has not seen it."""
    folds, squares = np.arange(len(values)) * _FOLDS // len(values), []
    for fold in np.unique(folds):
        origins = np.flatnonzero(folds == fold)
        squares.append(_fitted(values, periods, order, folds != fold).errors(values, origins, steps) ** 2)
    return float(np.sqrt(np.nanmean(np.concatenate(squares))))


def calendar_periods(seconds: float | None) -> list[float]:
    """A day, a week and a year, in steps of that length."""
    if seconds is None:
        return []
    periods = np.array([_DAY, 7 * _DAY, _YEAR]) / seconds
    return [*periods.tolist(), float(np.round(periods[-1]))]


def _candidates(values: Array, known: Sequence[float]) -> list[float]:
    rows, found = len(values), list(known)
    for period in repeating(
        np.nan_to_num(values - np.nanmean(values))[None], least_cycles=_LEAST_CYCLES + 1, least_period=2.0
    ):
        found.append(float(round(period)) if abs(rows / period - rows / round(period)) < _SNAP else period)
    return [period for period in dict.fromkeys([*found, 7.0, 12.0]) if 2 <= period <= rows / _LEAST_CYCLES]


def fit_forecaster(
    values: Array, horizon: int, with_seasons: bool = True, known: Sequence[float] = (), with_memory: bool = True
) -> Forecaster:
    """From evenly spaced values, with NaN for any that is missing. `known` has periods worth trying, in steps."""
    if len(values) > _MOST_ROWS:
        return fit_forecaster(values[-_MOST_ROWS:], horizon, with_seasons, known, with_memory)
    steps, affordable = min(horizon, _LEADS), len(values) // _ROWS_PER_UNKNOWN
    periods, order, better = np.zeros(0), 0, 1 - max(_LEAST_GAIN, _CHANCE_ROWS / len(values))
    best = held_out_error(values, periods, order, steps) if affordable else 0.0

    def improved(tried: list[tuple[Array, int]]) -> bool:
        """Takes the simplest that is about as good as any, if it beats the present one."""
        nonlocal periods, order, best
        tried = [(own, lags) for own, lags in tried if 2 * len(own) + lags <= affordable]
        errors = [held_out_error(values, *one, steps) for one in tried]
        if not errors or min(errors) >= better * best:
            return False
        place = next(place for place, error in enumerate(errors) if better * error <= min(errors) and error < best)
        (periods, order), best = tried[place], errors[place]
        return True

    def seasons_added() -> list[tuple[Array, int]]:
        found = []
        for count in range(1, _MOST_HARMONICS + 1):
            for period in candidates:
                new = [
                    one
                    for one in period / np.arange(1, count + 1)
                    if one >= 2 and not np.isclose(one, periods, rtol=0.01).any()
                ]
                found += [(np.append(periods, new), order)] * (bool(new) and period / count >= 2)
        return found

    candidates = _candidates(values, known) if with_seasons else []
    while improved(seasons_added()):
        pass
    improved([(periods, lags) for lags in _ORDERS[1:] if with_memory])
    return _fitted(values, periods, order, np.ones(len(values), dtype=bool))
