"""The baseline: the robust LP as a researcher would write it in CVXPY, vectorised and built once.

It has the advantages that are easy to come by: only the free gains exist, only the inputs are dense in
the residuals, and gamma enters through parameters.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from drsls_pyomo import Problem


class Baseline:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        n, m, T, N = problem.n, problem.m, problem.horizon, len(problem.samples)
        ZA = sparse.kron(sparse.eye(T + 1, k=-1), problem.model.A)
        ZB = sparse.kron(sparse.eye(T + 1, T, k=-1), problem.model.B)
        w = problem.lowered.residuals.T
        numbers = problem.lowered.feedback.numbering(n, m, T).ravel()  # of the free gains, under [feedback]
        used, free = np.flatnonzero(numbers >= 0), numbers.max() + 1
        scatter = sparse.csr_array((np.ones(len(used)), (used, numbers[used])), (len(numbers), free))
        Phi_u = cp.reshape(scatter @ cp.Variable(free), (m * T, n * T), order="C")
        Phi_x, X, U = (cp.Variable((n * (T + 1), n * T)), cp.Variable((n * (T + 1), N)), cp.Variable((m * T, N)))
        Y, gain, radius = cp.vstack([X, U]), cp.Variable(), cp.Variable()
        self.odds, self.charge, self.cap = (cp.Parameter(nonneg=True) for _ in range(3))
        rows = [
            Phi_x == ZA @ Phi_x + ZB @ Phi_u + np.eye(n * (T + 1), n * T, k=-n),
            cp.Variable((m * T, 1)) @ np.ones((1, N)) + Phi_u @ w == U,
            ZA @ X + ZB @ U + np.vstack([np.tile(problem.x0[:, None], N), w]) == X,
            cp.sum(cp.abs(cp.vstack([Phi_x, Phi_u])), axis=0) <= gain,
            gain <= self.cap,
            self.odds * cp.sum(cp.abs(Y - problem.samples.y.T)) / N + self.charge * gain <= radius,
        ]
        for risk in problem.constraints:
            t = cp.Variable()
            tails = cp.pos(cp.max(sparse.csr_array(risk.c) @ Y + risk.d[:, None], axis=0) + t)
            rows.append(risk.lipschitz * radius + cp.sum(tails) / N <= risk.beta * t)
        cost = cp.sum(cp.abs(sparse.csr_array(problem.cost.W) @ Y - problem.cost.r[:, None])) / N
        self.lp = cp.Problem(cp.Minimize(cost + problem.cost.lipschitz * radius), rows)

    def set_gamma(self, gamma: float) -> None:
        self.odds.value, self.charge.value = gamma / (1 - gamma), self.problem.kappa / (1 - gamma)
        self.cap.value = gamma / self.problem.model.error

    def compile(self, solver: str) -> None:
        self.set_gamma(0.5)
        self.lp.get_problem_data(solver, canon_backend=cp.SCIPY_CANON_BACKEND)

    def solve(self, gamma: float, solver: str, time_limit: float) -> float | None:
        self.set_gamma(gamma)
        try:
            self.lp.solve(solver, canon_backend=cp.SCIPY_CANON_BACKEND, time_limit=time_limit)
        except cp.SolverError:
            return None
        return self.lp.value if self.lp.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) else None
