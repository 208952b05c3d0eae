"""The loop's gains: the SAA LP of a plant that is to stay where it is, under the logged innovations."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..bounds.drawn_plants import windows
from ..design.runner import starting_price
from ..design.sampled_lp import LP_WINDOWS, input_reach
from ..errors import InputError
from ..problem.definition import Problem
from ..core.task import TERM
from ..problem.sizes import check_horizon
from ..core.terms import Cost
from ..solvers.factory import open_program
from ..solvers.protocol import Request
from ..support.arrays import Array
from .replay import Replay
from .settings import GAIN_MOVE_CHARGE, LEAST_WEIGHT, LIMITED_WEIGHT


@dataclass(frozen=True, eq=False)
class _Regulation(Problem):
    """A problem whose disturbances are stated, and not read off its windows."""

    disturbances: Array = field(kw_only=True)

    @cached_property
    def residuals(self) -> Array:
        return self.disturbances


def _regulating_cost(problem: Problem, x: Array, u: Array) -> Cost:
    scaled, stated = problem.scaled, problem.task.rows
    terms = (stated.slopes * stated.steepest[:, None])[stated.roles == TERM] * problem.signal_scale
    signals, T, state_spread = scaled.signals, scaled.horizon, scaled.samples.spreads()[0]
    on_states = np.abs(terms[:, : signals.first_input]).sum(axis=0)[-scaled.n :] * state_spread
    limited = sum((np.abs(risk.c).sum(axis=0) for risk in scaled.constraints), np.zeros(signals.size))
    is_limited = limited[: signals.first_input].reshape(T + 1, -1).any(axis=0)
    least = np.where(is_limited, LIMITED_WEIGHT, LEAST_WEIGHT) * (on_states.max() or scaled.cost.lipschitz)
    lacking = np.maximum(least - on_states, 0) / state_spread
    rows = np.vstack([terms, np.tile(lacking, T + 1)[:, None] * signals.states()])
    rest, nothing = np.concatenate([x, u])[signals.channels], np.zeros((0, signals.size))
    cost = Cost(nothing, np.zeros(0), nothing, np.zeros(0)).plus(rows, rows @ rest)
    moves = GAIN_MOVE_CHARGE * np.tile(input_reach(scaled), T)[:, None] * signals.moves(u)[0]
    return cost.plus(moves, moves @ rest)


def design_gains(replay: Replay, rate: float, solver: str) -> Array:
    """Phi_u in the user's units, time-invariant unless [feedback] says otherwise."""
    problem = replay.problem
    scaled, T, feedback = problem.scaled, problem.horizon, problem.feedback.cheapest()
    check_horizon(problem.n, problem.m, T, feedback)
    samples = windows(problem, LP_WINDOWS)
    state_scale, input_scale = (np.tile(part, T) for part in np.split(problem.scale, [problem.n]))
    innovations = replay.innovations(samples, rate, replay.modes[-1]).T / state_scale
    x, u = scaled.samples.states.mean(axis=(0, 1)), scaled.samples.inputs.mean(axis=(0, 1))
    A, B = scaled.model.at_rest_gains()
    regulation = _Regulation(
        x,
        problem.states,
        problem.inputs,
        samples.scaled(problem.scale),
        scaled.model,
        _regulating_cost(problem, x, u),
        constraints=(),
        kappa=0.0,
        bound=problem.bound,
        scale=scaled.scale,
        u0=u,
        feedback=feedback,
        disturbances=innovations - innovations.mean(axis=0) + np.tile(x - A @ x - B @ u, T),
    )
    solution = open_program(regulation, "saa", solver).solve(Request(price=starting_price(regulation)), None)
    if solution.policy is None:
        raise InputError(
            f"the loop's gains could not be designed: {solution.message or solution.status}. Try a shorter horizon"
        )
    gains = feedback.imposed(solution.policy.gains, T) * input_scale[:, None] / state_scale
    dwell = problem.input_rules.dwell if problem.input_rules else 1
    is_free = np.arange(T)[:, None] >= np.full(problem.m, dwell)  # a level that is held takes no feedback
    return np.asarray(gains * is_free.reshape(-1, 1))
