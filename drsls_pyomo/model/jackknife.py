"""How far a fit may be off, from a jackknife that leaves out one run, or one long block of a run, at a time."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.special on first use, which a given model never comes to

from ..core.uncertainty import Uncertainty
from ..support.arrays import Array, Indices, places_within
from .regressors import Regressors

UNKNOWN = 100.0  # the error bound, in standard deviations, on an entry that the data say nothing about
_UNKNOWN_SPREAD = 1.0  # of drawn plants along such a direction; as large as a gain ever is, in those units
_MAX_BLOCKS = 400
_ENOUGH_RUNS = 10  # counted so that one long run among short ones is about one
LEAST_FREEDOM = 2  # Student's t with fewer degrees of freedom has no useful quantile
_LEVEL_DRAWS, _DRAWN_VALUES = 20_000, 20_000_000  # fewer draws for a large model keep its memory small


def block_edges(lengths: Indices, autocorrelation: float) -> Indices:
    """Whole runs if there are enough of them, and otherwise blocks that outlast the residuals' memory."""
    lengths = lengths[lengths > 0]
    count = int(lengths.sum())
    bounds = np.concatenate([[0], np.cumsum(lengths)])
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
class Jackknife:
    regressors: Regressors
    shifts: Array  # how the estimate moves, indexed [block left out, regressor, state]
    shares: Array  # each block's part in each regressor's variance
    unseen: Array  # the projector onto the combinations of regressors that never varied

    @property
    def unknown(self) -> np.ndarray:
        """The columns of [A B] that the data do not determine."""
        return np.diag(self.unseen)[: self.regressors.modelled] > 1e-4

    def _in_units(self, changes: Array) -> Array:
        """From changes to an estimate, to changes to [A B F]."""
        return changes[:, :-1].swapaxes(1, 2) * self.regressors.units

    def uncertainty(self, optimism: Array) -> Uncertainty:
        blocks = len(self.shifts)
        n = self.regressors.n
        sizes, directions = np.linalg.eigh(self.unseen)
        never_varied = _UNKNOWN_SPREAD * directions[:, sizes > 0.5]
        blind = np.einsum("zd,st->dszt", never_varied, np.eye(n)).reshape(-1, len(never_varied), n)
        return Uncertainty(
            self._in_units(self.shifts * np.sqrt((blocks - 1) / blocks)),
            self._in_units(blind),
            float(np.median(self.freedoms)),
            optimism,
        )

    @property
    def freedoms(self) -> Array:
        return freedoms(self.shares[:, : self.regressors.modelled])


def freedoms(shares: Array) -> Array:
    """Satterthwaite's degrees of freedom, from shares indexed [block, unknown]: few where a few blocks hold most."""
    effective = shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-300)
    return np.asarray(np.maximum(effective - 1, LEAST_FREEDOM))


def entry_bounds(replicates: Array, freedom: Array | float, confidence: float) -> Array:
    """Half-widths that hold for all entries at once."""
    length = np.sqrt((replicates**2).sum(axis=0))
    # The level that each entry needs, given how the entries move together: the largest of correlated normals.
    directions = (replicates / np.maximum(length, 1e-300)).swapaxes(1, 2).reshape(len(replicates), -1)
    factor = np.asarray(np.linalg.qr(directions, mode="r"))
    count = min(_LEVEL_DRAWS, _DRAWN_VALUES // factor.shape[1])
    draws = np.random.default_rng(0).standard_normal((count, len(factor))) @ factor
    level = scipy.special.ndtr(np.quantile(np.abs(draws).max(axis=1), confidence))
    return np.asarray(scipy.special.stdtrit(freedom, level) * length)
