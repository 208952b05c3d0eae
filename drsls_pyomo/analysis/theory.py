"""The paper's analysis: the loop under model mismatch, and the distribution shift that it causes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..controller import Controller
from ..core.dynamics import Dynamics
from ..errors import InputError
from ..sls.bounds.policy import controller_response
from ..spec.base import Problem
from ..support.arrays import Array, as_array, frozen

MAX_TRANSPORT_PAIRS = 25_000_000


def _mismatch(nominal: Dynamics, A: ArrayLike, B: ArrayLike, horizon: int) -> Array:
    """Z dM, with dM = nominal - true: from y to what the model overstates in (x_0, w_0 ... w_{T-1})."""
    if nominal.depth:
        raise InputError("the paper's analysis takes a model with one lag and no delay")
    true = Dynamics(as_array(A, "A", nominal.A.shape), as_array(B, "B", nominal.B.shape))
    return np.pad(true.lifted(horizon)[0] - nominal.lifted(horizon)[0], ((nominal.n, 0), (0, 0)))


def true_response(controller: Controller, A: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    """(Phi, shift) with y = Phi (x_0, w) + shift on the plant (A, B): the paper's (I + Phi Z dM)^-1 Phi.

    Example:
        >>> controller = drsls.solve(problem, gammas=[0.2]).controller
        >>> true_response(controller, problem.plant.A, problem.plant.B)[0].shape
        (32, 22)
    """
    Phi, shift = controller.response(controller.A, controller.B)
    loop = np.eye(len(Phi)) + Phi @ _mismatch(controller.model, A, B, controller.horizon)
    return frozen(np.linalg.solve(loop, Phi)), frozen(np.linalg.solve(loop, shift))


def wasserstein(first: ArrayLike, second: ArrayLike) -> float:
    """The exact 1-Wasserstein distance, in the l1 norm, between two sets of equally likely points.

    Example:
        >>> wasserstein([[0.0], [1.0]], [[2.0], [3.0]])
        2.0
    """
    from scipy import sparse
    from scipy.optimize import linear_sum_assignment, linprog
    from scipy.spatial.distance import cdist

    first, second = (np.atleast_1d(as_array(points, "the points")) for points in (first, second))
    p = len(first)
    q = len(second)
    if not p or not q or first[0].size != second[0].size:
        raise InputError("both sets need at least one point, and all points the same size")
    if p * q > MAX_TRANSPORT_PAIRS:
        raise InputError(f"{p:,} by {q:,} points are past the size limit of {MAX_TRANSPORT_PAIRS:,} pairs")
    cost = cdist(first.reshape(p, -1), second.reshape(q, -1), "cityblock")
    if p == q:
        return float(cost[linear_sum_assignment(cost)].mean())
    margins = sparse.vstack([sparse.kron(sparse.eye(p), np.ones(q)), sparse.kron(np.ones(p), sparse.eye(q))])
    plan = linprog(cost.ravel(), A_eq=margins, b_eq=np.concatenate([np.full(p, q), np.full(q, p)]))
    if not plan.success:
        raise RuntimeError(f"the transport LP failed: {plan.message}")
    return float(plan.fun / (p * q))


@dataclass(frozen=True)
class Shift:
    """The distance from the predicted runs to the true closed loop, and the theorem's two terms above it."""

    exact: float
    model_term: float  # mean_i || R Phi Z dM (y-hat^i - y^i) ||
    sample_term: float  # || R Phi Z || times the disturbance distance
    disturbance_distance: float  # from the logged runs' true disturbances to the true distribution

    @property
    def bound(self) -> float:
        return self.model_term + self.sample_term


def distribution_shift(
    problem: Problem, controller: Controller, A: ArrayLike, B: ArrayLike, disturbances: ArrayLike | None = None
) -> Shift:
    """The shift on the plant (A, B), in scaled units.

    `disturbances`, indexed [run, step, state], stands for the true distribution. By default it is the
    logged runs' own true disturbances, which leaves the model term alone.

    Example:
        >>> controller = drsls.solve(problem, gammas=[0.2]).controller
        >>> shift = distribution_shift(problem, controller, problem.plant.A, problem.plant.B)
        >>> bool(shift.exact <= shift.bound + 1e-9)
        True
    """
    if problem.curves:
        raise InputError("the theorem takes a linear plant, but this problem has model.curves")
    lowered = problem.lowered
    n = lowered.n
    T = lowered.horizon
    scale = lowered.signal_scale
    response = controller_response(lowered, controller)
    noise_scale = scale[n : n * (T + 1)]
    mismatch = _mismatch(lowered.model, A, B, T)[n:] * scale / noise_scale[:, None]
    logged = lowered.samples.residuals(np.asarray(A, dtype=float), np.asarray(B, dtype=float))
    true = logged if disturbances is None else as_array(disturbances, "disturbances", (None, T, n))
    logged = logged.reshape(-1, n * T)
    true = true.reshape(-1, n * T)
    amplified = np.linalg.solve(np.eye(len(scale)) + response.Phi_w @ mismatch, response.Phi_w)
    Phi, shift = controller.response(np.asarray(A, dtype=float), np.asarray(B, dtype=float))
    closed_loop = (Phi[:, :n] @ lowered.x0 + shift + true @ Phi[:, n:].T) / scale
    distance = wasserstein(logged / noise_scale, true / noise_scale)
    model_term = np.abs((response.predicted - lowered.scaled.samples.y) @ (amplified @ mismatch).T).sum(axis=1).mean()
    sample_term = np.abs(amplified).sum(axis=0).max() * distance
    return Shift(wasserstein(response.predicted, closed_loop), float(model_term), float(sample_term), distance)
