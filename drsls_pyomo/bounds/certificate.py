"""Bounds on a controller's cost and risk, computed in NumPy with no solver involved."""

import math

import numpy as np

from ..bound_table import BOUNDS, check_bound
from ..controller import Controller
from ..core.task import SQUARE_NOTE
from ..problem.definition import Problem
from .figures import NO_CLAIM, deviation, gain
from .policy import Response, controller_response, nominal_cost
from .record import Certificate, RiskBound

_NO_FEEDBACK = 1e-9  # spreads of an input, for a spread of every disturbance: round-off


def certify(
    problem: Problem, controller: Controller, bound: str | None = None, *, gamma: float | None = None
) -> Certificate:
    """The certificate of any controller, from its K and offset alone.

    Args:
        problem: What it is to be certified for.
        controller: Any controller of the problem's size.
        bound: "paper", "sharp", "sampled" or "saa". By default, the problem's.
        gamma: The paper's bound is taken at the least gamma that the controller allows, or at this if larger.

    Example:
        >>> drsls.certify(problem, drsls.solve(problem).controller, "sharp").certified
        True
    """
    bound = problem.bound if bound is None else check_bound(bound, "bound", list(BOUNDS))
    problem = problem.under(bound)
    with np.errstate(all="ignore"):  # an overflow ends as an infinite bound
        return evaluate(problem, controller_response(problem, controller), bound, gamma)


def tolerances(problem: Problem) -> list[float]:
    """1e-6 for each constraint; less where its terms are below 1 in size, more where they exceed 1000."""
    scaled = problem.scaled
    reach = np.abs(scaled.samples.typical).max(axis=0)
    sizes = [float(np.maximum(np.abs(risk.c) @ reach, np.abs(risk.d)).max()) or 1.0 for risk in scaled.constraints]
    return [max(1e-6 * min(size, 1), 1e-9 * size) for size in sizes]


def square_note(problem: Problem) -> tuple[str, ...]:
    if problem.statement is None or not problem.statement.cost.squared:
        return ()
    ranges = problem.task.rows.ranges
    return (f"{SQUARE_NOTE} (ranges: {', '.join(dict.fromkeys(f'{size:.6g}' for size in ranges[ranges > 0]))})",)


def _shaken(problem: Problem, response: Response) -> list[str]:
    """The limits that get no back-off, but that this controller lets the disturbances reach."""
    if not (certain := [risk for risk in problem.constraints if risk.is_certain]):
        return []
    on_inputs, steering = response.Phi_w[problem.signals.first_input :], problem.model.steering(problem.horizon)
    input_spread = np.tile(problem.scaled.samples.spreads()[1], problem.horizon)
    answers = np.abs(on_inputs * problem.noise_shares) @ np.tile(problem.scaled.samples.spreads()[0], problem.horizon)
    is_moved = ~(answers <= _NO_FEEDBACK * input_spread)
    return [risk.name for risk in certain if (np.abs(risk.c) @ np.abs(steering[:, is_moved])).any()]


def evaluate(problem: Problem, response: Response, bound: str, gamma: float | None = None) -> Certificate:
    kappa = 0.0 if BOUNDS[bound].kind == "average" else problem.numeric_kappa
    found = BOUNDS[bound].module("certificate").figures(problem, response, gamma)
    void = () if BOUNDS[bound].kind == "average" else problem.unexcited
    cost, *risks = [float(value) if math.isfinite(value) and not void else math.inf for value in found.values]
    shaken = _shaken(problem, response)
    void += tuple(
        f"the controller's feedback reaches {name!r}, which the problem keeps free of noise" for name in shaken
    )
    constraints = tuple(
        RiskBound(risk.name, risk.beta, math.inf if risk.name in shaken else value, tolerance)
        for risk, value, tolerance in zip(problem.constraints, risks, tolerances(problem), strict=True)
    )
    return Certificate(
        bound,
        cost,
        constraints,
        kappa,
        nominal_cost=nominal_cost(problem, response),
        gain=gain(problem, response),
        deviation=deviation(problem, response),
        assumptions=(
            *found.assumptions,
            *square_note(problem),
            *(f"{NO_CLAIM} {reason}" for reason in void),
        ),
        **found.details,
    )
