"""What each bound hands to the certificate, and the pieces that several bounds share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...spec.lowered import Lowered
from ...support.arrays import Array
from .policy import Response
from .tails import cvar

WITHIN_ERROR_BOUNDS = "the plant is linear and time-invariant, with A and B within the error bounds"
EXACT_MODEL = "the model's equations are exact"
EXACT_START = "the run starts at x0, the states are measured exactly and the inputs are applied as computed"
NO_CLAIM = "nothing is claimed where"


@dataclass(frozen=True)
class Figures:
    values: Sequence[float]  # the bound on the expected cost, and then on each CVaR
    assumptions: tuple[str, ...]
    details: dict[str, float] = field(default_factory=dict)  # further fields of the Certificate


def betas(problem: Lowered) -> list[float]:
    """For the cost and then each constraint. A mean is a CVaR at beta = 1."""
    return [1.0, *(risk.beta for risk in problem.constraints)]


def gain(problem: Lowered, response: Response) -> float:
    """G, the induced l1 norm of Phi_w."""
    return float((np.abs(response.Phi_w).sum(axis=0) * problem.noise_shares).max())


def deviation(problem: Lowered, response: Response) -> float:
    """D, the mean l1 distance from the predicted runs to the logged ones, with what is in transit at their start."""
    return float(np.abs(response.predicted - problem.scaled.samples.y).sum(axis=1).mean()) + problem.past_deviation


def on_predicted_runs(problem: Lowered, response: Response) -> list[tuple[Array, float]]:
    """For the cost and each constraint: its value on each run, and its Lipschitz constant in y."""
    scaled = problem.scaled
    return [(scaled.cost(response.predicted), scaled.cost.lipschitz)] + [
        (risk(response.predicted), risk.lipschitz) for risk in scaled.constraints
    ]


def over_ball(problem: Lowered, functions: Sequence[tuple[Array, float]], radius: float) -> list[float]:
    """Each function's largest CVaR over the distributions within a Wasserstein radius of the runs."""
    bounds = []
    for (values, lipschitz), beta in zip(functions, betas(problem), strict=True):
        premium = lipschitz * radius / beta
        bounds.append(cvar(values, beta) + premium)
    return bounds


def within_kappa(problem: Lowered) -> str:
    return (
        f"the disturbance distribution is within kappa = {problem.numeric_kappa:.4g} of {problem.source.centre} "
        f"(1-Wasserstein distance, l1 norm over the horizon, {problem.source.units})"
    )


def before_the_start(problem: Lowered) -> tuple[str, ...]:
    return ("before the start, the outputs were at x0 and the inputs as u0 says",) * bool(problem.model.depth)


def within_lags(problem: Lowered) -> str:
    if problem.model.is_exact:
        return EXACT_MODEL
    lags = problem.model.lags
    delay = list(problem.model.delay)
    names = problem.states + problem.inputs
    curves = " and ".join(
        f"{names[curve.column]!r} (logged from {curve.knots[0]:.4g} to {curve.knots[-1]:.4g})"
        for curve in problem.stated.curves
    )
    but = f", but for a monotone curve on {curves}, which goes straight on beyond the log" * bool(curves)
    return f"the plant is linear and time-invariant, with at most {lags} lag(s) after a delay of {delay}{but}"


def no_clipping(problem: Lowered, response: Response) -> tuple[str, ...]:
    text = "no input is clipped: the actuators' limits count as CVaR limits, and clipping is not covered"
    return (text,) if problem.actuators or (response.controller and response.controller.actuators) else ()


def clipped_to_limits(problem: Lowered) -> tuple[str, ...]:
    hard = dict.fromkeys(risk.table or "the actuators' range" for risk in problem.constraints if not risk.weight)
    return tuple(
        f"no input is clipped: {name!r} holds on each scenario, and beyond them it rests on the controller's clipping, "
        "which the other bounds do not cover"
        for name in hard
    )


def proof_assumptions(problem: Lowered, response: Response) -> tuple[str, ...]:
    plant = EXACT_MODEL if problem.model.is_exact else WITHIN_ERROR_BOUNDS
    clipping = *no_clipping(problem, response), *clipped_to_limits(problem)
    return plant, within_kappa(problem), EXACT_START, *before_the_start(problem), *clipping
