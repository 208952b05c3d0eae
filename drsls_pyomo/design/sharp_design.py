"""Design under the sharp bound: a sequence of LPs, each followed by a line search on the true bound.

Each LP is the bound to first order about the current controller, so the way to its solution leads
downhill. The search may pass a limit on the way; only certified controllers are ever kept as the answer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..sls.bounds.certificate import evaluate
from ..sls.bounds.linearisation import find_norms, linearise
from ..sls.bounds.policy import Policy, open_loop, policy_response
from ..solvers.factory import open_sharp_program, pyomo_program
from ..solvers.protocol import Request
from ..spec.sizes import check_sharp_size, nonzeros
from . import paper_design, saa_design
from .finding import Finding, SearchSettings, Verdict
from .fixed import solve_at, verdict_of
from .runner import Runner, excess, starting_price

MAX_LPS = 30
_ONE_LP = 300_000  # coefficients, up to which HiGHS solves it sooner than the structured solver's search ends
_STEPS = (1.0, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.005)
_LARGEST_COEFFICIENT = 1e9
_FIRST_RADIUS = 4.0  # of the trust region on each gain, in standard deviations of an input for one of a state
_MOST_STALLS = 3


@dataclass(frozen=True, eq=False)
class _Point:
    policy: Policy
    cost: float
    excess: float
    worst: float  # the largest CVaR bound
    certified: bool

    def merit(self, weight: float) -> float:
        return self.cost + weight * self.excess


def design(runner: Runner, settings: SearchSettings) -> Finding:
    """With an exact model it is one LP. Otherwise it is infeasible only where even SAA is, which proves it."""
    problem = runner.problem
    is_for_pyomo = settings.solver != "structured" and (settings.solver != "auto" or nonzeros(problem) <= _ONE_LP)
    if not problem.model.error and (settings.instance is not None or is_for_pyomo):
        program = pyomo_program(problem, "rr", settings.solver, settings.instance, is_sharp=True)
        return Finding(verdict_of([solve_at(runner, program)]))
    check_sharp_size(problem, find_norms(problem).entries)
    runner.offer(open_loop(problem))
    saa = runner.branch("saa")
    paper = runner.branch("paper")
    try:
        verdict = saa_design.design(saa, settings).verdict
        if verdict is Verdict.INFEASIBLE:
            return Finding(verdict)
        if verdict is Verdict.OPTIMAL and saa.best:
            runner.offer_floor(saa.best.certificate.cost)
        paper_design.design(paper, settings)
    finally:  # the paper's design holds under this bound too, so it counts even after an interruption
        starts = [found.policy for stage in (saa, paper) if (found := stage.best or stage.closest)]
        for policy in starts:
            runner.offer(policy)
    return descend(runner, settings, starts)


def _measure(runner: Runner, policy: Policy) -> _Point:
    with np.errstate(all="ignore"):
        found = evaluate(runner.problem, policy_response(runner.problem, policy), runner.bound)
    if found.certified and (not runner.best or found.cost < runner.best.certificate.cost):
        runner.offer(policy)
    worst = max((risk.cvar_bound for risk in found.constraints), default=0.0)
    return _Point(policy, found.cost, excess(runner.problem, found), worst, found.certified)


def descend(runner: Runner, settings: SearchSettings, starts: Sequence[Policy]) -> Finding:
    """A local search from the best of `starts`, the open loop, and their blends."""
    problem = runner.problem
    price = starting_price(problem)
    # The line search is more lenient than the LP, so that curvature does not block its steps.
    weight = price / 30
    policies = [open_loop(problem), *starts]
    policies += [a.towards(b, share) for a, b in combinations(policies, 2) for share in (0.25, 0.5, 0.75)]
    points = [_measure(runner, policy) for policy in policies]
    current = min(points, key=lambda point: point.merit(weight))
    safest = min(points, key=lambda point: point.worst)
    runner.offer(current.policy)
    norms = find_norms(problem)
    runner.journal.remaining()
    program = open_sharp_program(problem, norms, settings.solver)
    states, inputs = (np.tile(part, problem.horizon) for part in problem.scaled.samples.spreads())
    unit = inputs[:, None] / states
    radius = _FIRST_RADIUS
    stalls = 0
    for _ in range(MAX_LPS):
        with np.errstate(all="ignore"):
            expansion = linearise(problem, norms, current.policy, radius * unit)
        if not max(expansion.influence.max(), expansion.mismatch.max()) < _LARGEST_COEFFICIENT:
            return Finding(
                Verdict.LOCAL, "the error bounds are so wide that the sharp bound is too large for an LP to improve"
            )
        program.move_to(expansion)
        solution, row = runner.run(program, Request(price=price))
        if solution.policy is None:
            runner.record(row)
            return Finding(Verdict.OPEN)
        trials = {step: _measure(runner, current.policy.towards(solution.policy, step)) for step in _STEPS}
        step = min(trials, key=lambda step: trials[step].merit(weight))
        reached = trials[step]
        safest = min([safest, *trials.values()], key=lambda point: point.worst)
        if not reached.certified and safest.worst < 0 and math.isfinite(reached.worst):
            # A blend with a safe point gets back inside the limits.
            share = reached.worst / (reached.worst - safest.worst)
            for factor in (1.02, 1.5):
                _measure(runner, reached.policy.towards(safest.policy, min(factor * share, 1.0)))
        runner.offer(reached.policy)
        runner.multipliers = solution.policy.multipliers
        meaning = ("certified", reached.cost) if reached.certified else ("over limit", None)
        runner.record(replace(row, status=meaning[0], objective=meaning[1]))

        allowance = settings.gap * max(abs(solution.value), abs(reached.cost), 1e-9)
        promised = current.merit(weight) - solution.value
        if (
            runner.best
            and abs(runner.best.certificate.cost - solution.value) <= allowance
            and promised <= 3 * allowance
        ):
            break
        used = float(np.abs((solution.policy.gains - current.policy.gains) / unit).max())
        radius = max(radius, 2 * used) if step == 1 else max(max(step, 0.25) * min(radius, used), 1e-6)
        gained = current.merit(weight) - reached.merit(weight)
        if (
            not reached.certified
            and reached.excess > 0.5 * current.excess
            and gained <= max(allowance, 0.02 * weight * current.excess)
        ):
            # Stuck past a limit: make the limit count for more.
            weight, price = 10 * weight, max(price, 30 * weight)
            stalls += 1
        elif reached.certified and gained <= 0.1 * allowance:
            stalls += 1
        if stalls > _MOST_STALLS:
            break
        current = min(current, reached, key=lambda point: point.merit(weight))
    return Finding(Verdict.LOCAL)
