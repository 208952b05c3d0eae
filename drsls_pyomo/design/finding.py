"""What every design is given, and what it returns. Each design module has `design(runner, settings) -> Finding`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

from ..solvers.protocol import Instance

DEFAULT_GAP = 1e-3

_CAUSES = {
    "nominal": "the limits cannot be met even on the nominal model with the logged disturbances",
    "kappa": "the limits can be met on the logged disturbances, but not with the margin that kappa asks for",
    "model error": "the limits could be met with an exact model, but not with these error bounds",
    "model error and kappa": "the limits could be met with an exact model or with kappa = 0, but not with both margins",
    "uncertainty": "the limits can be met on the nominal model, but not with the margin that so little data asks for",
    "actuators": "the limits could be met if the actuators allowed more",
    "gamma": "the chosen values of gamma do not suit the problem",
    "added constraints": "the problem can be solved, but not with what was added to the instance",
    "short log": "the log says too little about the tail",
    "feedback": "the log cannot show what the inputs do",
    "unknown": "the cause was not established",
}


@dataclass(frozen=True)
class SearchSettings:
    solver: str = "auto"
    gap: float = DEFAULT_GAP
    gammas: Sequence[float] | None = None
    instance: Instance = None


class Verdict(Enum):
    OPTIMAL = "optimal"  # proven, to within the gap
    INFEASIBLE = "infeasible"  # proven
    LOCAL = "local"  # a search that can prove nothing has run to its end
    EDITED = "edited"  # the LP was the user's own
    OPEN = "open"  # the solver failed, or its duals did


@dataclass
class Diagnosis:
    """Why no controller was certified."""

    proven: bool
    cause: str = "unknown"
    detail: str = ""
    violations: list[dict[str, str | float]] = field(default_factory=list)  # of the closest controller
    remedies: list[str] = field(default_factory=list)

    @classmethod
    def of_the_log(cls, cause: str, reason: str) -> "Diagnosis":
        """Where no design is tried. The reason's last sentence is the remedy."""
        detail, _, remedy = reason.rpartition(". ")
        return cls(False, cause, reason, remedies=[remedy[0].lower() + remedy[1:]] if detail else [])

    @property
    def message(self) -> str:
        if self.cause in ("short log", "feedback"):
            return f"no certificate: {self.detail}"
        verdict = "infeasible" if self.proven else "none found (the search is local, so this is no proof)"
        return f"{verdict}: {_CAUSES[self.cause]}" + (f"; {self.detail}" if self.detail else "")


@dataclass(frozen=True)
class Finding:
    """The controllers themselves are with the runner, so that an interruption cannot lose them."""

    verdict: Verdict
    notice: str = ""  # why the design stopped where it did
    diagnosis: Diagnosis | None = None  # from a design that explains its own failures
