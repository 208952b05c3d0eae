"""What the last step brought, as far as the new outputs show it, and whether they can be believed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, Mask
from .brief import Brief

_STARTS = np.array([0.0, -1, -0.1, 0.1, 0.2, 0.4, 1, 3])  # in wild deviations: the mean, the lowest ... the highest
_NEWTON_STEPS = 4  # each can cross one kink
_NUDGE = 1e-5
_FITS = 1e-7


@dataclass(frozen=True, eq=False)
class LastStep:
    """The step whose inputs have acted. Its disturbances are `expected`, give or take a `wild` deviation."""

    brief: Brief
    past: Array
    late: Array
    expected: Array
    wild: Array  # 0 where a value is known
    floors: Array

    def rolled(self, disturbances: Array, past: Array | None = None) -> Array:
        """For each row of disturbances, this step and the next: [row, step, column]."""
        balances = self.brief.balances
        past = self.past if past is None else past
        return balances.roll(past, past[-1, balances.input_columns], disturbances[:, None], self.late)

    def outputs(self, disturbances: Array, past: Array | None = None) -> Array:
        return self.rolled(disturbances, past)[:, 1, : self.brief.balances.n]

    def is_implausible(self, reading: Array) -> Mask:
        """By output: whether wild disturbances, a lost or doubled delivery and a miscount together cannot
        explain it.
        """
        balances = self.brief.balances
        deviations = np.diag(self.wild)
        found = self.outputs(self.expected + np.vstack([0 * self.wild, deviations, -deviations]))
        expected = found[0]
        changes = np.abs(found[1:] - found[0]).reshape(2, len(self.wild), -1)
        room = changes.max(axis=0).sum(axis=0) + np.abs(expected) / 2
        if not (np.abs(reading - expected) > room).any():
            return np.zeros(len(reading), dtype=bool)
        amounts = np.maximum(np.abs(self.past[:, balances.input_columns]).max(axis=0), self.brief.rates)
        is_reached = np.isfinite(balances.delays[balances.input_columns, : balances.n])
        gains = np.abs(balances.taps[:, :, balances.input_columns]).max(axis=(0, 1))
        return np.asarray(
            np.abs(reading - expected) > room + (gains * amounts + np.abs(self.late).sum(axis=0)) @ is_reached
        )

    def explained(self, reading: Array) -> tuple[Array, Array, Array]:
        """The least and the most that each disturbance can have been, and a value between. NaN in a reading is unknown.

        Newton's method starts from several values. Where a min hides a disturbance they end apart, and show its range.
        """
        balances = self.brief.balances
        is_read = np.isfinite(reading)
        is_kinked = bool(len(balances.kinked))
        starts = np.maximum(self.expected + np.outer(_STARTS[: None if is_kinked else 1], self.wild), self.floors)
        found = starts

        def misses(disturbances: Array) -> Array:
            return np.asarray((self.outputs(disturbances) - reading)[:, is_read])

        for _ in range(_NEWTON_STEPS if is_kinked else 1):
            miss, slopes = _linearised(misses, found, self.wild)
            found = found - self.wild * (np.linalg.pinv(slopes, rcond=_NUDGE) @ miss[..., None])[..., 0]
            found = np.maximum(found, self.floors) if is_kinked else found
        is_felt = (balances.delays[balances.channels :, : balances.n] == 0)[:, is_read]
        errors = np.abs(misses(found)) @ is_felt.T  # [start, disturbance]
        fits = errors <= errors.min(axis=0) + _FITS * (self.wild + np.abs(self.expected))
        stays = fits & (np.abs(found - starts) <= _FITS * self.wild) & (self.wild > 0)
        low = np.where(fits, found, np.inf).min(axis=0)
        high = np.where(fits, found, -np.inf).max(axis=0)
        value = found[fits.argmax(axis=0), np.arange(len(low))]
        is_exact = high - low <= _NUDGE * self.wild
        is_hidden = ~is_felt.any(axis=1) & (self.wild > 0)
        low = np.where(is_hidden | (stays[1 % len(starts)] & ~is_exact), -np.inf, np.where(is_exact, value, low))
        high = np.where(is_hidden | (stays[-1] & ~is_exact), np.inf, np.where(is_exact, value, high))
        return low, high, value


def _linearised(function: Callable[[Array], Array], points: Array, units: Array) -> tuple[Array, Array]:
    """Its values at those points, and its slopes for a unit of each coordinate: [point, value, coordinate]."""
    nudged = points[:, None] + _NUDGE * np.vstack([0 * units, np.diag(units)])
    values = function(nudged.reshape(-1, len(units))).reshape(len(points), len(units) + 1, -1)
    slopes = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / _NUDGE
    return values[:, 0], np.where(np.abs(slopes) > _FITS * np.abs(values[:, :1]).swapaxes(1, 2), slopes, 0.0)
