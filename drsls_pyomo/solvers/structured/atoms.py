"""The two kinds of epigraph variable t, each of which the Newton system eliminates in closed form.

Given weights d_l on the rows g_l xi - t <= b_l, eliminating t leaves the weighted covariance of the
g_l, and ties dt to the weighted mean of the g_l. `weigh` prepares both. xi is (Theta, thresholds).
"""

import numpy as np
from scipy import sparse

from ...support.arrays import Array, Indices, Mask, distinct_directions
from .normal_matrix import RowByRow

_WORTH_MERGING = 20_000  # entries of the slopes; with fewer, a sparse product costs more than it saves


def _through(factors: list[Array], values: Array) -> Array:
    for factor in factors:
        values = factor @ values
    return values


class Absolutes:
    """t >= abs(z), where z is a linear function of a predicted run, or after those an entry of Phi_w."""

    def __init__(self, normal: RowByRow, rows: Array, targets: Array, with_gain: bool) -> None:
        self.basis = basis = normal.basis
        self.slopes = rows @ basis.steering
        self.shape = len(rows), basis.regressors.shape[1]
        self.per_run = self.shape[0] * self.shape[1]
        self._of_theta = slice(1, 1 + basis.longest_columns)  # the columns of Theta behind those of Phi_w
        reached = (basis.steering != 0).astype(float) @ basis.used[:, self._of_theta]
        self.shares = basis.problem.noise_shares[: basis.longest_columns]  # of each column's sum, in G
        counts = with_gain & (self.shares[: reached.shape[1]] > 0)
        self.moving: Mask = (reached > 0) & counts  # the entries of Phi_w that Theta moves
        response = basis.free_response[:, : self.moving.shape[1]]
        self.columns = np.nonzero(self.moving)[1]
        self.fixed_sums = np.abs(basis.free_response[:, : basis.longest_columns]).sum(axis=0)
        self.fixed_sums[: response.shape[1]] = np.abs(response * ~self.moving).sum(axis=0)
        self.fixed_sums *= self.shares
        self.offsets = np.concatenate([(rows @ basis.free_runs - targets).ravel(), response[self.moving]])
        self.count = len(self.offsets)
        directions, factors = distinct_directions(rows)  # a cost's row is often a deviation's row too
        self._merge = sparse.csr_array(factors.T**2)
        self._by_direction = normal.curvature(merged := directions @ basis.steering)
        # The slopes as a product of factors, for `values`, and their transpose for `gradient`.
        is_large = self.slopes.size > _WORTH_MERGING
        self._forward = [merged, sparse.csr_array(factors)] if is_large else [self.slopes]
        self._backward = [factor.T for factor in reversed(self._forward)]

    def _by_run(self, z: Array) -> Array:
        return z[: self.per_run].reshape(self.shape)

    def _by_column(self, z: Array) -> Array:
        spread = np.zeros(self.moving.shape)
        spread[self.moving] = z[self.per_run :]
        return spread

    def values(self, theta: Array) -> Array:
        z = np.empty(self.count)
        self._by_run(z)[:] = _through(self._forward, theta @ self.basis.regressors)
        z[self.per_run :] = (self.basis.steering @ theta[:, self._of_theta])[self.moving]
        return z

    def gradient(self, z: Array) -> Array:
        """The adjoint of `values`."""
        theta = _through(self._backward, self._by_run(z)) @ self.basis.regressors.T
        theta[:, self._of_theta] += self.basis.steering.T @ self._by_column(z)
        return theta

    def weigh(self, plus: Array, minus: Array) -> Array:
        inverse = 1 / (plus + minus)
        self.tilt = (plus - minus) * inverse  # the weighted mean of the two rows' signs
        self._curvature = plus * inverse
        self._curvature *= 4 * minus  # and their weighted variance
        return inverse

    def hessians(self, samples: slice) -> Array:
        return self._by_direction(self._merge @ self._by_run(self._curvature)[:, samples])

    def column_weights(self) -> Array | None:
        return self._by_column(self._curvature) if len(self.columns) else None

    def column_means(self) -> tuple[Indices, Indices, Array]:
        """The mean gradient of each column's absolute sum, as (column, unknown, value)."""
        entry, column = np.nonzero(self.basis.used[:, self._of_theta])
        means = self.basis.steering.T @ self._by_column(self.tilt)
        return column, self.basis.numbering[entry, 1 + column], self.shares[column] * means[entry, column]

    def leading_mean(self, rows: int) -> Array:
        """The mean gradient of the sum, over all samples, of the first `rows` rows."""
        return self.basis.pack((self.slopes[:rows].T @ self._by_run(self.tilt)[:rows]) @ self.basis.regressors.T)


