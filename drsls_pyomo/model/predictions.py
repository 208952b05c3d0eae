"""How well a model's recursion predicts a log, beside the guess that nothing changes."""

from dataclasses import dataclass

import numpy as np

from ..core.dynamics import Dynamics
from ..core.model import Model
from ..data.trajectories import Trajectories
from ..support.arrays import Array, Indices
from .orders import thinned

_CHUNK_ROWS = 50_000
_WINDOWS = 600
_LONGEST = 30


def residuals_over(whole: Dynamics, data: Trajectories) -> Array:
    """The next outputs less the recursion's, indexed [row, output], with NaN where it cannot take that step."""
    values = data.values
    found = np.full((len(values), whole.n), np.nan)
    for rows in np.array_split(every := data.transitions(whole.depth), len(every) // _CHUNK_ROWS + 1):
        found[rows] = values[rows + 1, : whole.n]
        for back, taps in enumerate(whole.by_lag):
            if taps.any():
                found[rows] -= values[rows - back] @ taps.T
    return found


@dataclass(frozen=True, eq=False)
class Predictions:
    starts: Indices  # the row that each starts from
    predicted: Array  # [window, step from 1, output]
    logged: Array
    present: Array  # [window, 1, output]

    @classmethod
    def of(cls, model: Model, data: Trajectories, horizon: int) -> "Predictions":
        """A fit's errors are enlarged to what they are where it has not seen the log."""
        depth = model.whole.depth
        steps = max(min(horizon, _LONGEST, int(data.lengths.max()) - 1 - depth), 1)
        starts = thinned(data.window_starts(steps, 1, depth)[0], _WINDOWS)
        covered = starts[:, None] + np.arange(steps)
        residuals = residuals_over(model.whole, data)
        innovations = (residuals - np.nanmean(residuals, axis=0))[covered]
        innovations *= model.uncertainty.optimism if model.uncertainty else 1.0
        with np.errstate(all="ignore"):  # a prediction's error obeys the model's own recursion
            missed = model.unforced(innovations.transpose(1, 2, 0)).transpose(2, 0, 1)
        logged = data.values[covered + 1, : model.n]
        return cls(starts, logged - missed, logged, data.values[starts, None, : model.n])

    def errors(self, guess: Array, steps: int | None = None) -> Array:
        """By output, the root mean square over the first so many steps."""
        with np.errstate(all="ignore"):
            return np.asarray(np.sqrt(((guess - self.logged)[:, :steps] ** 2).mean(axis=(0, 1))))


def prediction_faults(model: Model, data: Trajectories, horizon: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Why the model is of no use, and else why to doubt it."""
    found = Predictions.of(model, data, horizon)
    at_once, ahead = (
        ~(found.errors(found.predicted, steps) < found.errors(found.present, steps)) & ~data.moments[2][: model.n]
        for steps in (1, None)
    )
    if not ahead.any():
        return (), ()
    names = " and ".join(map(repr, np.array(data.states)[ahead].tolist()))
    fault = f"the model predicts {names} no better than the guess that nothing changes"
    if (ahead & at_once).all():
        return (f"{fault}. Look for a jump or an outage in the log, or run a plant test with `drsls experiment`",), ()
    return (), (
        f"over {found.predicted.shape[1]} steps, {fault}. A tight controller in the log does that even to a right "
        "model; otherwise look for a jump or an outage in the log, or run a plant test with `drsls experiment`",
    )
