"""Choose what answers a problem's LPs."""

import logging
from typing import Any

from ..errors import InputError
from ..problem.definition import Problem
from ..problem.limits import MAX_PYOMO_NONZEROS, check_size, nonzeros
from ..program import Program, Request, Solution

log = logging.getLogger("drsls_pyomo")

# Up to this many coefficients, building the Pyomo model and searching with HiGHS is as quick.
SMALL_LP = 400


def pyomo_program(problem: Problem, method: str, solver: str, instance: Any = None) -> Any:
    from ..model.instance import build_instance, fingerprint
    from ..solvers.factory import make_solver
    from ..solvers.pyomo_program import PyomoProgram

    adapter, changed = make_solver(solver), instance is not None
    if instance is None:
        instance = build_instance(problem, method)
    elif getattr(instance, "problem_fingerprint", None) != fingerprint(problem, method):
        raise InputError(
            f"the instance must come from build_instance(problem, {method!r}) for this very problem"
        )
    return PyomoProgram(problem, instance, adapter, "highs" if solver == "auto" else solver, changed)


def open_program(problem: Problem, method: str, solver: str, instance: Any = None) -> Program:
    check_size(problem)
    if (
        instance is not None
        or solver not in ("auto", "structured")
        or (solver == "auto" and nonzeros(problem) <= SMALL_LP)
    ):
        return pyomo_program(problem, method, solver, instance)
    from ..solvers.structured.program import StructuredProgram

    structured = StructuredProgram(problem, method)
    return structured if solver == "structured" else _WithFallback(structured, problem, method)


class _WithFallback:
    """The structured solver, and HiGHS for any LP that it does not converge on."""

    def __init__(self, first: Program, problem: Problem, method: str) -> None:
        self._first, self._problem, self._method = first, problem, method
        self._second: Program | None = None
        self.solver_name = first.solver_name

    def solve(self, request: Request, time_limit: float | None) -> Solution:
        self.solver_name = self._first.solver_name
        solution = self._first.solve(request, time_limit)
        if solution.status != "error" or nonzeros(self._problem) > MAX_PYOMO_NONZEROS:
            return solution
        log.warning("note: %s; falling back to HiGHS", solution.message)
        self._second = self._second or pyomo_program(self._problem, self._method, "highs")
        self.solver_name = self._second.solver_name
        return self._second.solve(request, time_limit)
