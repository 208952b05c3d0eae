"""Form the sum over samples of H_i (x) omega^i omega^i', on its causal entries and one triangle.

Both factors are symmetric, so each is kept as a packed lower triangle. In that order the regressors
that a step may read are a prefix, and the whole sum is one matrix product a step and one gather.
"""

from collections.abc import Callable

import numpy as np

from ...support.arrays import Array, Indices
from .basis import Basis

_CHUNK_VALUES = 6_000_000  # the most numbers in a per-sample work array


def _triangle(size: int) -> int:
    return size * (size + 1) // 2


def _packed(i: Indices, j: Indices) -> Indices:
    high, low = np.maximum(i, j), np.minimum(i, j)
    return high * (high + 1) // 2 + low


class KroneckerSum:
    def __init__(self, basis: Basis) -> None:
        self._regressors = basis.regressors
        inputs, width = basis.causal.shape
        m = inputs // len(basis.lengths)
        self.pairs = np.tril_indices(inputs)
        self._regressor_pairs = np.tril_indices(width)
        self._cached: tuple[slice, Array] | None = None
        row_input, row_regressor = np.nonzero(basis.causal)
        self._steps = []
        end = 0
        for k, length in enumerate(map(int, basis.lengths)):
            rows = slice(end, end := end + m * length)
            pairs = slice(_triangle(m * k), _triangle(m * (k + 1)))
            pair = _packed(row_input[rows, None], row_input[:end]) - pairs.start
            gather = pair * _triangle(length) + _packed(row_regressor[rows, None], row_regressor[:end])
            own = np.arange(1, length)
            self._steps.append((rows, pairs, length, gather, _packed(own, own)))

    def _outer(self, samples: slice) -> Array:
        if self._cached is None or self._cached[0] != samples:
            part = self._regressors[:, samples]
            self._cached = samples, part[self._regressor_pairs[0]] * part[self._regressor_pairs[1]]
        return self._cached[1]

    def fill(
        self, matrix: Array, hessians: Callable[[slice], Array], column_hessians: Array | None, work: int
    ) -> None:
        """Write the lower triangle. `hessians` gives packed H_i by column, using `work` numbers a sample.

        Column j of `column_hessians` acts as one more sample, whose omega is the unit vector j + 1.
        """
        count = self._regressors.shape[1]
        chunk = max(1, _CHUNK_VALUES // max(work, len(self._regressor_pairs[0]), len(self.pairs[0])))
        for first in range(0, count, chunk):
            samples = slice(first, first + chunk)
            packed, outer = hessians(samples), self._outer(samples)
            for rows, pairs, length, gather, diagonal in self._steps:
                block = packed[pairs] @ outer[: _triangle(length)].T
                if first == 0 and column_hessians is not None:
                    block[:, diagonal] += column_hessians[pairs, : length - 1]
                entries = block.take(gather, mode="clip")
                if first == 0:
                    matrix[rows, : rows.stop] = entries
                else:
                    matrix[rows, : rows.stop] += entries
