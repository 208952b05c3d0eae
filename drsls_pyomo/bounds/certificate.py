"""Bounds on a controller's cost and risk, computed in NumPy with no solver involved."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bound_table import BOUNDS, check_bound
from ..controller import Controller
from ..problem.definition import Problem
from .figures import deviation, gain
from .policy import Response, controller_response


@dataclass(frozen=True)
class RiskBound:
    name: str
    beta: float
    cvar_bound: float
    tolerance: float  # how far above 0 round-off may leave a bound that counts as met

    @property
    def met(self) -> bool:
        return self.cvar_bound <= self.tolerance


@dataclass(frozen=True)
class Certificate:
    """Upper bounds on the expected cost and on each CVaR, which hold under `assumptions`.

    A bound is infinite where the method proves nothing. `gamma` and the epsilons belong to the paper's bound.
    """

    bound: str  # "paper", "sharp", "sampled", or "saa" for the plain sample averages
    cost: float
    constraints: tuple[RiskBound, ...]
    kappa: float
    nominal_cost: float  # the mean cost of the predicted runs
    gain: float  # G, the induced l1 norm of Phi_w
    deviation: float  # D, the mean l1 distance from the predicted runs to the logged ones
    gamma: float | None = None
    epsilon_model: float | None = None  # gamma D / (1 - gamma)
    epsilon_sample: float | None = None  # kappa G / (1 - gamma)
    confidence: float | None = None  # with which a statistical bound's figures hold together
    assumptions: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        """Whether it is a "proof", a "statistical" bound, or a mere "average"."""
        return BOUNDS[self.bound].kind

    @property
    def epsilon(self) -> float | None:
        """The Wasserstein radius about the predicted runs."""
        if self.epsilon_model is None or self.epsilon_sample is None:
            return None
        return self.epsilon_model + self.epsilon_sample

    @property
    def certified(self) -> bool:
        """Whether the cost bound is finite and every constraint is met."""
        return math.isfinite(self.cost) and all(risk.met for risk in self.constraints)

    def to_dict(self) -> dict[str, Any]:
        return {
            **vars(self),
            "constraints": [vars(risk) for risk in self.constraints],
            "kind": self.kind,
            "epsilon": self.epsilon,
            "certified": self.certified,
            "assumptions": list(self.assumptions),
        }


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
    reach = np.abs(scaled.samples.y).max(axis=0)
    sizes = [
        float(np.maximum(np.abs(risk.c) @ reach, np.abs(risk.d)).max()) or 1.0 for risk in scaled.constraints
    ]
    return [max(1e-6 * min(size, 1), 1e-9 * size) for size in sizes]


def evaluate(problem: Problem, response: Response, bound: str, gamma: float | None = None) -> Certificate:
    kappa = 0.0 if BOUNDS[bound].kind == "average" else problem.numeric_kappa
    found = BOUNDS[bound].module("certificate").figures(problem, response, gamma)
    cost, *risks = [float(value) if math.isfinite(value) else math.inf for value in found.values]
    constraints = tuple(
        RiskBound(risk.name, risk.beta, value, tolerance)
        for risk, value, tolerance in zip(problem.constraints, risks, tolerances(problem), strict=True)
    )
    return Certificate(
        bound,
        cost,
        constraints,
        kappa,
        nominal_cost=float(problem.scaled.cost(response.predicted).mean()),
        gain=gain(response),
        deviation=deviation(problem, response),
        assumptions=found.assumptions,
        **found.details,
    )
