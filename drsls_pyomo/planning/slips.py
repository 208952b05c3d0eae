"""Whether a loop has lost count of its steps: its latest values then fit the season much better at another phase."""

import numpy as np

from .forecaster import FEW
from .forecasts import Forecasts

_CYCLES = 4  # that show the season, before the two in which a slip is looked for
_LEAST_STEPS = 5  # after a slip, so that a holiday is not taken for one
_CLEAR_GAIN = 50.0  # in variances of the noise
_LOOSE_FIT = 3.0  # times that variance, which the moved season may leave


def season_slip(forecasts: Forecasts) -> tuple[int, int] | None:
    """For how many steps the count has been out, and by how much."""
    for d, forecaster in enumerate(forecasts.forecasters):
        for period in forecaster.setup.periods if forecaster.is_surprised() else ():
            if str(period) not in forecaster.findings():
                continue
            latest = forecasts.sightings[-(_CYCLES + 2) * period :]
            values = np.array([one.low[d] if one.low[d] == one.high[d] else np.nan for one in latest])
            phases = forecasts.calendar.phases(np.array([one.tick for one in latest])) % period
            if slip := _slip(values[np.isfinite(values)], phases[np.isfinite(values)], period):
                return slip
    return None


def _slip(values: np.ndarray, phases: np.ndarray, period: int) -> tuple[int, int] | None:
    early = slice(-2 * period)
    counts = np.bincount(phases[early], minlength=period)
    if counts.min() < 2 or counts.sum() < period + FEW:
        return None
    season = np.bincount(phases[early], values[early]) / counts
    variance = ((values[early] - season[phases[early]]) ** 2).sum() / (counts.sum() - period)
    shifts = np.arange(-(period // 2), period - period // 2)
    squares = (values[early.stop :] - season[(phases[early.stop :] + shifts[:, None]) % period])[:, ::-1] ** 2
    gains = (squares[period // 2] - squares).cumsum(axis=1)  # [shift, steps since the slip, less one]
    best, last = np.unravel_index(gains.argmax(), gains.shape)
    is_clear = (
        gains[best, last] > _CLEAR_GAIN * variance + _LOOSE_FIT * squares[best, : last + 1].sum()
        and squares[best, : last + 1].mean() < _LOOSE_FIT * variance
    )
    return (int(last) + 1, int(shifts[best])) if is_clear and last + 1 >= max(_LEAST_STEPS, period // 2) else None
