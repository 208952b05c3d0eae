"""Choose what answers a problem's LPs."""

import logging
from collections.abc import Callable
from functools import cached_property
from typing import Any

from ..bounds.linearisation import Linearisation, Norms
from ..errors import InputError
from ..problem.definition import Problem
from ..problem.sizes import MAX_PYOMO_NONZEROS, check_size, nonzeros
from ..solvers.protocol import Program, Request, SharpProgram, Solution

log = logging.getLogger("drsls_pyomo")

# Up to this many coefficients, building the Pyomo model and searching with HiGHS is as quick.
SMALL_LP = 400


def _wants_pyomo(problem: Problem, solver: str) -> bool:
    return solver != "structured" and (solver != "auto" or nonzeros(problem) <= SMALL_LP)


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
    if instance is not None or _wants_pyomo(problem, solver):
        return pyomo_program(problem, method, solver, instance)
    from ..solvers.structured.programs import StructuredProgram

    structured = StructuredProgram(problem, method)
    if solver == "structured":
        return structured
    return _WithFallback(problem, structured, lambda: pyomo_program(problem, method, "highs"))


def open_sharp_program(problem: Problem, norms: Norms, solver: str) -> SharpProgram:
    def through_pyomo() -> SharpProgram:
        from ..solvers.pyomo_program import PyomoSharpProgram

        return PyomoSharpProgram(problem, norms, solver)

    if _wants_pyomo(problem, solver):
        return through_pyomo()
    from ..solvers.structured.programs import StructuredSharpProgram

    structured = StructuredSharpProgram(problem, norms)
    return structured if solver == "structured" else _WithFallback(problem, structured, through_pyomo)


class _WithFallback:
    """The structured solver, and HiGHS for any LP that it does not converge on."""

    def __init__(self, problem: Problem, first: Any, open_second: Callable[[], Any]) -> None:
        self._problem, self._first, self._open_second = problem, first, open_second
        self._point: Linearisation | None = None
        self.solver_name: str = first.solver_name

    @cached_property
    def _second(self) -> Any:
        return self._open_second()

    def move_to(self, point: Linearisation) -> None:
        self._point = point

    def _ask(self, program: Any, request: Request, time_limit: float | None) -> Solution:
        self.solver_name = program.solver_name
        if self._point is not None:
            program.move_to(self._point)
        solution: Solution = program.solve(request, time_limit)
        return solution

    def solve(self, request: Request, time_limit: float | None) -> Solution:
        solution = self._ask(self._first, request, time_limit)
        if solution.status != "error" or nonzeros(self._problem) > MAX_PYOMO_NONZEROS:
            return solution
        log.warning("note: %s; falling back to HiGHS", solution.message)
        return self._ask(self._second, request, time_limit)
