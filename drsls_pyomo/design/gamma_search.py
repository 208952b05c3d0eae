"""The search over gamma for the lowest J^RR, which ends with a proof of its gap or of infeasibility."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..solvers.protocol import Program, Request, Solution
from .envelope import Cut, Envelope
from .finding import Verdict
from .fixed import CLEAR_EXCESS
from .runner import Candidate, Runner, excess, starting_price

MAX_LPS = 80
PRICE_RISE = 30
HIGHEST_GAMMA = 1 - 1e-6
# The first LP covers a short interval above the least gamma: a wider one if the solver finds that too tight.
_FIRST_WIDTHS = (3e-4, 0.02, 0.5)


class _NoCutError(Exception):
    """An LP failed or came without duals, so that nothing can be proven from it."""


@dataclass
class _Goal:
    """One objective of the search: cost plus priced excess, or excess alone."""

    cost_weight: float
    price: float
    cuts: list[Cut] = field(default_factory=list)
    tried: list[float] = field(default_factory=list)  # at this price
    merit: float = math.inf  # the least value that a controller has reached
    bound: float = -math.inf
    next_gamma: float = 0.0


def _logit(gamma: float) -> float:
    return math.log(gamma / (1 - gamma))


def _from_logit(value: float) -> float:
    return min(1 / (1 + math.exp(-value)), HIGHEST_GAMMA)


class GammaSearch:
    def __init__(self, runner: Runner, program: Program, least_gamma: float, gap: float) -> None:
        self.runner = runner
        self.program = program
        self.least_gamma = least_gamma
        self.gap = gap
        self.problem = scaled = runner.problem.scaled
        self.cost = _Goal(1.0, starting_price(scaled))
        self.violation = _Goal(0.0, 1.0)
        self.least_deviation = float(np.abs(scaled.samples.states[:, 0] - scaled.x0).sum(axis=1).mean())
        self.least_deviation += scaled.past_deviation
        self.noise = 1e-8 * scaled.cost.lipschitz * float(np.abs(scaled.samples.typical).max())
        self.solves = 0

    def run(self) -> Verdict:
        try:
            return self._prove()
        except _NoCutError:
            self._scan()
            return Verdict.OPEN

    def _attempt(self, request: Request) -> tuple[Solution, Candidate | None]:
        tried = self.runner.attempt(self.program, request)
        self.runner.record(tried.row)
        return tried.solution, tried.candidate

    def _allowance(self, value: float) -> float:
        return max(self.gap * abs(value) / (1 + self.gap), self.noise)

    def _prove(self) -> Verdict:
        runner = self.runner
        goal = self.cost
        while self.solves < MAX_LPS:
            self._step(goal)
            runner.offer_floor(goal.bound)
            best = runner.best.certificate.cost if runner.best else math.inf
            if runner.best and best - goal.bound <= self._allowance(best):
                # A bound above a cost that was reached would mean that the solver's duals are wrong.
                if goal.bound > best + 1e-5 * abs(best) + 100 * self.noise:
                    runner.offer_floor(None)
                    raise _NoCutError
                return Verdict.OPTIMAL
            settled = goal.merit - goal.bound <= 0.25 * self._allowance(goal.merit)
            if not runner.best and (settled or len(goal.tried) >= 3) and (verdict := self._decide_feasibility()):
                return verdict
            if settled:  # the least merit lies with a controller that pays the price: raise it
                goal.price = PRICE_RISE * goal.price
                goal.merit = best
                goal.tried = []
        return Verdict.OPEN

    def _decide_feasibility(self) -> Verdict | None:
        """Minimise the excess alone, until a controller is certified (None) or there is a verdict."""
        goal = self.violation
        margin = CLEAR_EXCESS * self.runner.margin
        while not self.runner.best:
            if goal.bound > margin and goal.bound >= 0.9 * goal.merit:
                return Verdict.INFEASIBLE
            if self.solves >= MAX_LPS:
                return Verdict.INFEASIBLE if goal.bound > margin else Verdict.OPEN
            self._step(goal)
        return None

    def _step(self, goal: _Goal) -> None:
        """Solve at the goal's next gamma, and renew its bound."""
        room = self.least_gamma * (1 - self.least_gamma)
        places = (
            [(goal.next_gamma, 0.0)] if goal.cuts else [(self.least_gamma, share * room) for share in _FIRST_WIDTHS]
        )
        for gamma, width in places:
            self.solves += 1
            request = Request(gamma, width, goal.cost_weight, goal.price)
            solution, candidate = self._attempt(request)
            if candidate:
                break
        if candidate is None or solution.radius_dual is None or solution.gain_dual is None:
            raise _NoCutError
        found = candidate.certificate
        if math.isfinite(found.cost):
            goal.merit = min(goal.merit, goal.cost_weight * found.cost + goal.price * excess(self.problem, found))
        cap = request.gamma + request.width
        goal.cuts.append(Cut(request.gamma, cap, solution.value, solution.radius_dual, solution.gain_dual))
        goal.tried.append(cap)
        envelope = Envelope(
            goal.cuts, self.problem.model.error, self.problem.noise_radius, self.least_gamma, self.least_deviation
        )
        precision = 0.1 * self._allowance(goal.merit) if goal.cost_weight and math.isfinite(goal.merit) else 0.0
        bound, lowest = envelope.minimum(goal.merit, precision)
        goal.bound = max(goal.bound, bound)
        goal.next_gamma = self._safeguard(goal, envelope, lowest)

    def _safeguard(self, goal: _Goal, envelope: Envelope, gamma: float) -> float:
        """Move from the envelope's minimiser to a gamma that is sure to tell something new."""
        if goal.cost_weight:
            # At a kink where the limits start to bind, the minimiser is on the wrong side. Aim for the middle
            # of the stretch that is nearly as good, which lies on the gentle, feasible side.
            steps = np.geomspace(1e-7, 0.2, 40)
            at = float(envelope.bound(np.array([gamma]), np.array([gamma]))[0])
            ends = []
            for side in (-steps, steps):
                points = np.clip(1 / (1 + np.exp(-_logit(gamma) - side)), self.least_gamma, HIGHEST_GAMMA)
                near = np.cumprod(envelope.bound(points, points) <= at + 0.3 * self._allowance(at)).sum()
                ends.append(points[near - 1] if near else gamma)
            gamma = float(np.mean(ends))
        tried = sorted(map(_logit, goal.tried))
        position = _logit(min(gamma, HIGHEST_GAMMA))
        below = max((value for value in tried if value <= position), default=_logit(self.least_gamma))
        above = min((value for value in tried if value > position), default=None)
        if above is None:
            span = max(below - _logit(self.least_gamma), 0.0)
            return _from_logit(min(max(position, below + 1e-3), below + 0.7 + 2 * span))
        margin = 0.02 * (above - below)
        return _from_logit(min(max(position, below + margin), above - margin))

    def _scan(self) -> None:
        """Without duals: a grid that is dense near the least gamma, then bisection about its best point."""
        merits: dict[float, float] = {}

        def probe(position: float) -> None:
            request = Request(_from_logit(position), price=PRICE_RISE * self.cost.price)
            solution, candidate = self._attempt(request)
            merits[position] = math.inf if candidate is None else solution.value

        first = _logit(self.least_gamma)
        for position in first + np.geomspace(1e-4, max(4 - first, 1.0), 16):
            probe(position)
        for _ in range(8 if min(merits.values()) < math.inf else 0):
            order = sorted(merits)
            best = order.index(min(order, key=merits.__getitem__))
            for neighbour in order[max(best - 1, 0) : best] + order[best + 1 : best + 2]:
                probe((order[best] + neighbour) / 2)
