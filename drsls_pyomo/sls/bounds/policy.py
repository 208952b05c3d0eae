"""The controller as the LPs see it: affine in past disturbances, and in scaled units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...controller import Controller
from ...core.dynamics import only_in_last_column
from ...errors import InputError
from ...spec.lowered import Lowered
from ...support.arrays import Array

_SAME_CURVE = 0.01  # of its range: two machines' fits of one log agree far better


@dataclass(frozen=True, eq=False)
class Policy:
    """u = feedforward + gains (w - mean residual), with `gains` of size mT x nT and strictly causal."""

    feedforward: Array
    gains: Array
    multipliers: Array | None = None  # in the LP that it comes from: what a unit of each limit's row adds to the cost

    def towards(self, other: "Policy", share: float) -> "Policy":
        return Policy(
            self.feedforward + share * (other.feedforward - self.feedforward),
            self.gains + share * (other.gains - self.gains),
            other.multipliers,
        )


@dataclass(frozen=True, eq=False)
class Response:
    """The nominal closed loop in scaled units: Phi_w, and the predicted run y-hat of each sample."""

    Phi_w: Array
    predicted: Array
    controller: Controller | None = None  # where it was computed from one


def nominal_cost(problem: Lowered, response: Response) -> float:
    """The mean over the predicted runs, in the user's units."""
    if problem.view:
        return float(problem.stated.cost(problem.in_user_units(response.predicted * problem.signal_scale)).mean())
    return float(problem.scaled.cost(response.predicted).mean())


def holding(problem: Lowered) -> Policy:
    """Hold each input where it stood before the start."""
    held = problem.actuator_limits.clip(problem.resting_input[:, None], None)[:, 0] / problem.scale[problem.n :]
    return Policy(np.tile(held, problem.horizon), open_loop(problem).gains)


def open_loop(problem: Lowered) -> Policy:
    """Hold each input at its logged mean."""
    scaled = problem.scaled
    T = problem.horizon
    return Policy(np.tile(scaled.samples.inputs.mean(axis=(0, 1)), T), np.zeros((problem.m * T, problem.n * T)))


def with_idle_inputs_held(problem: Lowered, policy: Policy) -> Policy | None:
    """An input that comes too late to reach an output, and has no cost, is arbitrary in an LP: it repeats the last.

    None where there is no such input.
    """
    first = problem.signals.first_input
    m = problem.m
    readers = [problem.cost.W, problem.cost.a, *(risk.c for risk in problem.constraints if risk.table)]
    is_idle = ~np.vstack([problem.model.steering(problem.horizon)[:first], np.vstack(readers)[:, first:]]).any(axis=0)
    if not is_idle.any():
        return None
    feedforward = np.append(holding(problem).feedforward[:m], policy.feedforward)
    for place in np.flatnonzero(is_idle):
        feedforward[m + place] = feedforward[place]
    keeps_gains = ~np.reshape(is_idle, (-1, 1)) | bool(problem.feedback.time_invariant)
    return Policy(feedforward[m:], policy.gains * keeps_gains, policy.multipliers)


def policy_response(problem: Lowered, policy: Policy) -> Response:
    scaled = problem.scaled
    noises = problem.n * problem.horizon
    mean = scaled.residuals.mean(axis=0)
    y = scaled.model.driven(  # the last column is the mean run
        np.column_stack([policy.gains, policy.feedforward]),
        np.column_stack([np.eye(noises), mean]),
        only_in_last_column(scaled.past, noises + 1),
    )
    return Response(y[:, :-1], y[:, -1] + (scaled.residuals - mean) @ y[:, :-1].T)


