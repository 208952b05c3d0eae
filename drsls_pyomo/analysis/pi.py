"""A PI controller tuned from a problem's model, as the yardstick for a loop."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..core.actuators import Actuators
from ..core.effects import INTEGRATES, SETTLES
from ..core.state_space import StateSpace
from ..spec.lowered import Lowered
from ..support.arrays import Array, Indices, Mask

_HOLD = 0.5  # steps of dead time that holding the input adds
_INTEGRAL_LAGS = 4  # Skogestad's SIMC rule, with the closed loop's time constant equal to the dead time
_HALVINGS = 8
_MARGIN = 1.5
_ROUND_OFF = 1e-6
_INTERACTION = 2.0  # loops that share a plant are tuned this much slower


def _settles(plant: StateSpace, outputs: Indices, gains: Array, resets: Array) -> bool:
    """Whether the closed loop is stable, with half as much gain again."""
    B = plant.B[:, : len(gains)]
    C = plant.C[outputs]
    pull = _MARGIN * gains
    on_sums = -(pull / resets)[:, None] * C
    closed = np.block([[plant.A + B @ (on_sums - pull[:, None] * C), B], [on_sums, np.eye(len(gains))]])
    return bool(np.abs(np.linalg.eigvals(closed)).max() < 1 + _ROUND_OFF)


@dataclass(eq=False)
class PI:
    """One loop for each input, with the integral held at the actuator's ends."""

    outputs: Indices  # that each input controls
    gains: Array
    resets: Array  # integral times, in steps
    limits: Actuators
    integral: Array
    last: Array

    @classmethod
    def tuned(cls, problem: Lowered, tracked: Mask, start: Array) -> "PI | None":
        """None where no PI applies: it takes one input for each set point, and effects that settle or integrate."""
        model = problem.model
        m = problem.m
        if tracked.sum() != m or (problem.input_rules and problem.input_rules.stated):
            return None
        response = model.system.step_response(problem.horizon)[-1, tracked, :m]
        relative_gains = response * np.linalg.pinv(response).T
        inputs, paired = linear_sum_assignment(np.abs(relative_gains.T - 1))
        outputs = np.flatnonzero(tracked)[paired]
        kinds = model.effects.kinds[outputs, inputs]
        gain, lag, dead = model.effects.figures[outputs, inputs].T
        if not np.isin(kinds, (SETTLES, INTEGRATES)).all() or (relative_gains[paired, inputs] <= 0).any():
            return None
        at = problem.curves.slopes_at(problem.curves.straight(np.append(problem.x0, start)))
        to_straight = at[outputs] / at[problem.n + inputs]
        gain = gain * to_straight
        integrates = kinds == INTEGRATES
        dead = dead + _HOLD + lag * integrates
        lag = np.maximum(lag, _HOLD)
        span = dead * (1 + (_INTERACTION if m > 1 else 1))
        gains = np.where(integrates, 1, lag) / (gain * span)
        resets = np.minimum(np.where(integrates, np.inf, lag), _INTEGRAL_LAGS * span)
        for _ in range(_HALVINGS):  # the rule knows nothing of a plant that rings
            if _settles(model.system, outputs, gains * to_straight, resets):
                return cls(outputs, gains, resets, problem.actuator_limits, start.copy(), start.copy())
            gains = gains / 2
        return None

    def step(self, reading: Array, set_points: Array) -> tuple[Array, str]:
        error = (set_points[0] - reading)[self.outputs]
        self.integral = np.clip(self.integral + self.gains / self.resets * error, self.limits.lower, self.limits.upper)
        self.last = self.limits.clip((self.integral + self.gains * error)[:, None], self.last[:, None])[:, 0]
        return self.last, "ok"
