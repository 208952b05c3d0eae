"""Factor a normal matrix in place, with as small a ridge as round-off allows."""

import time
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack, solve_triangular

from ...support.arrays import Array

_LEAST_RIDGE, _MOST_RIDGE = 1e-15, 1e-4  # as a share of the diagonal
# A larger matrix takes seconds, so it is factored in blocks with an eye on the clock.
_IN_ONE_CALL = 4000
_BLOCK = 600


class Cholesky:
    def __init__(self, order: int, subspace: sparse.csr_array | None, deadline: float) -> None:
        """With a `subspace`, the leading unknowns may move only along its columns."""
        self._matrix = np.zeros((order, order))
        self._ridge = _LEAST_RIDGE
        self._deadline = deadline
        self._subspace = None
        if subspace is not None:
            self._subspace = sparse.block_diag([subspace, sparse.eye(order - subspace.shape[0])], format="csr")

    def factor(self, fill: Callable[[Array], None]) -> None:
        """`fill` writes the matrix's lower triangle, and is called again if the ridge has to grow."""
        self._ridge = max(self._ridge / 10, _LEAST_RIDGE)
        while self._ridge < _MOST_RIDGE:
            fill(matrix := self._matrix)
            if self._subspace is not None:
                whole = np.tril(matrix) + np.tril(matrix, -1).T
                matrix = np.ascontiguousarray(self._subspace.T @ (self._subspace.T @ whole).T)
            diagonal = np.einsum("ii->i", matrix)
            diagonal *= 1 + self._ridge
            diagonal[diagonal <= 0] = 1  # an unknown that no row depends on stays where it is
            if self._in_place(matrix):
                self._factor = matrix.T  # seen from Fortran, the lower triangle of a C array is the upper one
                return
            self._ridge *= 100
        raise np.linalg.LinAlgError("the normal matrix is not positive definite")

    def _in_place(self, matrix: Array) -> bool:
        if len(matrix) <= _IN_ONE_CALL:
            return not lapack.dpotrf(matrix.T, lower=False, clean=False, overwrite_a=True)[1]
        for first in range(0, len(matrix), _BLOCK):
            if time.monotonic() > self._deadline:
                raise TimeoutError
            own = slice(first, first + _BLOCK)
            below = slice(first + _BLOCK, None)
            matrix[first:, own] -= matrix[first:, :first] @ matrix[own, :first].T
            matrix[own, own], failed = lapack.dpotrf(matrix[own, own], lower=True)
            if failed:
                return False
            if matrix[below].size:
                matrix[below, own] = solve_triangular(
                    matrix[own, own], matrix[below, own].T, lower=True, check_finite=False
                ).T
        return True

    def solve(self, rhs: Array) -> Array:
        rhs = rhs if self._subspace is None else self._subspace.T @ rhs
        step = blas.dtrsv(self._factor, blas.dtrsv(self._factor, rhs, trans=1))
        return np.asarray(step if self._subspace is None else self._subspace @ step)
