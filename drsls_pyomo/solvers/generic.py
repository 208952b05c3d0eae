"""Any solver that Pyomo's SolverFactory knows."""

import logging
import math
import subprocess
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept

from .protocol import Outcome, Status

_STATUS: dict[str, Status] = {
    "optimal": "optimal",
    "globallyOptimal": "optimal",
    "locallyOptimal": "optimal",  # an LP has no other kind
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "maxTimeLimit": "time_limit",
}


def find_pyomo_solver(name: str) -> Any:
    """Pyomo's solver of that name, or None if it cannot run here."""
    with LoggingIntercept(module="pyomo", level=logging.WARNING):
        try:
            solver = pyo.SolverFactory(name)
            return solver if solver.available(exception_flag=False) else None
        except (ApplicationError, ImportError, OSError, RuntimeError, ValueError):
            return None


class PyomoSolver:
    def __init__(self, solver: Any) -> None:
        self._solver = solver

    def solve(self, instance: Any, time_limit: float | None = None) -> Outcome:
        limit = {} if time_limit is None else {"timelimit": max(1, math.ceil(time_limit))}
        try:
            results, outcome = self._run(instance, limit)
        except subprocess.TimeoutExpired:
            return Outcome("time_limit", "the solver was stopped at the time limit")
        except ApplicationError as error:
            return Outcome("error", str(error))
        if outcome.status == "optimal":
            instance.solutions.load_from(results)
        return outcome

    def _run(self, instance: Any, options: dict[str, Any]) -> tuple[Any, Outcome]:
        results = self._solver.solve(instance, load_solutions=False, **options)
        ending = str(results.solver.termination_condition)
        return results, Outcome(_STATUS.get(ending, "error"), f"the solver ended with {ending}")
