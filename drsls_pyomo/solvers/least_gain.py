"""G_min, the least induced l1 norm of Phi_w that any controller reaches. It needs no samples."""

import numpy as np

from ..spec.lowered import Lowered
from .matrix import Matrices, WarmLP


def least_gain(problem: Lowered) -> float:
    """The columns of Phi_w are independent, and those for w_0 run longest: one small LP for each state.

    A column that HiGHS fails on counts as 1, which keeps the result a lower bound.
    """
    n = problem.n
    m = problem.m
    T = problem.horizon
    achievability = problem.scaled.model.lifted(T)[0]  # times a column of Phi_w, it gives that column's impulse
    may_respond = problem.feedback.numbering(n, m, T) >= 0
    gain = 1.0
    for state in range(n):
        free = np.concatenate([np.arange(n * (T + 1)) >= n, may_respond[:, state]])
        matrix = np.hstack([achievability[:, free], -achievability[:, free]])  # each unknown as two parts >= 0
        rows, columns = np.nonzero(matrix)
        ones = np.ones(matrix.shape[1])
        impulse = np.eye(1, n * T, state)[0]
        starts = np.searchsorted(rows, np.arange(n * T))
        lp = Matrices(ones, 0 * ones, np.inf * ones, impulse, impulse, starts, columns, matrix[rows, columns])
        if (parts := WarmLP(lp).solve(columns[:0], ones[:0], ones[:0]).x) is not None:
            gain = max(gain, float(parts.sum()))
    return gain
