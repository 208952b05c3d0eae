"""The same LPs on several solvers."""

import logging
import time
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ..errors import InputError
from ..problem.definition import Problem
from ..solvers.factory import available_solvers, make_solver, open_program
from ..solvers.least_gain import least_gain
from .driver import checked_gammas, solve
from .fixed import solve_at
from .journal import Journal, OutOfTimeError
from .runner import Runner

log = logging.getLogger("drsls_pyomo")
LP_SECONDS = 120.0  # for each LP, unless the caller says otherwise: no solver may hold up the rest for ever


def compare(
    problem: Problem,
    solvers: Sequence[str] | None = None,
    *,
    method: str = "rr",
    gammas: Sequence[float] | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """One row for each solver and gamma.

    Args:
        problem: It is taken under the paper's bound, with a kappa of 0 if it states none.
        solvers: By default, those installed.
        method: "rr" or "saa".
        gammas: By default, the best one and two above it.
        time_limit: In seconds, for each LP. By default, 120.

    Returns:
        A frame. Each objective is recomputed from that solver's controller, and `disagreement` is its relative
        distance from the lowest one at the same gamma. A solver that fails gets rows that say so.

    Example:
        >>> drsls.compare(problem, ["highs", "structured"], gammas=[0.2])["status"].tolist()
        ['optimal', 'optimal']
    """
    if method not in ("rr", "saa") or (method == "saa" and gammas is not None):
        raise InputError('method must be "rr", or "saa" without gamma')
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit must be positive, not {time_limit}")
    names = list(dict.fromkeys([solvers] if isinstance(solvers, str) else solvers or available_solvers()))
    for name in set(names) - {"structured", "auto"}:
        make_solver(name)
    kappa = 0.0 if problem.statement and not problem.statement.has_kappa else None
    problem, values, least = (
        problem.replace(bound="paper", kappa=kappa).under("saa" if method == "saa" else "paper"),
        [0.0],
        0.0,
    )
    if method == "rr":
        least = problem.scaled.model.error * least_gain(problem)
        if gammas is None or problem.kappa == "cv":
            found = solve(problem)
            problem, first = found.problem, min(1.001 * (found.gamma or least), 0.99)
            values = [float(f"{first / (first + (1 - first) / factor):.5g}") for factor in (1, 1.25, 2)]
        values = checked_gammas(values if gammas is None else gammas)

    table = pd.DataFrame(
        [row for name in names for row in _rows(problem, method, name, values, least, time_limit or LP_SECONDS)]
    )
    lowest = table.groupby("gamma")["objective"].transform("min")
    table.insert(4, "disagreement", (table["objective"] - lowest) / lowest.abs().clip(lower=1e-12))
    return table


def _rows(
    problem: Problem, method: str, name: str, gammas: Sequence[float], least_gamma: float, time_limit: float
) -> Iterator[dict[str, Any]]:
    start, program = time.perf_counter(), None
    try:
        program = open_program(problem, method, name)
    except InputError as error:  # too large for this solver
        log.warning("note: %s is left out: %s", name, error)
    built = time.perf_counter() - start
    for gamma in gammas:
        runner = Runner(problem, "saa" if method == "saa" else "paper", Journal(time_limit))
        start, status = time.perf_counter(), "error"
        try:
            if gamma < least_gamma * (1 - 1e-9):
                status = "infeasible"
            elif program is not None:
                status = solve_at(runner, program, gamma).status
        except OutOfTimeError:
            status = "time_limit"
        if status == "error" and runner.failure:
            log.warning("note: %s at gamma = %g: %s", name, gamma, runner.failure)
        objective = runner.best.certificate.cost if runner.best and status == "optimal" else float("nan")
        seconds = {"build_seconds": built, "solve_seconds": time.perf_counter() - start}
        yield {"solver": name, "gamma": gamma, "status": status, "objective": objective, **seconds}
