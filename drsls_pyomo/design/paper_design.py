"""Design under the paper's bound, and by sample average approximation."""

from collections.abc import Sequence
from typing import Any

from ..solvers.factory import open_program, pyomo_program
from ..solvers.least_gain import least_gain
from ..solvers.protocol import Request
from .fixed import solve_at, solve_list
from .gamma_search import HIGHEST_GAMMA, GammaSearch
from .runner import Runner, starting_price


def design_saa(runner: Runner, solver: str, instance: Any = None) -> str:
    """Like the other designs, returns "optimal", "infeasible", or "open" if neither is proven."""
    problem = runner.problem
    status = solve_at(runner, open_program(problem, "saa", solver, instance))
    optimum = runner.clock.rows[-1]["lp_value"]
    if status != "error" or optimum is None or instance is not None:
        return "open" if status == "error" else status
    # With few samples SAA has many optima, and some have gains so large that K is lost in round-off.
    # A slight charge on the gain, which is the robust LP with an exact model, picks a tame one.
    size = abs(optimum) + 1e-2 * problem.scaled.cost.lipschitz
    for charge in (1e-8, 1e-6, 1e-4):
        tamed = problem.replace(
            error_A=0.0, error_B=0.0, kappa=max(charge * size / problem.scaled.cost.lipschitz, 2e-9)
        )
        solution = runner.run(open_program(tamed, "rr", solver), Request(price=100 * starting_price(problem)))
        if solution.policy and (found := runner.offer(solution.policy)) and found.certificate.certified:
            runner.record("optimal", found.certificate.cost)
        if runner.best and runner.best.certificate.cost <= optimum + 5e-6 * size:
            return "optimal"
    return "open"


def design_paper(
    runner: Runner,
    solver: str,
    gap: float,
    gammas: Sequence[float] | None = None,
    instance: Any = None,
) -> str:
    problem = runner.problem
    error = problem.scaled.model.error
    least_gamma = error * least_gain(problem) if 0 < error < 1 else error
    if instance is not None and 0 < least_gamma < HIGHEST_GAMMA:
        solution, gain = pyomo_program(problem, "rr", solver, instance).least_gain(runner.clock.remaining())
        if solution.status == "infeasible":
            runner.notice = "they cannot be met at any gamma"
            return "infeasible"
        least_gamma = max(least_gamma, error * gain) if solution.status == "optimal" else least_gamma
    if least_gamma >= HIGHEST_GAMMA:
        for gamma in gammas or ():
            runner.note(gamma, "infeasible")
        return "infeasible"

    program = open_program(problem, "rr", solver, instance)
    if gammas is not None:
        verdict = solve_list(runner, program, gammas, least_gamma)
    elif error == 0:  # J only grows with gamma, and gamma = 0 is allowed
        verdict = solve_list(runner, program, [0.0], 0.0)
        if verdict == "optimal" and runner.best:
            runner.lower_bound = min(runner.clock.rows[-1]["lp_value"], runner.best.certificate.cost)
    else:
        verdict = GammaSearch(runner, program, least_gamma, gap).run()
    if instance is not None and runner.best and runner.best.request:
        # Leave the user's instance at the returned controller, with the duals of its own gamma.
        gamma = min(runner.best.certificate.gamma or 0.0, HIGHEST_GAMMA)
        request = Request(gamma, price=30 * max(runner.best.request.price, starting_price(problem)))
        earlier, runner.best = runner.best, None
        try:
            runner.attempt(program, request, request.gamma if gammas else None)
        finally:
            runner.best = runner.best or earlier
        if runner.lower_bound is not None:
            runner.lower_bound = min(runner.lower_bound, runner.best.certificate.cost)
    return verdict
