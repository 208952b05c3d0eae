"""The same LPs on several solvers."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from ..errors import InputError
from ..problem.definition import Problem
from ..solvers.factory import available_solvers, make_solver, open_program
from ..solvers.least_gain import least_gain
from .driver import checked_gammas, solve
from .fixed import solve_at
from .runner import Clock, OutOfTimeError, Runner


def compare(
    problem: Problem,
    solvers: Sequence[str] | None = None,
    *,
    method: str = "rr",
    gammas: Sequence[float] | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """One row for each solver and gamma.

    By default: the installed solvers, at the best gamma and two above it.

    Each objective is recomputed from that solver's controller. `disagreement` is its relative distance
    from the lowest one at the same gamma, and `time_limit` applies to each LP.
    """
    if method not in ("rr", "saa") or (method == "saa" and gammas is not None):
        raise InputError('method must be "rr", or "saa" without gamma')
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit must be positive, not {time_limit}")
    names = list(dict.fromkeys([solvers] if isinstance(solvers, str) else solvers or available_solvers()))
    for name in set(names) - {"structured", "auto"}:
        make_solver(name)
    problem, values, least = problem.replace(bound="paper"), [0.0], 0.0
    if method == "rr":
        least = problem.scaled.model.error * least_gain(problem)
        if gammas is None or problem.kappa == "cv":
            found = solve(problem)
            problem, first = found.problem, min(1.001 * (found.gamma or least), 0.99)
            values = [float(f"{first / (first + (1 - first) / factor):.5g}") for factor in (1, 1.25, 2)]
        values = checked_gammas(values if gammas is None else gammas)

    rows: list[dict[str, Any]] = []
    for name in names:
        start = time.perf_counter()
        program = open_program(problem, method, name)
        built = time.perf_counter() - start
        for gamma in values:
            runner = Runner(problem, "saa" if method == "saa" else "paper", Clock(time_limit, progress=False))
            start, status = time.perf_counter(), "time_limit"
            with suppress(OutOfTimeError):
                status = "infeasible" if gamma < least * (1 - 1e-9) else solve_at(runner, program, gamma)
            objective = runner.best.certificate.cost if runner.best and status == "optimal" else float("nan")
            seconds = {"build_seconds": built, "solve_seconds": time.perf_counter() - start}
            rows.append({"solver": name, "gamma": gamma, "status": status, "objective": objective, **seconds})
    table = pd.DataFrame(rows)
    lowest = table.groupby("gamma")["objective"].transform("min")
    table.insert(4, "disagreement", (table["objective"] - lowest) / lowest.abs().clip(lower=1e-12))
    return table
