"""Design under the paper's bound, and by sample average approximation."""

from collections.abc import Sequence
from typing import Any

from ..program import Request
from .fixed import solve_at, solve_list
from .least_gain import least_gain
from .programs import open_program, pyomo_program
from .runner import Runner, starting_price
from .search import HIGHEST_GAMMA, GammaSearch


def design_saa(runner: Runner, solver: str, instance: Any = None) -> str:
    """Like the other designs, returns "optimal", "infeasible", or "open" if neither is proven."""
    status = solve_at(runner, open_program(runner.problem, "saa", solver, instance))
    return "open" if status == "error" else status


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
