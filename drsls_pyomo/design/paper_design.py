"""Design under the paper's bound: one LP for each gamma."""

from ..solvers.factory import open_program, pyomo_program
from ..solvers.least_gain import least_gain
from ..solvers.protocol import Program, Request
from .finding import Finding, SearchSettings, Verdict
from .fixed import solve_list, verdict_of
from .gamma_search import HIGHEST_GAMMA, PRICE_RISE, GammaSearch
from .runner import Runner, starting_price


def design(runner: Runner, settings: SearchSettings) -> Finding:
    problem = runner.problem
    instance = settings.instance
    gammas = settings.gammas
    error = problem.scaled.model.error
    least_gamma = error * least_gain(problem) if 0 < error < 1 else error
    if instance is not None and 0 < least_gamma < HIGHEST_GAMMA:
        solution, gain = pyomo_program(problem, "rr", settings.solver, instance).least_gain(runner.journal.remaining())
        if solution.status == "infeasible":
            return Finding(Verdict.INFEASIBLE, "they cannot be met at any gamma")
        least_gamma = max(least_gamma, error * gain) if solution.status == "optimal" else least_gamma
    if least_gamma >= HIGHEST_GAMMA:
        for gamma in gammas or ():
            runner.skip(gamma)
        return Finding(Verdict.INFEASIBLE)

    program = open_program(problem, "rr", settings.solver, instance)
    if gammas is not None:
        verdict = verdict_of(solve_list(runner, program, gammas, least_gamma))
    elif error == 0:  # J only grows with gamma, and gamma = 0 is allowed
        verdict = verdict_of(rows := solve_list(runner, program, [0.0], 0.0))
        runner.offer_floor(rows[0].lp_value if verdict is Verdict.OPTIMAL else None)
    else:
        verdict = GammaSearch(runner, program, least_gamma, settings.gap).run()
    if instance is not None:
        _leave_at_answer(runner, program, at_stated_gamma=bool(gammas))
    unproven = "a proof needs the solver's duals, which did not close the gap; an integer program has none"
    return Finding(verdict, unproven if verdict is Verdict.OPEN else "")


def _leave_at_answer(runner: Runner, program: Program, at_stated_gamma: bool) -> None:
    """Leave the user's instance at the returned controller, with the duals of its own gamma."""
    if runner.best and runner.best.request:
        gamma = min(runner.best.certificate.gamma or 0.0, HIGHEST_GAMMA)
        price = PRICE_RISE * max(runner.best.request.price, starting_price(runner.problem))
        last = runner.attempt(program, Request(gamma, price=price), gamma if at_stated_gamma else None)
        runner.record(last.row)
        runner.prefer(last.candidate)
