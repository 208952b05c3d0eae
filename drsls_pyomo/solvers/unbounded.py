"""Whether a problem's cost can fall without end."""

import dataclasses

import numpy as np

from ..core.terms import Cost, Risk
from ..data.trajectories import Samples
from ..spec.feedback import Feedback
from ..spec.lowered import Lowered, Source
from .factory import pyomo_program
from .protocol import Request

_CLEARLY_DOWNHILL = 1e-6  # of the cost's slope


def cost_is_unbounded(problem: Lowered) -> bool:
    """It can if some input, from rest and with no noise, lowers the cost and moves towards no limit.

    That is the SAA LP with every constant set to 0, and with the inputs in a box. Only cost.a can be negative.
    """
    scaled = problem.scaled
    cost = scaled.cost
    limits = problem.actuator_limits
    has_end = np.isfinite([limits.upper, limits.lower]) | np.isfinite(limits.rate)
    if not len(cost.a) or has_end.all():
        return False
    still = scaled.samples.take([0])
    inputs = scaled.signals.inputs()
    box = Risk("box", 1.0, np.vstack([inputs, -inputs]), np.tile(has_end - 1.0, problem.horizon).ravel())
    directions = dataclasses.replace(
        scaled,
        x0=0 * scaled.x0,
        u0=np.zeros(scaled.m),
        earlier_inputs=None,
        samples=Samples(0 * still.states, 0 * still.inputs, still.runs, None if still.past is None else 0 * still.past),
        cost=Cost(cost.W, 0 * cost.r, cost.a, 0 * cost.b),
        constraints=(box, *(dataclasses.replace(risk, d=0 * risk.d) for risk in scaled.constraints)),
        feedback=Feedback(memory=0),
        bound="paper",
        source=Source(),
    )
    slope = float(np.abs(cost.a @ scaled.model.steering(scaled.horizon)).sum(axis=1).max())
    solution = pyomo_program(directions, "saa", "highs").solve(Request(price=1e6 * (1 + slope)), None)
    return solution.status == "optimal" and solution.value < -_CLEARLY_DOWNHILL * slope
