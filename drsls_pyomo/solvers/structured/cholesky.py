"""Factor a normal matrix in place, with as small a ridge as round-off allows."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from ...support.arrays import Array

_LEAST_RIDGE, _MOST_RIDGE = 1e-15, 1e-4


class Cholesky:
    def __init__(self, order: int) -> None:
        self._matrix = np.zeros((order, order))
        self._ridge = _LEAST_RIDGE

    def factor(self, fill: Callable[[Array], None]) -> None:
        """`fill` writes the matrix's lower triangle, and is called again if the ridge has to grow."""
        self._ridge = max(self._ridge / 10, _LEAST_RIDGE)
        while self._ridge < _MOST_RIDGE:
            fill(self._matrix)
            diagonal = np.einsum("ii->i", self._matrix)
            diagonal *= 1 + self._ridge
            diagonal[diagonal <= 0] = 1  # an unknown that no row depends on stays where it is
            # Seen from Fortran, the lower triangle of a C array is the upper one.
            self._factor, failed = lapack.dpotrf(self._matrix.T, lower=False, clean=False, overwrite_a=True)
            if not failed:
                return
            self._ridge *= 100
        raise np.linalg.LinAlgError("the normal matrix is not positive definite")

    def solve(self, rhs: Array) -> Array:
        return np.asarray(blas.dtrsv(self._factor, blas.dtrsv(self._factor, rhs, trans=1)))
