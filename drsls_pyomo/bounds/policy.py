"""The controller as the LPs see it: affine in past disturbances, and in scaled units."""

from dataclasses import dataclass

import numpy as np

from ..controller import Controller
from ..errors import InputError
from ..problem.definition import Problem
from ..support.arrays import Array


@dataclass(frozen=True, eq=False)
class Policy:
    """u = feedforward + gains (w - mean residual), with `gains` of size mT x nT and strictly causal."""

    feedforward: Array
    gains: Array

    def towards(self, other: "Policy", share: float) -> "Policy":
        return Policy(
            self.feedforward + share * (other.feedforward - self.feedforward),
            self.gains + share * (other.gains - self.gains),
        )


@dataclass(frozen=True, eq=False)
class Response:
    """The nominal closed loop in scaled units: Phi_w, and the predicted run y-hat of each sample."""

    Phi_w: Array
    predicted: Array


def open_loop(problem: Problem) -> Policy:
    """Hold each input at its logged mean."""
    scaled, T = problem.scaled, problem.horizon
    return Policy(
        np.tile(scaled.samples.inputs.mean(axis=(0, 1)), T), np.zeros((problem.m * T, problem.n * T))
    )


def policy_response(problem: Problem, policy: Policy) -> Response:
    scaled, n, m, T = problem.scaled, problem.n, problem.m, problem.horizon
    mean = scaled.residuals.mean(axis=0)
    u = np.column_stack([policy.gains, policy.feedforward]).reshape(T, m, -1)
    x = np.zeros((T + 1, n, n * T + 1))  # the last column is the mean run
    x[0, :, -1] = scaled.x0
    x[1:] = np.column_stack([np.eye(n * T), mean]).reshape(T, n, -1)
    for k in range(T):
        x[k + 1] += scaled.model.A @ x[k] + scaled.model.B @ u[k]
    y = np.vstack([x.reshape(-1, n * T + 1), u.reshape(m * T, -1)])
    return Response(y[:, :-1], y[:, -1] + (scaled.residuals - mean) @ y[:, :-1].T)


def check_fits(problem: Problem, controller: Controller) -> None:
    own, wanted = (*controller.B.shape, controller.horizon), (problem.n, problem.m, problem.horizon)
    if own != wanted:
        raise InputError(
            f"the controller has (states, inputs, horizon) = {own}, but the problem has {wanted}"
        )
    for names, columns in ((controller.states, problem.states), (controller.inputs, problem.inputs)):
        if names != columns and set(names) == set(columns):
            raise InputError(
                f"the controller has the columns {list(names)}, but the problem orders them {list(columns)}"
            )


def controller_response(problem: Problem, controller: Controller) -> Response:
    """The response from K and the offset alone, which is what will run."""
    check_fits(problem, controller)
    n, scale = problem.n, problem.signal_scale
    Phi, shift = controller.response(problem.model.A, problem.model.B)
    Phi_w = Phi[:, n:] * scale[n : Phi.shape[1]] / scale[:, None]
    return Response(Phi_w, (Phi[:, :n] @ problem.x0 + shift) / scale + problem.scaled.residuals @ Phi_w.T)


def to_controller(problem: Problem, policy: Policy) -> Controller:
    """K = Phi_u Phi_x^-1, computed without the inverse by reading w_k off x_{k+1} - A x_k - B u_k.

    The LP leaves the response to an error in x_0 open. It is set to the response to w_0, one step earlier.
    """
    scaled, n, m, T = problem.scaled, problem.n, problem.m, problem.horizon
    on_start = np.vstack([policy.gains[m:, :n], np.zeros((m, n))])
    on_inputs = policy.gains @ np.kron(np.eye(T), scaled.model.B)
    K = np.hstack([on_start, policy.gains])
    K[:, :-n] -= policy.gains @ np.kron(np.eye(T), scaled.model.A)
    offset = policy.feedforward - policy.gains @ scaled.residuals.mean(axis=0) - on_start @ scaled.x0
    for row in range(m, m * T):  # forward substitution through I + on_inputs, which is unit lower triangular
        K[row] -= on_inputs[row, :row] @ K[:row]
        offset[row] -= on_inputs[row, :row] @ offset[:row]
    state_scale, input_scale = np.split(problem.signal_scale, [n * (T + 1)])
    return Controller(
        K * input_scale[:, None] / state_scale,
        offset * input_scale,
        A=problem.model.A,
        B=problem.model.B,
        x0=problem.x0,
        states=problem.states,
        inputs=problem.inputs,
    )
