"""The time-resolved bound on what model error can do. docs/sharp-bound.md has the proof.

Everything here is in scaled units. A "slot" is one entry of w under entrywise error bounds, and one
time step of w under norm bounds.
"""

from dataclasses import dataclass

import numpy as np

from ..problem.definition import Problem
from ..support.arrays import Array
from .figures import Figures, over_ball, proof_assumptions
from .policy import Response


def error_map(problem: Problem) -> Array:
    """E: from abs(y) to a bound on each slot of [dA dB] (x_k, u_k)."""
    step, n, T = problem.scaled.model.slot_errors, problem.n, problem.horizon
    return np.hstack([np.kron(np.eye(T, T + 1), step[:, :n]), np.kron(np.eye(T), step[:, n:])])


@dataclass(frozen=True, eq=False)
class Propagation:
    """How model error spreads through one closed loop."""

    feedback: Array  # M = E abs(Phi_w), slots x slots, strictly lower triangular
    resolvent: Array  # R = (I - M)^-1
    mismatch: Array  # delta^i = R E abs(y-hat^i - y^i), samples x slots
    sensitivities: list[Array]  # L, pieces x slots: the cost's first, then each constraint's


def by_slot(problem: Problem, matrix: Array) -> Array:
    """The largest of each slot's columns."""
    width = problem.model.slot_width
    return matrix.reshape(len(matrix), matrix.shape[1] // width, width).max(axis=2)


def error_feedback(problem: Problem, Phi_w: Array) -> tuple[Array, Array]:
    """M = E abs(Phi_w), and R = (I - M)^-1."""
    M = by_slot(problem, error_map(problem) @ np.abs(Phi_w))
    R = np.eye(len(M))
    for row in range(1, len(M)):  # sums of non-negative terms only, so no cancellation
        R[row] += M[row, :row] @ R[:row]
    return M, R


def propagate(problem: Problem, response: Response) -> Propagation:
    scaled, E, Phi_w = problem.scaled, error_map(problem), response.Phi_w
    M, R = error_feedback(problem, Phi_w)
    sensitivities = [by_slot(problem, function.reach(Phi_w)) for function in scaled.functions]
    return Propagation(M, R, np.abs(response.predicted - scaled.samples.y) @ (R @ E).T, sensitivities)


def worst_cases(problem: Problem, response: Response) -> list[tuple[Array, float]]:
    """For the cost and each constraint: a bound on each replayed run, and the Lipschitz constant in w."""
    scaled, y = problem.scaled, response.predicted
    spread = propagate(problem, response)
    pieces = [problem.scaled.cost.pieces, *((risk.c, risk.d) for risk in scaled.constraints)]
    bounds = [
        ((y @ slopes.T + offsets + spread.mismatch @ L.T).max(axis=1), float((L @ spread.resolvent).max()))
        for (slopes, offsets), L in zip(pieces, spread.sensitivities, strict=True)
    ]
    bounds[0] = (bounds[0][0] + np.abs(y @ scaled.cost.W.T - scaled.cost.r).sum(axis=1), bounds[0][1])
    return bounds


def figures(problem: Problem, response: Response, gamma: float | None = None) -> Figures:
    bounds = over_ball(problem, worst_cases(problem, response), radius=problem.numeric_kappa)
    return Figures(bounds, proof_assumptions(problem, response))
