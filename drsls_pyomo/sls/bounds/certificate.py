"""Bounds on a controller's cost and risk, computed in NumPy with no solver involved."""

import math

import numpy as np

from ...bound_table import BOUNDS, check_bound
from ...controller import Controller
from ...core.task import SQUARE_NOTE
from ...spec.base import Problem
from ...spec.lowered import Lowered
from .figures import NO_CLAIM, deviation, gain
from .policy import Response, controller_response, nominal_cost
from .record import Certificate, RiskBound
from .tails import cvar


def certify(
    problem: Problem | Lowered, controller: Controller, bound: str | None = None, *, gamma: float | None = None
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
    problem = problem.under("sampled" if bound == "scenario" else bound)
    with np.errstate(all="ignore"):  # an overflow ends as an infinite bound
        return evaluate(problem, controller_response(problem, controller), problem.named(bound), gamma)


def tolerances(problem: Lowered) -> list[float]:
    """1e-6 for each constraint; less where its terms are below 1 in size, more where they exceed 1000."""
    scaled = problem.scaled
    reach = np.abs(scaled.samples.typical).max(axis=0)
    sizes = [float(np.maximum(np.abs(risk.c) @ reach, np.abs(risk.d)).max()) or 1.0 for risk in scaled.constraints]
    return [max(1e-6 * min(size, 1), 1e-9 * size) for size in sizes]


def square_note(problem: Lowered) -> tuple[str, ...]:
    if problem.statement is None or not problem.statement.cost.squared:
        return ()
    ranges = problem.task.rows.ranges
    return (f"{SQUARE_NOTE} (ranges: {', '.join(dict.fromkeys(f'{size:.6g}' for size in ranges[ranges > 0]))})",)


def evaluate(problem: Lowered, response: Response, bound: str, gamma: float | None = None) -> Certificate:
    kappa = 0.0 if BOUNDS[bound].kind == "average" else problem.numeric_kappa
    found = BOUNDS[bound].module("certificate").figures(problem, response, gamma)
    void = () if BOUNDS[bound].kind == "average" else problem.unexcited
    cost, *risks = [float(value) if math.isfinite(value) and not void else math.inf for value in found.values]
    constraints = tuple(
        RiskBound(risk.name, risk.beta, value, tolerance)
        for risk, value, tolerance in zip(problem.constraints, risks, tolerances(problem), strict=True)
    )
    runs = response.predicted * problem.signal_scale
    constraints += tuple(
        RiskBound(one.name, one.beta, cvar(one(runs), one.beta), 0.0, False) for one in problem.unreached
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
