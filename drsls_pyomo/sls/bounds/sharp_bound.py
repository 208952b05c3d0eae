"""The time-resolved bound on what model error can do. docs/theory/sharp-bound.md has the proof.

Everything here is in scaled units. A "slot" is one entry of w under entrywise error bounds, and one
time step of w under norm bounds.
"""

from dataclasses import dataclass

import numpy as np

from ...spec.lowered import Lowered
from ...support.arrays import Array
from .figures import Figures, over_ball, proof_assumptions
from .policy import Response


def error_map(problem: Lowered) -> Array:
    """E: from abs(y) to a bound on each slot of [dA dB] (x_k, u_k)."""
    return _error_maps(problem)[0]


def _error_maps(problem: Lowered) -> tuple[Array, Array]:
    model = problem.scaled.model
    return model.along(model.spread_out(model.slot_errors), problem.horizon)


def past_sources(problem: Lowered) -> Array:
    """What the model's error can make of the steps before the start, indexed [sample, slot]."""
    return np.asarray(problem.scaled.past_distances @ _error_maps(problem)[1].T)


@dataclass(frozen=True, eq=False)
class Propagation:
    """How model error spreads through one closed loop."""

    feedback: Array  # M = E abs(Phi_w), slots x slots, strictly lower triangular
    resolvent: Array  # R = (I - M)^-1
    mismatch: Array  # delta^i = R E abs(y-hat^i - y^i), samples x slots
    sensitivities: list[Array]  # L, pieces x slots: the cost's first, then each constraint's


def by_slot(problem: Lowered, matrix: Array) -> Array:
    """The largest of each slot's columns."""
    width = problem.model.slot_width
    return matrix.reshape(len(matrix), matrix.shape[1] // width, width).max(axis=2)


def error_feedback(problem: Lowered, Phi_w: Array) -> tuple[Array, Array]:
    """M = E abs(Phi_w), and R = (I - M)^-1."""
    M = by_slot(problem, error_map(problem) @ np.abs(Phi_w))
    R = np.eye(len(M))
    for row in range(1, len(M)):  # sums of non-negative terms only, so no cancellation
        R[row] += M[row, :row] @ R[:row]
    return M, R


def propagate(problem: Lowered, response: Response) -> Propagation:
    scaled = problem.scaled
    E = error_map(problem)
    Phi_w = response.Phi_w
    M, R = error_feedback(problem, Phi_w)
    sensitivities = [by_slot(problem, function.reach(Phi_w)) for function in scaled.functions]
    sources = np.abs(response.predicted - scaled.samples.y) @ E.T + past_sources(problem)
    return Propagation(M, R, sources @ R.T, sensitivities)


def worst_cases(problem: Lowered, response: Response) -> list[tuple[Array, float]]:
    """For the cost and each constraint: a bound on each replayed run, and the Lipschitz constant in w."""
    scaled = problem.scaled
    y = response.predicted
    spread = propagate(problem, response)
    pieces = [problem.scaled.cost.pieces, *((risk.c, risk.d) for risk in scaled.constraints)]
    weights = problem.noise_weights(len(spread.resolvent))
    bounds = [
        ((y @ slopes.T + offsets + spread.mismatch @ L.T).max(axis=1), float((L @ spread.resolvent * weights).max()))
        for (slopes, offsets), L in zip(pieces, spread.sensitivities, strict=True)
    ]
    bounds[0] = (bounds[0][0] + np.abs(y @ scaled.cost.W.T - scaled.cost.r).sum(axis=1), bounds[0][1])
    return bounds


def figures(problem: Lowered, response: Response, gamma: float | None = None) -> Figures:
    bounds = over_ball(problem, worst_cases(problem, response), radius=problem.numeric_kappa)
    return Figures(bounds, proof_assumptions(problem, response))
