"""Send LPs to a solver, keep the clock and the table, and remember the best certified controller."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from ..bounds.certificate import Certificate, certify, tolerances
from ..bounds.policy import Policy, to_controller
from ..controller import Controller
from ..errors import InputError
from ..problem.definition import Problem
from ..solvers.protocol import Program, Request, Solution

COLUMNS = ("gamma", "status", "objective", "seconds", "stage", "lp_value", "solver")


class OutOfTimeError(Exception):
    """The time limit has passed."""


@dataclass(frozen=True, eq=False)
class Candidate:
    policy: Policy
    controller: Controller
    certificate: Certificate
    request: Request | None = None


def excess(problem: Problem, certificate: Certificate) -> float:
    """The sum of each CVaR bound's excess over its theta: what the elastic LPs put a price on."""
    if not math.isfinite(certificate.cost):
        return math.inf
    pairs = zip(certificate.constraints, problem.scaled.constraints, strict=True)
    return sum(max(bound.cvar_bound, 0) / (risk.lipschitz or 1) for bound, risk in pairs)


def starting_price(problem: Problem) -> float:
    """Far above the usual multiplier of a CVaR row. Callers raise it where it proves too low."""
    return 30 * problem.scaled.cost.lipschitz * problem.horizon


class Clock:
    """The deadline, progress bar and table that all stages of one `solve` share."""

    def __init__(self, time_limit: float | None, progress: bool) -> None:
        self.started = time.monotonic()
        self.deadline = math.inf if time_limit is None else self.started + time_limit
        self.rows: list[dict[str, Any]] = []
        self.bar = tqdm(
            disable=not progress, leave=False, delay=0.5, bar_format="{n} LPs in {elapsed}: {desc}"
        )

    def remaining(self) -> float | None:
        if (left := self.deadline - time.monotonic()) <= 0:
            raise OutOfTimeError
        return None if math.isinf(left) else left


class Runner:
    """One stage of a design. Only the certificate decides what counts as a success."""

    def __init__(self, problem: Problem, bound: str, clock: Clock, stage: str | None = None) -> None:
        self.problem, self.bound, self.clock, self.stage = problem, bound, clock, stage or bound
        self.best: Candidate | None = None
        self.closest: Candidate | None = None  # the least excess, certified or not
        self.lower_bound: float | None = None
        pairs = zip(tolerances(problem), problem.scaled.constraints, strict=True)
        # The excess that still counts as none.
        self.margin = min((tolerance / (risk.lipschitz or 1) for tolerance, risk in pairs), default=0.0)
        self.solver_name = ""
        self.failure = ""  # the last thing that went wrong with the solver
        self.notice = ""  # why the design gave up, where that is not the solver's fault

    def offer(
        self, policy: Policy, request: Request | None = None, gamma: float | None = None
    ) -> Candidate | None:
        """Turn a policy into K and an offset, certify those, and keep them if they are the best yet."""
        try:
            with np.errstate(all="ignore"):
                controller = to_controller(self.problem, policy)
        except InputError:
            self.failure = "the solver's answer gives a controller that is not finite"
            return None
        candidate = Candidate(
            policy, controller, certify(self.problem, controller, self.bound, gamma=gamma), request
        )
        if candidate.certificate.certified and (
            not self.best or candidate.certificate.cost < self.best.certificate.cost
        ):
            self.best = candidate
        if not self.closest or excess(self.problem, candidate.certificate) < excess(
            self.problem, self.closest.certificate
        ):
            self.closest = candidate
        return candidate

    def run(self, program: Program, request: Request) -> Solution:
        """Solve one LP, and open its row of the table."""
        left, start = self.clock.remaining(), time.perf_counter()
        solution = program.solve(request, left)
        self.solver_name = program.solver_name
        gamma = request.gamma + request.width if self.bound == "paper" else None
        value = solution.value if solution.status == "optimal" else None
        cells = (
            gamma,
            solution.status,
            None,
            time.perf_counter() - start,
            self.stage,
            value,
            program.solver_name,
        )
        self.clock.rows.append(dict(zip(COLUMNS, cells, strict=True)))
        best = "none yet" if self.best is None else f"{self.best.certificate.cost:.6g}"
        self.clock.bar.set_description_str(f"{self.stage}, best certified cost {best}", refresh=False)
        self.clock.bar.update()
        if solution.status == "time_limit":
            raise OutOfTimeError
        if solution.status != "optimal":
            self.failure = solution.message or f"the solver ended with {solution.status}"
        return solution

    def record(self, status: str, objective: float | None = None) -> None:
        """Say what the last LP turned out to mean."""
        self.clock.rows[-1].update(status=status, objective=objective)

    def note(self, gamma: float, status: str) -> None:
        """A row for a gamma that needed no LP."""
        self.clock.rows.append(
            dict.fromkeys(COLUMNS) | {"gamma": gamma, "status": status, "seconds": 0.0, "stage": self.stage}
        )

    def attempt(
        self, program: Program, request: Request, gamma: float | None = None
    ) -> tuple[Solution, Candidate | None]:
        """Solve one of the paper's LPs, and hold the solver's value against the certificate of its answer."""
        solution = self.run(program, request)
        if solution.policy is None:
            return solution, None
        candidate = self.offer(solution.policy, request, gamma)
        if candidate is not None and not self._agrees(
            request, solution.value, found := candidate.certificate
        ):
            self.failure = (
                f"the solver's value of {solution.value:.8g} does not "
                "survive recomputation from K, where the cost is "
                f"{found.cost:.8g} and the gains reach {np.abs(candidate.controller.K).max():.3g}"
            )
            candidate = None
        if candidate is None:
            self.record("error")
            return Solution("error", self.failure, solution.value), None
        found = candidate.certificate
        if not request.cost_weight:
            self.record("feasible" if found.certified else "infeasible")
        elif found.certified:
            self.record(
                "optimal",
                found.cost if request.width or gamma is not None else max(solution.value, found.cost),
            )
        else:
            self.record("over limit")
        return solution, candidate

    def _agrees(self, request: Request, value: float, found: Certificate) -> bool:
        """The certificate is at most the LP's value, unless that LP was a relaxation over an interval."""
        if request.width:
            return True
        over = 0.0 if found.certified else excess(self.problem, found)
        merit = request.cost_weight * found.cost + request.price * over
        size = abs(value) + request.cost_weight * 1e-2 * self.problem.scaled.cost.lipschitz
        return merit <= value + 5e-6 * size + (10 * request.price * self.margin if over else 0.0)
