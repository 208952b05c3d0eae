"""Single LPs with hard limits: SAA, and the robust LP at values of gamma that the user chose."""

from collections.abc import Sequence

from ..solvers.protocol import Program, Request
from .runner import Runner, starting_price


def solve_at(runner: Runner, program: Program, gamma: float = 0.0) -> str:
    """Returns "optimal", "infeasible" or "error", and leaves one row in the table that says so.

    No solver has to prove infeasibility: where the elastic LP exceeds a limit, a second LP finds the
    least excess. If that is 0, the price was too low.
    """
    at, rows = gamma if runner.bound == "paper" else None, runner.clock.rows
    price, first = starting_price(runner.problem), len(rows)
    status = "error"
    for attempt in range(4):
        solution, candidate = runner.attempt(program, Request(gamma, price=price * 100**attempt), at)
        if candidate is None:
            status = "infeasible" if solution.status == "infeasible" else "error"
            break
        if candidate.certificate.certified:
            status = "optimal"
            break
        if attempt == 0:
            least, _ = runner.attempt(program, Request(gamma, cost_weight=0.0), at)
            if least.value > 0.2 * runner.margin:
                status = "infeasible"
                break
        runner.failure = "the LP is feasible, but no answer of the solver passed the certificate"
    for row in rows[first:-1]:
        row["stage"] += " (probe)"
    rows[-1]["status"] = status
    return status


def solve_list(runner: Runner, program: Program, gammas: Sequence[float], least_gamma: float) -> str:
    """Returns "optimal" or "infeasible" only if every gamma was settled, and otherwise "open"."""
    statuses = []
    for gamma in gammas:
        if gamma < least_gamma * (1 - 1e-9):
            runner.note(gamma, "infeasible")
            statuses.append("infeasible")
        else:
            statuses.append(solve_at(runner, program, gamma))
    return "open" if "error" in statuses else "optimal" if "optimal" in statuses else "infeasible"
