"""Send LPs to a solver, certify what comes back, and remember the best certified controller."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from ..controller import Controller
from ..errors import InputError
from ..sls.bounds.certificate import certify, tolerances
from ..sls.bounds.policy import Policy, to_controller
from ..sls.bounds.record import Certificate
from ..solvers.protocol import Program, Request, Solution
from ..spec.lowered import Lowered
from ..support.arrays import Array
from .journal import Journal, OutOfTimeError, Row

AGREEMENT = 5e-6  # how far, relatively, a recomputed value may lie above the solver's


@dataclass(frozen=True, eq=False)
class Candidate:
    policy: Policy
    controller: Controller
    certificate: Certificate
    request: Request | None = None


def excess(problem: Lowered, certificate: Certificate) -> float:
    """The sum of each CVaR bound's excess over its theta: what the elastic LPs put a price on."""
    if not math.isfinite(certificate.cost):
        return math.inf
    pairs = zip(certificate.constraints, problem.scaled.constraints, strict=False)
    return sum(max(bound.cvar_bound, 0) / (risk.lipschitz or 1) for bound, risk in pairs)


def starting_price(problem: Lowered) -> float:
    """Far above the usual multiplier of a CVaR row. Callers raise it where it proves too low."""
    return 30 * problem.scaled.cost.lipschitz * problem.horizon


def value_size(problem: Lowered, value: float) -> float:
    """What errors in an LP's value are relative to, which stays above 0."""
    return abs(value) + 1e-2 * problem.scaled.cost.lipschitz


@dataclass(frozen=True, eq=False)
class Attempt:
    solution: Solution
    candidate: Candidate | None
    row: Row  # for the caller to record, once it knows what the LP meant


class Runner:
    """One stage of a design. Only the certificate decides what counts as a success."""

    def __init__(self, problem: Lowered, bound: str, journal: Journal, stage: str | None = None) -> None:
        self.problem = problem
        self.bound = bound
        self.journal = journal
        self._stage = stage
        self.best: Candidate | None = None
        self.closest: Candidate | None = None  # the least excess, certified or not
        self.floor: float | None = None  # a cost that no controller can be certified below
        self.failure = ""  # the last thing that went wrong with the solver
        self.disagreed = False  # whether an LP's value has failed its recomputation
        self.multipliers: Array | None = None  # of the limits' rows, where the best policy's own are not the latest
        pairs = zip(tolerances(problem), problem.scaled.constraints, strict=True)
        # The excess that still counts as none.
        self.margin = min((tolerance / (risk.lipschitz or 1) for tolerance, risk in pairs), default=0.0)

    @property
    def stage(self) -> str:
        return self._stage or self.bound

    def branch(self, bound: str, problem: Lowered | None = None, stage: str | None = None) -> "Runner":
        """A runner for a side problem, which writes in the same journal."""
        return Runner(problem or self.problem, bound, self.journal, self._stage or stage)

    def offer(self, policy: Policy, request: Request | None = None, gamma: float | None = None) -> Candidate | None:
        """Turn a policy into K and an offset, certify those, and keep them if they are the best yet."""
        try:
            with np.errstate(all="ignore"):
                controller = to_controller(self.problem, policy)
        except InputError:
            self.failure = "the solver's answer gives a controller that is not finite"
            return None
        found = certify(self.problem, controller, self.bound, gamma=gamma)
        candidate = Candidate(policy, controller, found, request)
        if found.certified and (not self.best or found.cost < self.best.certificate.cost):
            self.best = candidate
        if not self.closest or excess(self.problem, found) < excess(self.problem, self.closest.certificate):
            self.closest = candidate
        return candidate

    def prefer(self, candidate: Candidate | None) -> None:
        """Make a certified candidate the answer, even if another one costs a little less."""
        if candidate and candidate.certificate.certified:
            self.best = candidate

    def offer_floor(self, floor: float | None) -> None:
        """The latest lower bound. None withdraws it."""
        self.floor = floor

    def record(self, row: Row) -> None:
        self.journal.add(row)

    def skip(self, gamma: float) -> None:
        """Record a gamma that is known to be infeasible without an LP."""
        self.record(Row(gamma, "infeasible", stage=self.stage))

    def run(self, program: Program, request: Request) -> tuple[Solution, Row]:
        """Solve one LP. The caller records its row."""
        best = "none yet" if self.best is None else f"{self.best.certificate.cost:.6g}"
        self.journal.announce(f"{self.stage}, best certified cost {best}")
        left = self.journal.remaining()
        start = time.perf_counter()
        solution = program.solve(request, left)
        row = Row(
            gamma=request.gamma + request.width if self.bound == "paper" else None,
            status=solution.status,
            seconds=time.perf_counter() - start,
            stage=self.stage,
            lp_value=solution.value if solution.status == "optimal" else None,
            solver=program.solver_name,
        )
        if solution.status == "time_limit":
            self.record(row)
            raise OutOfTimeError
        if solution.status != "optimal":
            self.failure = solution.message or f"the solver ended with {solution.status}"
        return solution, row

    def attempt(self, program: Program, request: Request, gamma: float | None = None) -> Attempt:
        """Solve one of the paper's LPs, and hold the solver's value against the certificate of its answer."""
        solution, row = self.run(program, request)
        if solution.policy is None:
            return Attempt(solution, None, row)
        candidate = self.offer(solution.policy, request, gamma)
        if candidate and not self._agrees(request, solution.value, candidate.certificate):
            self.failure = (
                f"the solver's value of {solution.value:.8g} does not survive recomputation from K, where the cost "
                f"is {candidate.certificate.cost:.8g} and the gains reach {np.abs(candidate.controller.K).max():.3g}"
            )
            candidate = None
            self.disagreed = True
        if candidate is None:
            return Attempt(Solution("error", self.failure, solution.value), None, replace(row, status="error"))
        found = candidate.certificate
        if not request.cost_weight:
            row = replace(row, status="feasible" if found.certified else "infeasible")
        elif found.certified:
            is_exact = request.width or gamma is not None
            row = replace(row, objective=found.cost if is_exact else max(solution.value, found.cost))
        else:
            row = replace(row, status="over limit")
        return Attempt(solution, candidate, row)

    def _agrees(self, request: Request, value: float, found: Certificate) -> bool:
        """The certificate is at most the LP's value, unless that LP was a relaxation over an interval."""
        if request.width:
            return True
        over = 0.0 if found.certified else excess(self.problem, found)
        # A statistical bound on the cost has an allowance that no LP holds.
        merit = (
            request.cost_weight * (found.nominal_cost if found.kind == "statistical" else found.cost)
            + request.price * over
        )
        size = value_size(self.problem, value) if request.cost_weight else abs(value)
        return merit <= value + AGREEMENT * size + (10 * request.price * self.margin if over else 0.0)