def check_fits(problem: Lowered, controller: Controller) -> None:
    own = controller.model.n, controller.model.m, controller.horizon
    if own != (wanted := (problem.n, problem.m, problem.horizon)):
        raise InputError(f"the controller has (states, inputs, horizon) = {own}, but the problem has {wanted}")
    check_columns(problem, controller.states, controller.inputs, "the controller")
    ours = problem.stated.curves
    theirs = controller.curves
    if [one.column for one in ours] != [one.column for one in theirs] or any(
        np.abs(other.straight(one.knots) - one.values).max() > _SAME_CURVE * np.ptp(one.values)
        for one, other in zip(ours, theirs, strict=True)
    ):
        raise InputError("the controller and the problem differ in model.curves; design again for this problem")


def check_columns(problem: Lowered, states: Sequence[str], inputs: Sequence[str], owner: str) -> None:
    """Other names may stand for the same columns. The same names in another order cannot."""
    for names, columns in ((states, problem.states), (inputs, problem.inputs)):
        if len(names) != len(columns) or (names != columns and set(names) == set(columns)):
            raise InputError(f"{owner} has the columns {list(names)}, but the problem orders them {list(columns)}")


def controller_response(problem: Lowered, controller: Controller) -> Response:
    """The response from K and the offset alone, which is what will run."""
    check_fits(problem, controller)
    n = problem.n
    scale = problem.signal_scale
    y = controller.closed_loop(problem.model, problem.past)
    Phi_w = y[:, n:-1] * scale[n : y.shape[1] - 1] / scale[:, None]
    undisturbed = (y[:, :n] @ problem.x0 + y[:, -1]) / scale
    return Response(Phi_w, undisturbed + problem.scaled.residuals @ Phi_w.T, controller)


def _hard_rows(problem: Lowered) -> Array | None:
    """As `Controller` takes them. No disturbance reaches such a row, so the inputs and the start settle it."""
    if not (risks := [risk for risk in problem.constraints if not risk.weight and risk.table]):
        return None
    model = problem.model
    columns = problem.n + 1  # x_0, and then 1
    past = only_in_last_column(problem.past, columns)
    past[-1, : problem.n] = np.eye(problem.n, columns)
    noise = only_in_last_column(problem.residuals.mean(axis=0), columns)
    unforced = model.driven(np.zeros((problem.m * problem.horizon, columns)), noise, past)
    rows = np.vstack([risk.c for risk in risks]) @ np.hstack([model.steering(problem.horizon), unforced])
    rows[:, -1] += np.concatenate([risk.d for risk in risks])
    return np.asarray(rows[rows[:, :-columns].any(axis=1)])


def to_controller(problem: Lowered, policy: Policy) -> Controller:
    """K = Phi_u Phi_x^-1, computed without the inverse by reading w off the run: w = P y + Q past.

    The LP leaves the response to an error in x_0 open. It is set to the response to w_0, one step earlier.
    """
    scaled = problem.scaled
    n = problem.n
    m = problem.m
    T = problem.horizon
    first_input = problem.signals.first_input
    on_run, on_past = scaled.model.lifted(T)
    K, on_inputs = np.split(policy.gains @ on_run, [first_input], axis=1)
    on_start = np.vstack([policy.gains[m:, :n], np.zeros((m, n))])
    K[:, :n] += on_start
    known = on_past @ scaled.past[:-1].ravel() - scaled.residuals.mean(axis=0)
    offset = policy.feedforward + policy.gains @ known - on_start @ scaled.x0
    for row in range(m, m * T):  # forward substitution through I - on_inputs, which is unit lower triangular
        K[row] += on_inputs[row, :row] @ K[:row]
        offset[row] += on_inputs[row, :row] @ offset[:row]
    state_scale, input_scale = np.split(problem.signal_scale, [first_input])
    return Controller(
        K * input_scale[:, None] / state_scale,
        offset * input_scale,
        A=problem.model.A,
        B=problem.model.B,
        x0=problem.stated.x0,
        states=problem.states,
        inputs=problem.inputs,
        delay=problem.model.delay,
        u0=problem.stated.input_before,
        actuators=problem.stated.actuator_limits.to_dict(),
        curves=problem.stated.curves.to_list(),
        hard=_hard_rows(problem),
    )