class Maxima:
    """t >= each piece of a group, on each sample. The first groups are CVaRs, one for each of `tailed`.

    A tail's pieces move with its threshold, and it has a leading piece that is always 0. At beta = 1 the
    CVaR is a plain mean and has no tail: its threshold could grow for ever at no cost.
    """

    def __init__(self, normal: RowByRow, groups: list[tuple[Array, Array]], tailed: Mask) -> None:
        basis = normal.basis
        risks = len(tailed)
        self.normal = normal
        self.basis = basis
        self.risks = risks
        self.tailed = tailed
        groups = [
            (np.pad(slopes, ((1, 0), (0, 0))), np.pad(offsets, (1, 0)))
            if g < risks and tailed[g]
            else (slopes, offsets)
            for g, (slopes, offsets) in enumerate(groups)
        ]
        self.sizes = np.array([len(offsets) for _, offsets in groups], dtype=np.intp)
        self.firsts = np.cumsum(self.sizes) - self.sizes
        self.group = np.repeat(np.arange(len(groups)), self.sizes)
        rows = np.vstack([np.zeros((0, len(basis.steering))), *(slopes for slopes, _ in groups)])
        self.slopes = rows @ basis.steering
        self.offsets = (
            rows @ basis.free_runs + np.concatenate([np.zeros(0), *(offsets for _, offsets in groups)])[:, None]
        )
        self.members = (self.group == np.arange(len(groups))[:, None]).astype(float)
        self.shifts = self.members[:risks].T * tailed
        self.shifts[self.firsts[:risks]] = 0
        self.shape = len(groups), basis.regressors.shape[1]

    def values(self, theta: Array, thresholds: Array) -> Array:
        return self.slopes @ (theta @ self.basis.regressors) + (self.shifts @ thresholds)[:, None]

    def gradient(self, z: Array) -> tuple[Array, Array]:
        return (self.slopes.T @ z) @ self.basis.regressors.T, self.shifts.T @ z.sum(axis=1)

    def weigh(self, weights: Array) -> Array:
        inverse = 1 / (self.members @ weights)
        self._weights = weights
        self.shares = weights * inverse[self.group]
        self.means = np.empty((*self.shape, self.slopes.shape[1]))  # group x sample x entry of v
        for g, (first, size) in enumerate(zip(self.firsts, self.sizes, strict=True)):
            self.means[g] = self.shares[first : first + size].T @ self.slopes[first : first + size]
        self.mean_shifts = self.shifts.T @ self.shares
        return inverse

    def hessians(self, samples: slice) -> Array:
        """Centred first: the usual difference of two sums cancels badly once one weight dominates."""
        centred = self.slopes - self.means[:, samples].transpose(1, 0, 2)[:, self.group]
        centred *= np.sqrt(self._weights[:, samples].T)[:, :, None]
        return self.normal.arranged(centred.transpose(0, 2, 1) @ centred)

    def threshold_hessians(self) -> tuple[Array, Array]:
        """Each threshold's curvature against Theta, and against itself."""
        zero = self._weights[self.firsts[: self.risks]] * self.tailed[:, None]
        against_theta = self._summed(zero[:, :, None] * self.means[: self.risks])
        return against_theta, (zero * self.mean_shifts).sum(axis=1)

    def tail_means(self) -> tuple[Array, Array]:
        """The mean gradient of each tail's sum over the samples, in Theta and in its threshold."""
        return self._summed(self.means[: self.risks]), self.mean_shifts.sum(axis=1)

    def _summed(self, per_sample: Array) -> Array:
        return self.basis.pack(per_sample.transpose(0, 2, 1) @ self.basis.regressors.T)
