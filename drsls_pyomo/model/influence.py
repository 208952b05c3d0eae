"""Which of a log's signals help to predict which others, before any has a role."""

from collections.abc import Sequence

import numpy as np
import scipy  # loads scipy.special on first use

from ..data.trajectories import Trajectories
from .orders import thinned

# A signal's past is summed up by its means between these steps back, which reach over dead time and average noise.
_EDGES = (0, 1, 2, 3, 5, 9, 17, 33)
_ROWS_PER_UNKNOWN = 4
_MOST_ROWS = 20_000
_PASTS_PER_RUN = 4  # a run's first rows have no past, and this leaves three quarters of it
_LEVEL = 1e-6  # of each test. Dozens are made on one log, and the residuals are not Gaussian
_LEAST_SHARE = 0.02  # of the error: in a long log, any slight nonlinearity would pass the test
_FLUKES, _PLAIN_SHARE = 3, 0.5  # jumps of two staircases meet by chance, so a lesser share must outlast its best rows
_EXACT = 1e-8  # of a signal's variance: a logger's rounding


class Influence:
    """Signals are the log's columns, by number."""

    def __init__(self, data: Trajectories) -> None:
        count = len(data.columns)
        (mean, spread, _) = data.moments
        values = (data.values - mean) / spread
        for terms in range(len(_EDGES) - 1, 0, -1):
            edges = _EDGES[: terms + 1]
            rows = thinned(data.transitions(edges[-1] - 1), _MOST_ROWS)
            rows = rows[np.isfinite(values[rows + 1]).all(axis=1)]
            if len(rows) >= _ROWS_PER_UNKNOWN * count * terms and _PASTS_PER_RUN * edges[-1] <= data.typical_length:
                break
        spans = zip(edges, edges[1:], strict=False)
        pasts = [values[rows[:, None] - np.arange(near, far)].mean(axis=1) for near, far in spans]
        self._table = np.stack([values[rows + 1], *pasts], axis=2)  # [row, signal, the present and then the past]
        self._table -= self._table.sum(axis=0) / max(len(rows), 1)
        self.rows = len(rows)
        self._spread = spread

    def _squared_errors(self, effect: int, columns: list[np.ndarray]) -> tuple[np.ndarray, int]:
        z = np.hstack([self._table[:, effect, 1:], *columns])
        target = self._table[:, effect, 0]
        left = target - z @ np.linalg.lstsq(z, target, rcond=1e-9)[0]
        return left**2 + _EXACT, z.shape[1]

    def share(
        self,
        causes: Sequence[int],
        effect: int,
        given: Sequence[int] = (),
        at_once: bool = False,
        now: Sequence[int] = (),
    ) -> float:
        """Of the effect's one-step error, what the causes' past takes away beyond the given signals' past.

        With `at_once`, what their present takes away beyond all that past. Of the signals in `now`, the present is
        given too. It is 0 where chance could explain it.
        """
        if not causes:
            return 0.0
        known = [self._table[:, one, 1:] for one in given if one != effect and one not in causes]
        known += [self._table[:, one] for one in now]
        past, present = ([self._table[:, one, part] for one in causes] for part in (slice(1, None), slice(1)))
        base, added = (known + past, present) if at_once else (known, past)
        (without, fewer), (with_them, more) = (self._squared_errors(effect, z) for z in (base, base + added))
        if (freedom := self.rows - more - 1) < 1:
            return 0.0
        gains = np.sort(without - with_them)
        share = float(gains.sum() / without.sum())
        sure = max(gains.sum() if share > _PLAIN_SHARE else gains[:-_FLUKES].sum(), 0)
        chance = scipy.special.fdtrc(more - fewer, freedom, sure / with_them.sum() * freedom / (more - fewer))
        return share if chance < _LEVEL and share > _LEAST_SHARE else 0.0

    def explained_by_difference(self, first: int, second: int, effect: int) -> float:
        """Of all that two signals explain of the effect, the share that their difference explains alone."""
        one, other = (self._table[:, signal] * self._spread[signal] for signal in (first, second))
        alone, apart, joined = (self._squared_errors(effect, z)[0].sum() for z in ([], [one, other], [one - other]))
        return float((alone - joined) / max(alone - apart, 1e-300))
