"""Bounds on a controller's cost and risk, computed in NumPy with no solver involved."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..controller import Controller
from ..errors import InputError
from ..problem.definition import Problem
from ..support.arrays import Array
from .policy import Response, controller_response
from .sharp_bound import worst_cases


def cvar(values: Array, beta: float) -> float:
    """The mean of the worst `beta` share of equally likely values."""
    worst = np.sort(values)[::-1]
    weights = np.clip(beta * len(worst) - np.arange(len(worst)), 0, 1)
    return float(worst[weights > 0] @ weights[weights > 0] / weights.sum())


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

    bound: str  # "paper", "sharp", or "saa" for the plain sample averages
    cost: float
    constraints: tuple[RiskBound, ...]
    kappa: float
    nominal_cost: float  # the mean cost of the predicted runs
    gain: float  # G, the induced l1 norm of Phi_w
    deviation: float  # D, the mean l1 distance from the predicted runs to the logged ones
    gamma: float | None = None
    epsilon_model: float | None = None  # gamma D / (1 - gamma)
    epsilon_sample: float | None = None  # kappa G / (1 - gamma)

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

    @property
    def assumptions(self) -> tuple[str, ...]:
        start = "the run starts at x0, the states are measured exactly and the inputs are applied as computed"
        if self.bound == "saa":
            return ("the nominal model is exact", "the disturbances are only ever the logged ones", start)
        return (
            "the plant is linear and time-invariant, with A and B within the error bounds",
            f"the disturbance distribution is within kappa = {self.kappa:.4g} of the logged disturbances "
            "(1-Wasserstein distance, l1 norm over the horizon, scaled units)",
            start,
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            **vars(self),
            "constraints": [vars(risk) for risk in self.constraints],
            "epsilon": self.epsilon,
            "certified": self.certified,
            "assumptions": list(self.assumptions),
        }


def certify(
    problem: Problem, controller: Controller, bound: str | None = None, *, gamma: float | None = None
) -> Certificate:
    """The certificate of any controller, under `bound`: "paper", "sharp" or "saa" (default: the problem's).

    The paper's bound is taken at the least gamma that the controller allows, or at `gamma` if that is larger.
    """
    if bound not in (None, "paper", "sharp", "saa"):
        raise InputError(f'bound must be "paper", "sharp" or "saa", not {bound!r}')
    with np.errstate(all="ignore"):  # an overflow ends as an infinite bound
        return evaluate(problem, controller_response(problem, controller), bound or problem.bound, gamma)


def tolerances(problem: Problem) -> list[float]:
    """1e-6 for each constraint; less where its terms are below 1 in size, more where they exceed 1000."""
    scaled = problem.scaled
    reach = np.abs(scaled.samples.y).max(axis=0)
    sizes = [
        float(np.maximum(np.abs(risk.c) @ reach, np.abs(risk.d)).max()) or 1.0 for risk in scaled.constraints
    ]
    return [max(1e-6 * min(size, 1), 1e-9 * size) for size in sizes]


def evaluate(problem: Problem, response: Response, bound: str, gamma: float | None = None) -> Certificate:
    scaled, y = problem.scaled, response.predicted
    kappa = 0.0 if bound == "saa" else problem.numeric_kappa
    gain = float(np.abs(response.Phi_w).sum(axis=0).max())
    deviation = float(np.abs(y - scaled.samples.y).sum(axis=1).mean())
    nominal = scaled.cost(y)
    paper: dict[str, float] = {}
    # Each function's bound is a statistic of per-run values, plus a Lipschitz constant times a radius.
    if bound == "sharp":
        radius, parts = kappa, worst_cases(problem, response)
    else:
        radius, parts = 0.0, [(nominal, scaled.cost.lipschitz)]
        parts += [(risk(y), risk.lipschitz) for risk in scaled.constraints]
    if bound == "paper":
        gamma = max(scaled.model.error * gain, gamma or 0.0)
        model = gamma * deviation / (1 - gamma) if gamma < 1 else math.inf
        sample = kappa * gain / (1 - gamma) if gamma < 1 else math.inf
        radius, paper = model + sample, {"gamma": gamma, "epsilon_model": model, "epsilon_sample": sample}
    cost, *risks = (
        value if math.isfinite(value := cvar(values, beta) + lipschitz * radius / beta) else math.inf
        for (values, lipschitz), beta in zip(
            parts, [1.0, *(risk.beta for risk in problem.constraints)], strict=True
        )
    )
    constraints = tuple(
        RiskBound(risk.name, risk.beta, value, tolerance)
        for risk, value, tolerance in zip(problem.constraints, risks, tolerances(problem), strict=True)
    )
    return Certificate(bound, cost, constraints, kappa, float(nominal.mean()), gain, deviation, **paper)
