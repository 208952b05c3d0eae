"""Design by sample average approximation: the best controller for the logged disturbances alone."""

from dataclasses import replace

from ..solvers.factory import open_program
from ..solvers.protocol import Request
from .finding import Finding, SearchSettings, Verdict
from .fixed import solve_at, verdict_of
from .runner import AGREEMENT, Runner, starting_price, value_size

_GAIN_CHARGES = (1e-8, 1e-6, 1e-4)  # as shares of the cost, for each unit of G
_LEAST_KAPPA = 2e-9  # just above what HiGHS drops


def design(runner: Runner, settings: SearchSettings) -> Finding:
    problem = runner.problem
    row = solve_at(runner, open_program(problem, "saa", settings.solver, settings.instance))
    if row.status != "error" or row.lp_value is None or settings.instance is not None:
        return Finding(verdict_of([row]))
    # With few samples SAA has many optima, and some have gains so large that K is lost in round-off.
    # A slight charge on the gain, which is the robust LP with an exact model, picks a tame one.
    optimum = row.lp_value
    size = value_size(problem, row.lp_value)
    for charge in _GAIN_CHARGES:
        kappa = max(charge * size / problem.scaled.cost.lipschitz, _LEAST_KAPPA)
        tamed = open_program(problem.replace(error_A=0.0, error_B=0.0, kappa=kappa), "rr", settings.solver)
        solution, row = runner.run(tamed, Request(price=100 * starting_price(problem)))
        if solution.policy and (found := runner.offer(solution.policy)) and found.certificate.certified:
            row = replace(row, objective=found.certificate.cost)
        runner.record(row)
        if runner.best and runner.best.certificate.cost <= optimum + AGREEMENT * size:
            return Finding(Verdict.OPTIMAL)
    return Finding(Verdict.OPEN)
