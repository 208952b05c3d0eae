"""What a certificate holds. A saved loop reports one too, so this needs nothing but the table of bounds."""

import math
from dataclasses import dataclass
from typing import Any

from ...bound_table import BOUNDS


@dataclass(frozen=True)
class RiskBound:
    name: str
    beta: float
    cvar_bound: float
    tolerance: float  # how far above 0 round-off may leave a bound that counts as met
    covered: bool = True  # False for a step that a loop has settled earlier, or will plan again

    @property
    def met(self) -> bool:
        return self.cvar_bound <= self.tolerance


@dataclass(frozen=True, repr=False)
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
    deviation: float | None  # D, the mean l1 distance from the predicted runs to the logged ones; not for a loop
    gamma: float | None = None
    epsilon_model: float | None = None  # gamma D / (1 - gamma)
    epsilon_sample: float | None = None  # kappa G / (1 - gamma)
    confidence: float | None = None  # with which a statistical bound's figures hold together
    assumptions: tuple[str, ...] = ()

    def __repr__(self) -> str:
        met = sum(risk.met for risk in self.constraints)
        return (
            f"<Certificate: {self.bound} ({self.kind}), cost at most {self.cost:.6g}, {met} of "
            f"{len(self.constraints)} limit(s) met, {'' if self.certified else 'not '}certified>"
        )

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
        """Whether the cost bound is finite and every covered constraint is met."""
        return math.isfinite(self.cost) and all(risk.met for risk in self.constraints if risk.covered)

    def to_dict(self) -> dict[str, Any]:
        return {
            **vars(self),
            "constraints": [vars(risk) for risk in self.constraints],
            "kind": self.kind,
            "epsilon": self.epsilon,
            "certified": self.certified,
            "assumptions": list(self.assumptions),
        }
