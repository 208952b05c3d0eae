"""The structured solver, and HiGHS for any LP that it does not converge on."""

import logging
import time
from collections.abc import Callable
from functools import cached_property
from typing import cast

from ..sls.bounds.linearisation import Linearisation
from ..spec.lowered import Lowered
from ..spec.sizes import MAX_PYOMO_NONZEROS, nonzeros
from .protocol import Program, Request, SharpProgram, Solution

log = logging.getLogger("drsls_pyomo")


class WithFallback:
    def __init__(self, problem: Lowered, first: Program, open_second: Callable[[], Program]) -> None:
        self._problem = problem
        self._first = first
        self._open_second = open_second
        self._point: Linearisation | None = None
        self.solver_name: str = first.solver_name

    @cached_property
    def _second(self) -> Program:
        return self._open_second()

    def move_to(self, point: Linearisation) -> None:
        self._point = point

    def _ask(self, program: Program, request: Request, deadline: float | None) -> Solution:
        self.solver_name = program.solver_name
        if self._point is not None:
            cast(SharpProgram, program).move_to(self._point)
        return program.solve(request, None if deadline is None else max(deadline - time.monotonic(), 0.0))

    def solve(self, request: Request, time_limit: float | None) -> Solution:
        deadline = None if time_limit is None else time.monotonic() + time_limit
        solution = self._ask(self._first, request, deadline)
        if solution.status != "error" or nonzeros(self._problem) > MAX_PYOMO_NONZEROS:
            return solution
        log.warning("note: %s; falling back to HiGHS", solution.message)
        return self._ask(self._second, request, deadline)
