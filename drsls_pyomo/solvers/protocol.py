"""What the driver asks of an LP, and what comes back, whichever solver is behind it."""

import math
import time
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from ..sls.bounds.linearisation import Linearisation
from ..sls.bounds.policy import Policy

Status = Literal["optimal", "infeasible", "unbounded", "time_limit", "error"]
Instance = Any  # a Pyomo ConcreteModel; the structured solver runs without importing Pyomo


def deadline_after(time_limit: float | None) -> float:
    """On the monotonic clock. With no limit it is infinite."""
    return time.monotonic() + (math.inf if time_limit is None else time_limit)


@dataclass(frozen=True)
class Outcome:
    """How a solve ended. The instance holds a solution only after "optimal"."""

    status: Status
    message: str = ""
    best: float | None = None  # where the time ran out: the objective of the best solution so far
    bound: float | None = None  # and the one that no solution can beat


@dataclass(frozen=True)
class Request:
    """One LP: minimise cost_weight * J + price * (the sum of each CVaR's excess over its theta).

    With a `width`, the gain may reach (gamma + width) / e, so that the value bounds J from below on
    that whole interval. The elastic CVaR rows give the LP an optimum at every gamma above e G_min.
    """

    gamma: float = 0.0
    width: float = 0.0
    cost_weight: float = 1.0
    price: float = 1.0


@dataclass(frozen=True)
class Solution:
    status: Status
    message: str = ""
    value: float = float("nan")
    policy: Policy | None = None
    radius_dual: float | None = None  # the multipliers, both >= 0, of the radius row and the small-gain row
    gain_dual: float | None = None


class Solver(Protocol):
    def solve(self, instance: Instance, time_limit: float | None = None) -> Outcome:
        """Solve a Pyomo instance. On "optimal", and only then, load its values and `instance.dual`."""


class Program(Protocol):
    """The RR or SAA LP of one problem, built once and solved for many requests."""

    @property
    def solver_name(self) -> str: ...

    def solve(self, request: Request, time_limit: float | None) -> Solution: ...


class SharpProgram(Program, Protocol):
    """The LP of the sharp design, about the point that it was last moved to."""

    def move_to(self, point: Linearisation) -> None: ...
