"""The same LPs on several solvers."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ..design.driver import checked_gammas, solve
from ..design.fixed import solve_at
from ..design.journal import Journal, OutOfTimeError
from ..design.runner import Runner
from ..errors import InputError
from ..scripting import build_instance, build_plan
from ..sls.lp.instance import as_an_lp
from ..solvers.compiled import checked_objective
from ..solvers.factory import available_solvers, make_solver, open_program
from ..solvers.least_gain import least_gain
from ..solvers.protocol import Instance, Outcome
from ..spec.base import Problem
from ..spec.lowered import Lowered

log = logging.getLogger("drsls_pyomo")

LP_SECONDS = 120.0  # for each LP, unless the caller says otherwise: no solver may hold up the rest for ever


def compare(
    problem: Problem,
    solvers: Sequence[str] | None = None,
    *,
    method: str = "rr",
    gammas: Sequence[float] | None = None,
    time_limit: float | None = None,
    instance: Instance = None,
) -> pd.DataFrame:
    """One row for each solver and gamma.

    Args:
        problem: It is taken under the paper's bound, with a kappa of 0 if it states none. With an exact model, the
            sharp bound and a history's default are one LP each, and are taken as they are, unless "structured" is
            among the solvers.
        solvers: By default, those installed.
        method: "rr", "saa", or "plan" for the first plan of a loop from a history.
        gammas: By default, the best one and two above it.
        time_limit: In seconds, for each LP. By default, 120.
        instance: From `build_instance` or `build_plan`, with your own rows. It is left as it is.

    Returns:
        A frame. Each objective is recomputed from that solver's answer, and `disagreement` is its relative distance
        from the lowest one at the same gamma. A solver that fails gets rows that say so. For a plan or an instance,
        `best_found` and `proven_bound` say how far each solver came within its time.

    Example:
        >>> drsls.compare(problem, ["highs", "structured"], gammas=[0.2])["status"].tolist()
        ['optimal', 'optimal']
    """
    if instance is not None and getattr(instance, "component", lambda _: None)("SAMPLES") is None:
        raise InputError("compare takes an instance from build_instance, or from build_plan for a history")
    if instance is not None:
        method = (
            "plan" if instance.component("Goal") is not None else "saa" if instance.component("gamma") is None else "rr"
        )
    if method not in ("rr", "saa", "plan") or (method != "rr" and gammas is not None):
        raise InputError('method must be "rr", or "saa" or "plan" without gamma')
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit must be positive, not {time_limit}")
    lowered, is_sharp = (None, False) if method == "plan" else as_an_lp(problem, method)
    is_sharp = is_sharp and (instance is not None or "structured" not in (solvers or ()))
    if instance is None and (lowered is None or is_sharp):
        instance = build_plan(problem) if lowered is None else build_instance(problem)
    installed = [name for name in available_solvers() if instance is None or name != "structured"]
    names = list(dict.fromkeys([solvers] if isinstance(solvers, str) else solvers or installed))
    for name in set(names) - (set() if instance is not None else {"structured", "auto"}):
        make_solver(name)
    values = [0.0] if gammas is None else checked_gammas(gammas)
    if method == "rr" and not is_sharp:
        problem = problem.replace(bound="paper", kappa=0.0 if problem.arguments["kappa"] is None else None)
        if gammas is None or problem.kappa == "cv":
            problem, near_the_best = _near_the_best(problem, instance)
            values = near_the_best if gammas is None else values
    seconds = time_limit or LP_SECONDS
    if instance is None:
        lowered = problem.under("saa" if method == "saa" else "paper")
        rows = [row for name in names for row in _rows(lowered, method, name, values, seconds)]
    else:
        rows = [_instance_row(instance, name, gamma, seconds) for name in names for gamma in values]
    table = pd.DataFrame(rows)
    lowest = table.groupby("gamma")["objective"].transform("min")
    table.insert(4, "disagreement", (table["objective"] - lowest) / lowest.abs().clip(lower=1e-12))
    return table


def _least_gamma(problem: Lowered) -> float:
    return problem.scaled.model.error * least_gain(problem)


def _near_the_best(problem: Problem, instance: Instance) -> tuple[Problem, list[float]]:
    """The best gamma and two above it, and the problem with any kappa that had to be cross-validated."""
    found = solve(problem, instance=None if instance is None else instance.clone())
    if not problem.model.error:
        return found.problem, [0.0]
    first = min(1.001 * (found.gamma or _least_gamma(found.lowered)), 0.99)
    return found.problem, [float(f"{first / (first + (1 - first) / factor):.5g}") for factor in (1, 1.25, 2)]


def _instance_row(instance: Instance, name: str, gamma: float, time_limit: float) -> dict[str, Any]:
    start = time.perf_counter()
    own = instance.clone()
    if own.component("gamma") is not None:
        own.gamma = gamma
    built = time.perf_counter()
    try:
        outcome = make_solver(name).solve(own, time_limit)
    except Exception as error:  # an adapter of the user's, or a solver's own binding, may raise anything
        outcome = Outcome("error", f"{type(error).__name__}: {error}")
    seconds = time.perf_counter() - built
    objective = checked_objective(own) if outcome.status == "optimal" else math.nan
    if outcome.status == "optimal" and math.isnan(objective):
        outcome = Outcome("error", "its answer breaks the instance's rows")
    if outcome.status == "error":
        log.warning("note: %s at gamma = %g: %s", name, gamma, outcome.message)
    so_far = (outcome.best, outcome.bound) if outcome.status == "time_limit" else (objective, objective)
    best, bound = (math.nan if value is None or math.isinf(value) else value for value in so_far)
    return {
        "solver": name,
        "gamma": gamma,
        "status": outcome.status,
        "objective": objective,
        "build_seconds": built - start,
        "solve_seconds": seconds,
        "best_found": best,
        "proven_bound": bound,
    }


def _rows(
    problem: Lowered, method: str, name: str, gammas: Sequence[float], time_limit: float
) -> Iterator[dict[str, Any]]:
    least_gamma = _least_gamma(problem) if method == "rr" else 0.0
    start = time.perf_counter()
    program = None
    try:
        program = open_program(problem, method, name)
    except InputError as error:  # too large for this solver
        log.warning("note: %s is left out: %s", name, error)
    built = time.perf_counter() - start
    for gamma in gammas:
        runner = Runner(problem, "saa" if method == "saa" else "paper", Journal(time_limit))
        start = time.perf_counter()
        status = "error"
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
