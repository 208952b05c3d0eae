"""Form sum_i G_i' H_i G_i, where G_i maps the unknown gains to sample i's v, and H_i is its Hessian in v.

Each structure of the gains has its own quickest way. All write the lower triangle only.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...support.arrays import Array, Indices
from .basis import Basis
from .slices import consecutive

Hessians = Callable[[slice], Array]  # from some samples to their H_i, in the layout of `arranged`
_CHUNK_VALUES = 6_000_000  # the most numbers in a per-sample work array
_BLIND = 1e-13  # an eigenvalue below this share of the largest counts as 0
_CORNER_STEP = 64  # entries of v; finer corners save less than they cost
_KEPT_VALUES = 10_000_000  # the most numbers that are kept from one iteration to the next
_SMALLER_CHUNKS = 16  # for time-invariant gains, whose work arrays then stay in the cache


class RowByRow:
    """Any pattern of gains that each stand in one entry of Theta."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self._entry, self._regressor = np.nonzero(basis.used)
        self._rows = consecutive(*basis.used.sum(axis=1).tolist())

    def arranged(self, hessians: Array) -> Array:
        """From H indexed [sample, entry of v, entry of v]."""
        return hessians

    def curvature(self, slopes: Array) -> Callable[[Array], Array]:
        """From weights, indexed [row, sample], to each sample's sum of weight * slope slope'."""
        size = slopes.shape[1]
        reads = slopes != 0
        single = np.flatnonzero(reads.sum(axis=1) == 1)  # such as an input's own row, which adds to the diagonal
        widths = np.where(reads.sum(axis=1) > 1, size - reads[:, ::-1].argmax(axis=1), 0)
        # A row reads only the inputs before its step, so the early rows fill a small corner.
        edges = np.linspace(0, size, 2 + size // _CORNER_STEP).astype(int)
        corners = [(np.flatnonzero((low < widths) & (widths <= high)), high) for low, high in pairwise(edges)]

        def summed(weights: Array) -> Array:
            hessians = np.zeros((weights.shape[1], size, size))
            roots = np.sqrt(weights.T)
            np.einsum("ijj->ij", hessians)[:] = weights[single].T @ slopes[single] ** 2
            for rows, width in corners:
                scaled = roots[:, rows, None] * slopes[rows, :width]
                hessians[:, :width, :width] += scaled.transpose(0, 2, 1) @ scaled
            return hessians

        return summed

    def pull_back(self, gradients: Array) -> Array:
        """G_i' times each sample's gradient in v."""
        return gradients[:, self._entry] * self.basis.regressors[self._regressor].T

    def _chunks(self, work: int) -> list[slice]:
        count = self.basis.regressors.shape[1]
        inputs = len(self.basis.used)
        size = max(1, _CHUNK_VALUES // max(work, inputs**2))
        return [slice(first, first + size) for first in range(0, count, size)]

    def fill(self, matrix: Array, hessians: Hessians, column_weights: Array | None, work: int) -> None:
        """`hessians` uses `work` numbers a sample. `column_weights` is the curvature in each entry of Phi_w."""
        size = self.basis.size
        matrix[:size, :size] = 0
        chunks = self._chunks(work)

        def add_all(part: list[slice], total: Array) -> Array:
            for samples in part:
                self._add(total, hessians(samples), samples)
            return total

        if len(chunks) == 1:
            add_all(chunks, matrix)
        else:  # each thread has its own samples and its own sum, so the result does not depend on timing
            with ThreadPoolExecutor(1) as pool:
                other_half = pool.submit(copy_context().run, add_all, chunks[1::2], np.zeros((size, size)))
                add_all(chunks[::2], matrix)
                matrix[:size, :size] += other_half.result()
        for column, weights in enumerate(() if column_weights is None else column_weights.T):
            entries = self.basis.used[:, 1 + column]
            unknowns = self.basis.numbering[entries, 1 + column]
            slopes = self.basis.steering[:, entries]
            matrix[np.ix_(unknowns, unknowns)] += (slopes.T * weights) @ slopes

    def _add(self, matrix: Array, hessians: Array, samples: slice) -> None:
        factors = np.ascontiguousarray(self.basis.regressors[self._regressor, samples].T)
        for entry, rows in enumerate(self._rows):
            weighted = hessians[:, entry].take(self._entry[: rows.stop], axis=1)
            weighted *= factors[:, : rows.stop]
            matrix[rows, : rows.stop] += factors[:, rows].T @ weighted

    def _groups(self) -> Iterator[tuple[slice, Array]]:
        """Unknowns that act on the same entries of v, and what they are multiplied by there."""
        for rows in self._rows:
            yield rows, self.basis.regressors[self._regressor[rows]]

    @cached_property
    def blind_spots(self) -> list[tuple[slice, Array, Array]]:
        """The unknowns that can change without changing any predicted run, as with few samples.

        Each group comes with a projector onto those changes, for regressors of unit length, and their lengths.
        """
        spots = []
        for rows, factors in self._groups() if self.basis.subspace is None else ():
            sizes = np.linalg.norm(factors, axis=1)
            sizes[sizes == 0] = 1
            values, vectors = np.linalg.eigh(factors @ factors.T / np.outer(sizes, sizes))
            if (null := vectors[:, values < _BLIND * values[-1]]).size:
                spots.append((rows, null @ null.T, sizes))
        return spots


class Toeplitz(RowByRow):
    """Time-invariant gains: each input's v is a short convolution, and each pair of inputs one product."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        m = basis.problem.m
        T = basis.problem.horizon
        self._reads: list[Indices] = []  # by input: the regressor that each unknown multiplies at each step
        for numbers in basis.numbering.reshape(T, m, -1).swapaxes(0, 1):
            step, regressor = np.nonzero(numbers >= 0)
            own = numbers[step, regressor] - numbers[0, 0]
            self._reads.append(np.full((T, own.max() + 1), -1))
            self._reads[-1][step, own] = regressor
        self._rows = consecutive(*(reads.shape[1] for reads in self._reads))
        self._values_per_sample = sum(reads.size for reads in self._reads)
        fits = self._values_per_sample * basis.regressors.shape[1] <= _KEPT_VALUES
        self._kept = self._gather(slice(None)) if fits else None

    def _gather(self, samples: slice) -> list[Array]:
        padded = np.pad(self.basis.regressors[:, samples].T, ((0, 0), (0, 1)))
        return [padded.take(reads, axis=1) for reads in self._reads]

    def _features(self, samples: slice) -> list[Array]:
        """G_i by input, indexed [sample, step, unknown]."""
        return self._gather(samples) if self._kept is None else [part[samples] for part in self._kept]

    def _chunks(self, work: int) -> list[slice]:
        return super()._chunks(_SMALLER_CHUNKS * max(work, self._values_per_sample))

    def pull_back(self, gradients: Array) -> Array:
        m = len(self._reads)
        return np.vstack(
            [
                np.hstack(
                    [np.einsum("ik,ikp->ip", gradients[part, u::m], G) for u, G in enumerate(self._features(part))]
                )
                for part in self._chunks(0)
            ]
        )

    def _add(self, matrix: Array, hessians: Array, samples: slice) -> None:
        features = self._features(samples)
        m = len(self._reads)
        for u, other in zip(*np.tril_indices(m), strict=True):
            weighted = np.ascontiguousarray(hessians[:, u::m, other::m]) @ features[other]
            flat = [part.reshape(-1, part.shape[2]) for part in (features[u], weighted)]
            matrix[self._rows[u], self._rows[other]] += flat[0].T @ flat[1]

    def _groups(self) -> Iterator[tuple[slice, Array]]:
        for rows, features in zip(self._rows, self._kept or (), strict=False):  # too many to keep see everything
            yield rows, features.reshape(-1, features.shape[2]).T


def _triangle(size: int) -> int:
    return size * (size + 1) // 2


def _packed(i: Indices, j: Indices) -> Indices:
    high = np.maximum(i, j)
    low = np.minimum(i, j)
    return high * (high + 1) // 2 + low


class Kronecker(RowByRow):
    """Every causal gain is free, and the sum is that of H_i (x) omega^i omega^i'.

    Both factors are symmetric, so each is kept as a packed lower triangle. In that order the regressors
    that a step may read are a prefix, and the whole sum is one matrix product a step and one gather.
    """

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        (inputs, width) = basis.used.shape
        m = basis.problem.m
        self._pairs = np.tril_indices(inputs)
        self._regressor_pairs = np.tril_indices(width)
        self._cached: tuple[slice, Array] | None = None
        self._steps = []
        lengths = basis.used.sum(axis=1)[::m].tolist()  # how much of omega each step may read
        for k, (length, rows) in enumerate(zip(lengths, consecutive(*(m * size for size in lengths)), strict=True)):
            pairs = slice(_triangle(m * k), _triangle(m * (k + 1)))
            pair = _packed(self._entry[rows, None], self._entry[: rows.stop]) - pairs.start
            gather = pair * _triangle(length) + _packed(self._regressor[rows, None], self._regressor[: rows.stop])
            own = np.arange(1, length)
            self._steps.append((rows, pairs, length, gather, _packed(own, own)))

    def arranged(self, hessians: Array) -> Array:
        lower = self._pairs[0] * hessians.shape[1] + self._pairs[1]
        return hessians.reshape(len(hessians), -1).take(lower, axis=1).T

    def curvature(self, slopes: Array) -> Callable[[Array], Array]:
        products = slopes.T[self._pairs[0]] * slopes.T[self._pairs[1]]
        return lambda weights: products @ weights

    @cached_property
    def _column_curvature(self) -> Callable[[Array], Array]:
        return self.curvature(self.basis.steering)

    def _outer(self, samples: slice) -> Array:
        if self._cached is None or self._cached[0] != samples:
            part = self.basis.regressors[:, samples]
            self._cached = samples, part[self._regressor_pairs[0]] * part[self._regressor_pairs[1]]
        return self._cached[1]

    def fill(self, matrix: Array, hessians: Hessians, column_weights: Array | None, work: int) -> None:
        """Column j of Phi_w acts as one more sample, whose omega is the unit vector j + 1."""
        columns = None if column_weights is None else self._column_curvature(column_weights)
        for samples in self._chunks(max(work, len(self._regressor_pairs[0]))):
            packed = hessians(samples)
            outer = self._outer(samples)
            is_first = samples.start == 0
            for rows, pairs, length, gather, diagonal in self._steps:
                block = packed[pairs] @ outer[: _triangle(length)].T
                if is_first and columns is not None:
                    block[:, diagonal] += columns[pairs, : length - 1]
                entries = block.take(gather, mode="clip")
                if is_first:
                    matrix[rows, : rows.stop] = entries
                else:
                    matrix[rows, : rows.stop] += entries


def normal_matrix(basis: Basis) -> RowByRow:
    return Toeplitz(basis) if basis.time_invariant else Kronecker(basis) if basis.is_full else RowByRow(basis)
