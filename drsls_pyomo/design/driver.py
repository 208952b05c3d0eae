"""The one call that designs a controller."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..bounds.certificate import certify
from ..errors import InputError
from ..problem.definition import Bound, Problem
from ..problem.sizes import check_magnitudes, check_size
from ..support.arrays import as_array
from ..support.files import plain
from .crossval import choose_kappa
from .diagnose import Diagnosis, diagnose
from .paper_design import design_paper, design_saa
from .result import Result
from .runner import Clock, OutOfTimeError, Runner
from .sharp_design import design_sharp

DEFAULT_GAP = 1e-3


def checked_gammas(gammas: Any) -> list[float]:
    values = np.atleast_1d(as_array(gammas, "gamma", (), (None,)))
    if outside := [value for value in values.tolist() if not 0 <= value < 1]:
        raise InputError(f"gamma must lie in [0, 1), not {outside[0]:g}")
    return list(dict.fromkeys(values.tolist()))


def _check(
    problem: Problem,
    method: str,
    solver: str,
    gammas: Any,
    instance: Any,
    time_limit: float | None,
    gap: float,
) -> None:
    if method not in ("rr", "saa"):
        raise InputError(f'method must be "rr" or "saa", not {method!r}')
    sharp = method == "rr" and problem.bound == "sharp"
    if gammas is not None and (sharp or method == "saa"):
        raise InputError("gamma belongs to the paper's bound; use it with --method rr --bound paper")
    if instance is not None and (sharp or (method == "rr" and problem.kappa == "cv")):
        raise InputError(
            'an instance holds one of the paper\'s LPs; it needs bound = "paper" and a numeric kappa'
        )
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit must be positive, not {time_limit}")
    if not 1e-6 <= gap <= 1:
        raise InputError(f"gap must lie between 1e-6 and 1, not {gap}")
    check_size(problem)
    check_magnitudes(problem)
    if solver not in ("auto", "structured"):
        from ..solvers.factory import make_solver

        make_solver(solver)  # a missing solver is reported before any work is done


def solve(
    problem: Problem,
    *,
    method: str = "rr",
    bound: Bound | None = None,
    gammas: Sequence[float] | None = None,
    solver: str = "auto",
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    instance: Any = None,
    progress: bool = False,
) -> Result:
    """Design a controller, and certify it apart from the solver.

    `method` is "rr" or "saa", and `bound` overrides the problem's. `gammas` replaces the search, which
    otherwise runs until the relative `gap` is proven. `instance`, from `build_instance`, may carry added
    constraints, and is left holding the returned solution and its duals. On Ctrl-C, or after `time_limit`
    seconds, the best certified controller so far is returned.
    """
    if method == "saa" and bound == "sharp":
        raise InputError("SAA has no robust bound; use the sharp bound with --method rr")
    problem = problem.replace(bound=bound) if bound else problem
    _check(problem, method, solver, gammas, instance, time_limit, gap)
    gammas = None if gammas is None else checked_gammas(gammas)
    clock = Clock(time_limit, progress)
    kind = "saa" if method == "saa" else problem.bound
    runner = Runner(problem, kind, clock)
    verdict, stopped, diagnosis = "open", "", None
    kappa_table: list[dict[str, Any]] = []
    try:
        validated = True
        if method == "rr" and problem.kappa == "cv":
            kappa = choose_kappa(problem, solver, clock, kappa_table)
            validated = kappa is not None  # if not, go on at kappa = 0 only to say what is infeasible
            runner.problem = problem = problem.replace(kappa=kappa or 0.0)
        try:
            if kind == "saa":
                verdict = design_saa(runner, solver, instance)
            elif kind == "sharp":
                verdict = design_sharp(runner, solver, gap)
            else:
                verdict = design_paper(runner, solver, gap, gammas, instance)
        finally:
            if not validated and runner.best:
                runner.best = None
                runner.failure = (
                    "cross-validation found no finite certificate on some fold; give kappa as a number"
                )
        if not runner.best and (verdict == "infeasible" or (kind == "sharp" and not runner.failure)):
            diagnosis = Diagnosis(proven=verdict == "infeasible")
            diagnose(diagnosis, runner, solver, gammas, instance is not None, gap)
    except OutOfTimeError:
        stopped = "the time limit ran out"
    except KeyboardInterrupt:
        stopped = "the search was interrupted"
    finally:
        clock.bar.close()

    best = runner.best
    common: dict[str, Any] = {
        "problem": problem,
        "method": method,
        "solver": runner.solver_name or solver,
        "seconds": time.monotonic() - clock.started,
        "table": clock.rows,
        "kappa_table": kappa_table,
    }
    if diagnosis and not best:
        return Result("infeasible", diagnosis.message, diagnosis=diagnosis, **common)
    if not best:
        reason = stopped or runner.failure or "the search ended with neither a controller nor a proof"
        return Result("error", f"no certified controller: {reason}", **common)
    best.controller.certificate = plain(best.certificate.to_dict())
    proven = verdict == "optimal" and not stopped
    reason = stopped or runner.failure or runner.notice or _why_open(kind)
    return Result(
        "optimal" if proven else "feasible",
        _outcome(kind, gammas, gap) if proven else f"certified, with no proof of being best: {reason}",
        controller=best.controller,
        certificate=best.certificate,
        sharp_certificate=certify(problem, best.controller, "sharp") if kind == "paper" else None,
        lower_bound=None if runner.lower_bound is None else min(runner.lower_bound, best.certificate.cost),
        **common,
    )


def _outcome(kind: str, gammas: Sequence[float] | None, gap: float) -> str:
    if kind == "saa":
        return (
            "the best controller for the logged disturbances on the "
            "nominal model; it has no robustness margin"
        )
    return (
        "the best of the given values of gamma"
        if gammas
        else f"proven within {100 * gap:g} % of the best over all gamma"
    )


def _why_open(kind: str) -> str:
    return (
        "the sharp design is a local search"
        if kind == "sharp"
        else "the solver's duals did not close the gap"
    )
