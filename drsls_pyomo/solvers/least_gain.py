"""G_min, the least induced l1 norm of Phi_w that any controller reaches. It needs no samples."""

import highspy
import numpy as np

from ..problem.definition import Problem


def least_gain(problem: Problem) -> float:
    """The columns of Phi_w are independent, and those for w_0 run longest: n small LPs with one matrix.

    A column that HiGHS fails on counts as 1, which keeps the result a lower bound.
    """
    model, n, T = problem.scaled.model, problem.n, problem.horizon
    # Rows: x_1 = the unit impulse, and x_{k+1} - A x_k - B u_k = 0. Each unknown is split into two
    # parts >= 0.
    matrix = np.hstack(
        [np.eye(n * T) - np.kron(np.eye(T, k=-1), model.A), -np.kron(np.eye(T, T - 1, k=-1), model.B)]
    )
    matrix = np.hstack([matrix, -matrix])
    rows, columns = np.nonzero(matrix)
    size, zeros = matrix.shape[1], np.zeros(n * T)
    highs = highspy.Highs()
    highs.silent()
    highs.addVars(size, np.zeros(size), np.full(size, highspy.kHighsInf))
    highs.changeColsCost(size, np.arange(size), np.ones(size))
    highs.addRows(
        n * T,
        zeros,
        zeros,
        len(rows),
        np.searchsorted(rows, np.arange(n * T)),
        columns,
        matrix[rows, columns],
    )
    gain = 1.0
    for impulse in np.eye(n):
        highs.changeRowsBounds(n, np.arange(n), impulse, impulse)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            gain = max(gain, highs.getObjectiveValue())
    return gain
