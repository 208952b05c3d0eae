"""A disturbance's forecast from its own history: a mean, seasons, and an autoregression of what those leave."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, Indices


def rotations(periods: Array) -> Array:
    """The matrix that moves a pair of states once around a circle in each of those periods."""
    found = np.zeros((2 * len(periods),) * 2)
    for place, angle in enumerate(2 * np.pi / periods):
        own = slice(2 * place, 2 * place + 2)
        found[own, own] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return found


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Time t counts from the first step after the history."""

    mean: float
    periods: Array  # in steps
    amplitudes: Array  # [period, of the cosine or of the sine]
    coefficients: Array  # of the autoregression, the newest lag first
    latest: Array  # what the seasons left of the history's last values, the newest first

    def seasonal(self, times: Array | Indices) -> Array:
        angles = 2 * np.pi * np.asarray(times)[..., None] / self.periods
        return np.asarray(self.mean + np.cos(angles) @ self.amplitudes[:, 0] + np.sin(angles) @ self.amplitudes[:, 1])

    def expected(self, steps: int) -> Array:
        """The forecast for t = 0 ... steps - 1."""
        return np.asarray(self.seasonal(np.arange(steps)) + self.carried(self.latest, steps))

    def carried(self, latest: Array, steps: int) -> Array:
        """What the autoregression makes of those values over the next steps. Leading indices are forecasts."""
        found = np.zeros((*latest.shape[:-1], steps))
        for k in range(steps if len(self.coefficients) else 0):
            found[..., k] = latest @ self.coefficients
            latest = np.concatenate([found[..., k, None], latest[..., :-1]], axis=-1)
        return found

    def describe(self) -> str:
        parts = [f"seasons of {', '.join(f'{period:.4g}' for period in self.periods)} steps"] * bool(len(self.periods))
        parts += [f"an autoregression of {len(self.coefficients)} lag(s)"] * bool(len(self.coefficients))
        return " and ".join(parts) or "its mean"
