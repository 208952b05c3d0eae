"""Single LPs with hard limits: SAA, and the robust LP at values of gamma that the user chose."""

from collections.abc import Sequence
from dataclasses import replace

from ..solvers.protocol import Program, Request
from .finding import Verdict
from .journal import Row
from .runner import Runner, starting_price

_PRICE_RISES = 4
_PRICE_FACTOR = 100
CLEAR_EXCESS = 0.2  # of the runner's margin: a least excess above this is no round-off


def solve_at(runner: Runner, program: Program, gamma: float = 0.0) -> Row:
    """The row that says "optimal", "infeasible" or "error". Any LP before it is recorded as a probe.

    No solver has to prove infeasibility: where the elastic LP exceeds a limit, a second LP finds the
    least excess. If that is 0, the price was too low.
    """
    at = gamma if runner.bound == "paper" else None
    price = starting_price(runner.problem)
    rows: list[Row] = []
    status = "error"
    last = None
    try:
        for rise in range(_PRICE_RISES):
            tried = runner.attempt(program, Request(gamma, price=price * _PRICE_FACTOR**rise), at)
            rows.append(tried.row)
            if tried.candidate is None or tried.candidate.certificate.certified:
                status = "optimal" if tried.candidate else "infeasible" if tried.row.status == "infeasible" else "error"
                break
            if rise == 0:
                least = runner.attempt(program, Request(gamma, cost_weight=0.0), at)
                rows.append(least.row)
                if least.solution.value > CLEAR_EXCESS * runner.margin:
                    status = "infeasible"
                    break
        last = replace(rows.pop(), status=status)
    finally:
        for row in rows:
            runner.record(replace(row, stage=f"{row.stage} (probe)"))
    runner.record(last)
    return last


def verdict_of(rows: Sequence[Row]) -> Verdict:
    """Optimal or infeasible only if every LP was settled."""
    statuses = {row.status for row in rows}
    return Verdict.OPEN if "error" in statuses else Verdict.OPTIMAL if "optimal" in statuses else Verdict.INFEASIBLE


def solve_list(runner: Runner, program: Program, gammas: Sequence[float], least_gamma: float) -> list[Row]:
    """A row for each gamma that needed an LP."""
    rows = []
    for gamma in gammas:
        if gamma < least_gamma * (1 - 1e-9):
            runner.skip(gamma)
        else:
            rows.append(solve_at(runner, program, gamma))
    return rows
