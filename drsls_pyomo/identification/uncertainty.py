"""How far a fit may be off, from a jackknife that leaves out one run, or one long block of a run, at a time."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.special on first use, which a given model never comes to

from ..support.arrays import Array, Indices, places_within
from .regressors import Regressors

UNKNOWN = 100.0  # the error bound, in standard deviations, on an entry that the data say nothing about
_UNKNOWN_SPREAD = 1.0  # of drawn plants along such a direction; as large as a gain ever is, in those units
_MAX_BLOCKS = 400
_ENOUGH_RUNS = 10  # counted so that one long run among short ones is about one
_LEAST_FREEDOM = 2  # Student's t with fewer degrees of freedom has no useful quantile
_LEVEL_DRAWS = 20_000


def block_edges(lengths: Indices, autocorrelation: float) -> Indices:
    """Whole runs if there are enough of them, and otherwise blocks that outlast the residuals' memory."""
    lengths = lengths[lengths > 0]
    count, bounds = int(lengths.sum()), np.concatenate([[0], np.cumsum(lengths)])
    # The usual cube-root length of a block, grown by the memory of a first-order autoregression.
    memory = 2 * autocorrelation / max(1 - autocorrelation**2, 1e-9)
    target = np.clip((count * max(memory, 1) ** 2) ** (1 / 3), count / _MAX_BLOCKS, max(count / 10, 1))
    if count**2 >= _ENOUGH_RUNS * (lengths**2).sum():
        target = count
    parts = np.maximum(lengths // target, 1).astype(np.intp)
    part = places_within(parts)
    starts = np.repeat(bounds[:-1], parts) + part * np.repeat(lengths, parts) // np.repeat(parts, parts)
    return np.append(starts[:: 1 + len(starts) // (_MAX_BLOCKS + 1)], count)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    regressors: Regressors
    first_rows: Indices  # of each block
    shifts: Array  # how the estimate moves, indexed [block left out, regressor, state]
    shares: Array  # each block's part in each regressor's variance
    unseen: Array  # the projector onto the combinations of regressors that never varied

    @property
    def unknown(self) -> np.ndarray:
        """The columns of [A B] that the data do not determine."""
        return np.diag(self.unseen)[: self.regressors.modelled] > 1e-4

    @property
    def _deviations(self) -> Array:
        """Their sum of squares is the jackknife's variance of [A B]."""
        blocks = len(self.shifts)
        return np.asarray(self.shifts[:, : self.regressors.modelled] * np.sqrt((blocks - 1) / blocks))

    @property
    def _freedom(self) -> Array:
        """Satterthwaite's degrees of freedom: few where a few blocks hold most of the information."""
        shares = self.shares[:, : self.regressors.modelled]
        effective = shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-300)
        return np.asarray(np.maximum(effective - 1, _LEAST_FREEDOM))

    @property
    def freedom(self) -> float:
        """Of the Student's t that the whole estimate is taken to follow."""
        return float(np.median(self._freedom))

    def _in_units(self, changes: Array) -> Array:
        return changes.swapaxes(-1, -2) * self.regressors.units[:, : self.regressors.modelled]

    def entry_bounds(self, confidence: float) -> Array:
        """Half-widths that hold for all entries of [A B] at once."""
        length = np.sqrt((self._deviations**2).sum(axis=0))
        # The level that each entry needs, given how the entries move together: the largest of correlated normals.
        directions = (self._deviations / np.maximum(length, 1e-300)).reshape(len(self.shifts), -1)
        factor = np.linalg.qr(directions, mode="r")
        draws = np.random.default_rng(0).standard_normal((_LEVEL_DRAWS, len(factor))) @ factor
        level = scipy.special.ndtr(np.quantile(np.abs(draws).max(axis=1), confidence))
        bounds = scipy.special.stdtrit(self._freedom, level)[:, None] * length
        bounds[self.unknown] = UNKNOWN
        return self._in_units(bounds)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Changes to [A B] from the estimator's distribution, with its correlations: [plant, state, column]."""
        modelled, n = self.regressors.modelled, self.regressors.n
        freedom = self.freedom
        students = np.sqrt(freedom / generator.chisquare(freedom, (count, 1)))
        changes = np.tensordot(students * generator.standard_normal((count, len(self.shifts))), self._deviations, 1)
        if self.unknown.any():
            wide = _UNKNOWN_SPREAD * generator.standard_normal((count, len(self.unseen), n))
            changes += self.unseen[:modelled] @ wide
        return self._in_units(changes)

    def factors(self) -> Array:
        """Changes to [A B F] whose outer products sum to the estimator's covariance: [factor, state, column]."""
        blocks, n = len(self.shifts), self.regressors.n
        parts = [self.shifts[:, :-1] * np.sqrt((blocks - 1) / blocks)]
        if self.unknown.any():
            sizes, directions = np.linalg.eigh(self.unseen)
            never_varied = _UNKNOWN_SPREAD * directions[:-1, sizes > 0.5]
            parts.append(np.einsum("zd,st->dszt", never_varied, np.eye(n)).reshape(-1, len(never_varied), n))
        return np.concatenate(parts).swapaxes(1, 2) * self.regressors.units

    def optimism(self, rows: Indices) -> Array:
        """What the residuals at those rows gain under the fit that left out their block, by state last."""
        block = np.searchsorted(self.first_rows, rows, side="right") - 1
        spread = self.regressors.data.moments[1][: self.regressors.n]
        return np.asarray(-np.einsum("...z,...zs->...s", self.regressors.at(rows), self.shifts[block]) * spread)
