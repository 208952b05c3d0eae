"""The regression behind a fit: what each step's next state is explained by, in standard deviations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.dynamics import Dynamics, reads
from ..data.trajectories import Trajectories
from ..support.arrays import Array, Indices, Mask

NULL = 1e-9  # an eigenvalue of the regressors' correlation matrix below this counts as zero


def inverse_of(gram: Array) -> Array:
    return np.asarray(np.linalg.pinv(gram, NULL, hermitian=True))


@dataclass(frozen=True, eq=False)
class Regressors:
    """z = (what [A B] reads, the lagged measured disturbances, 1). An estimate is indexed [regressor, state]."""

    data: Trajectories
    lags: int
    delay: tuple[int, ...]

    @property
    def n(self) -> int:
        return len(self.data.states)

    @property
    def modelled(self) -> int:
        """How many regressors belong to [A B]."""
        return self.lags * (self.n + len(self.delay))

    @cached_property
    def reads(self) -> Indices:
        """How many steps back each regressor but the last looks, and at which column."""
        measured = range(self.n + len(self.delay), len(self.data.columns))
        lagged = [(lag, column) for lag in range(self.lags) for column in measured]
        return np.array(reads(self.n, self.lags, self.delay) + lagged).T

    @property
    def width(self) -> int:
        return self.reads.shape[1] + 1

    @property
    def depth(self) -> int:
        return int(self.reads[0].max())

    @cached_property
    def usable(self) -> Mask:
        return self.data.usable(self.depth)

    @property
    def units(self) -> Array:
        """From an estimate's gains, indexed [state, regressor], to the user's units."""
        spread = self.data.moments[1]
        return spread[: self.n, None] / spread[self.reads[1]]

    def at(self, rows: Indices) -> Array:
        """z at those rows, along a new last axis."""
        (mean, spread, _) = self.data.moments
        (back, column) = self.reads
        z = (self.data.values[rows[..., None] - back, column] - mean[column]) / spread[column]
        return np.concatenate([z, np.ones((*rows.shape, 1))], axis=-1)

    def targets(self, rows: Indices) -> Array:
        mean, spread, _ = self.data.moments
        return (self.data.values[rows + 1, : self.n] - mean[: self.n]) / spread[: self.n]

    def products(self, rows: Indices, edges: Indices) -> tuple[Array, Array]:
        """Sums of v v' by block, and of v_k v_{k+1}' in all, for v = (z, next state).

        A block is read as slices, which keeps a long log quick.
        """
        (mean, spread, _) = self.data.moments
        values = self.data.values
        n = self.n
        width = self.width
        products = []
        lagged = np.zeros((width + n,) * 2)
        for first, last in zip(rows[edges[:-1]].tolist(), rows[edges[1:] - 1].tolist(), strict=True):
            end = min(last + 2, len(values) - 1)  # one step past the block, for the lagged sum
            v = np.ones((width + n, end - first))
            for entry, (back, column) in enumerate(self.reads.T.tolist()):
                np.subtract(values[first - back : end - back, column], mean[column], out=v[entry])
            np.subtract(values[first + 1 : end + 1, :n].T, mean[:n, None], out=v[width:])
            if not (steps := self.usable[first:end]).all():
                v[:, ~steps] = 0
            own = v[:, : last + 1 - first]
            products.append(own @ own.T)
            lagged += v[:, :-1] @ v[:, 1:].T
        units = np.concatenate([spread[self.reads[1]], [1.0], spread[:n]])
        return np.array(products) / np.outer(units, units), lagged / np.outer(units, units)

    def dynamics(self, gains: Array) -> Dynamics:
        """From gains indexed [state, regressor]."""
        split = self.lags * self.n
        return Dynamics(gains[:, :split], gains[:, split : self.modelled], delay=self.delay)
