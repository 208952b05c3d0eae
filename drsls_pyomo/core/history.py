"""A history of the disturbances alone, as forecasts and the errors that such forecasts have had."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..support.arrays import Array, Indices, Mask
from .forecast import Forecaster
from .state_space import toeplitz


@dataclass(frozen=True, eq=False)
class History:
    """What the disturbances do to the outputs is w_k = constant + the sum over l of effects[l] d_{k-l}."""

    effects: Array  # [lag, output, disturbance]
    constant: Array
    forecasters: tuple[Forecaster, ...]
    surprises: Array  # their errors one step ahead: [row, disturbance]
    misses: Array  # the errors of the user's own forecasts, or NaN
    outlook: Array  # those forecasts for the steps to come, or NaN: [step, disturbance]
    latest: Array  # the last values, as many as the lags read, the oldest first
    mean: Array  # of each output, input and disturbance. Those that were never logged have a rough size
    spread: Array
    end: float | None = None  # the time of the last row

    @cached_property
    def follows_user(self) -> Mask:
        """By disturbance: whether a design over one horizon takes the user's forecast."""
        return np.asarray(np.isfinite(self.outlook).all(axis=0))

    @property
    def errors(self) -> Array:
        """Of the forecasts that such a design takes, by row."""
        return np.where(self.follows_user, self.misses, self.surprises)

    @cached_property
    def expected(self) -> Array:
        """Over the horizon, indexed [step, disturbance]."""
        own = np.column_stack([one.expected(len(self.outlook)) for one in self.forecasters])
        return np.where(self.follows_user, self.outlook, own)

    def errors_over(self, first_rows: Indices) -> Array:
        """Indexed [step, disturbance, window]."""
        return self.errors[first_rows + np.arange(len(self.outlook))[:, None]].swapaxes(1, 2)

    def disturbances(self, errors: Array) -> Array:
        """The forecast, met by those errors. Both are indexed [..., step, disturbance, run]."""
        found = np.empty(errors.shape)
        for column, forecaster in enumerate(self.forecasters):
            echoes = toeplitz(forecaster.pulses(len(self.outlook))[:, None, None])
            found[..., column, :] = self.expected[:, column, None] + echoes @ errors[..., column, :]
        return found

    def drawn(self, steps: int, generator: np.random.Generator) -> Array:
        """The w of so many steps to come, with surprises drawn from the past ones: [step, output]."""
        longer = replace(self, outlook=np.full((steps, len(self.forecasters)), np.nan))
        return longer.noise(generator.choice(self.surprises, steps)[..., None])[..., 0]

    def noise(self, errors: Array) -> Array:
        """The w that follows from those errors, indexed [..., step, output, run]."""
        later, known = self.disturbances(errors), len(self.latest)
        before = np.broadcast_to(self.latest[:, :, None], (*later.shape[:-3], known, *later.shape[-2:]))
        run, T = np.concatenate([before, later], axis=-3), len(self.outlook)
        parts = (effect @ run[..., known - lag : known - lag + T, :, :] for lag, effect in enumerate(self.effects))
        return np.asarray(self.constant[:, None] + sum(parts))
