"""A disturbance's forecast from its own history: a mean, seasons, and an autoregression of what those leave."""

from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Array, Indices


def rotations(periods: Array) -> Array:
    """The matrix that moves a pair of states once around a circle in each of those periods."""
    found = np.zeros((2 * len(periods),) * 2)
    for place, angle in enumerate(2 * np.pi / periods):
        own = slice(2 * place, 2 * place + 2)
        found[own, own] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return found


def before_each(values: Array, origins: Indices, count: int) -> Array:
    """So many values before each origin, the newest first. Those before the first count as 0."""
    return np.pad(values, (count, 0))[origins[:, None] + count - 1 - np.arange(count)]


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

    def pulses(self, steps: int) -> Array:
        """The values 0 ... steps - 1 steps after a surprise of 1."""
        return np.append(1.0, self.carried(np.eye(1, len(self.coefficients))[0], steps - 1))

    def errors(self, values: Array, origins: Indices, steps: int, first: int | None = None) -> Array:
        """Of the forecasts of each of those rows and the next ones, from the rows before. Indexed [origin, step].

        The values begin at the time `first`, or else end with the history. A NaN is a step that has no row.
        """
        left = values - self.seasonal(np.arange(len(values)) + (-len(values) if first is None else first))
        carried = self.carried(before_each(np.nan_to_num(left), origins, len(self.coefficients)), steps)
        return np.asarray(left[np.minimum(origins[:, None] + np.arange(steps), len(left) - 1)] - carried)

    def from_time(self, time: int) -> "Forecaster":
        """With that time as its new 0. What the history's last values say of it is dropped."""
        turned = (self.amplitudes @ [1, -1j]) * np.exp(2j * np.pi * time / self.periods)
        return replace(self, amplitudes=np.column_stack([turned.real, -turned.imag]), latest=self.latest * (time == 0))

    @property
    def unknowns(self) -> int:
        return 1 + self.amplitudes.size + len(self.coefficients)

    def system(self) -> tuple[Array, Array, Array, Array]:
        """(A, c, k, z at time 0), for d = c z + e and z+ = A z + k e. The states are 1, the seasons and the lags."""
        seasons, order = slice(1, 1 + self.amplitudes.size), len(self.coefficients)
        A, k = np.eye(self.unknowns), np.eye(1, self.unknowns, seasons.stop)[0]
        A[seasons, seasons] = rotations(self.periods)
        A[seasons.stop :, seasons.stop :] = np.eye(order, k=-1) + np.outer(k[seasons.stop :], self.coefficients)
        c = np.concatenate([[self.mean], np.tile([1, 0], len(self.periods)), self.coefficients])
        return A, c, k, np.concatenate([[1], self.amplitudes.ravel(), self.latest])

    def describe(self) -> str:
        parts = [f"seasons of {', '.join(f'{period:.4g}' for period in self.periods)} steps"] * bool(len(self.periods))
        parts += [f"an autoregression of {len(self.coefficients)} lag(s)"] * bool(len(self.coefficients))
        return " and ".join(parts) or "its mean"
