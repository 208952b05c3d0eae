"""Any solver that Pyomo knows, through its classic interface or through `pyomo.contrib.solver`."""

import logging
import math
import subprocess
import threading
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import Results
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from .protocol import Outcome, Status

# Pyomo redirects the whole process's output while a solver runs, and two threads doing so hang each other.
ONE_AT_A_TIME = threading.RLock()

_WHOLE = 1e-4  # ten times what solvers allow themselves
_RELAXES = "this solver ignores that variables are integers, and the instance has some; use highs or glpk"
_STATUS: dict[str, Status] = {
    "optimal": "optimal",
    "globallyOptimal": "optimal",
    "locallyOptimal": "optimal",  # an LP has no other kind
    "convergenceCriteriaSatisfied": "optimal",
    "infeasible": "infeasible",
    "provenInfeasible": "infeasible",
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


def has_integers(instance: pyo.ConcreteModel) -> bool:
    return any(variable.is_integer() for variable in instance.component_data_objects(pyo.Var))


def status_of(results: Results) -> Status:
    return _STATUS.get(results.termination_condition.name, "error")


def load(results: Results, instance: pyo.ConcreteModel, integer: bool) -> None:
    """Load the values of a `pyomo.contrib.solver` result, and the duals where there are any."""
    results.solution_loader.load_vars()
    if isinstance(duals := instance.component("dual"), pyo.Suffix):
        duals.clear()
        if not integer:
            duals.update(results.solution_loader.get_duals())


class PyomoSolver:
    def __init__(self, solver: Any) -> None:
        self._solver = solver

    def solve(self, instance: pyo.ConcreteModel, time_limit: float | None = None) -> Outcome:
        native = isinstance(self._solver, SolverBase) and not isinstance(self._solver, LegacySolverWrapper)
        integers = [variable for variable in instance.component_data_objects(pyo.Var) if variable.is_integer()]
        if integers and getattr(getattr(self._solver, "_capabilities", None), "integer", True) is False:
            return Outcome("error", _RELAXES)
        try:
            with ONE_AT_A_TIME:
                outcome = (self._native if native else self._classic)(instance, time_limit)
            values = [variable.value or 0.0 for variable in integers]
            is_relaxed = outcome.status == "optimal" and any(abs(value - round(value)) > _WHOLE for value in values)
            return Outcome("error", _RELAXES) if is_relaxed else outcome
        except subprocess.TimeoutExpired:
            return Outcome("time_limit", "the solver was stopped at the time limit")
        except ApplicationError as error:
            return Outcome("error", str(error))

    def _native(self, instance: pyo.ConcreteModel, time_limit: float | None) -> Outcome:
        results = self._solver.solve(
            instance, load_solutions=False, raise_exception_on_nonoptimal_result=False, time_limit=time_limit
        )
        if (status := status_of(results)) == "optimal":
            load(results, instance, has_integers(instance))
        return Outcome(
            status,
            f"the solver ended with {results.termination_condition.name}",
            results.incumbent_objective,
            results.objective_bound,
        )

    def _classic(self, instance: pyo.ConcreteModel, time_limit: float | None) -> Outcome:
        limit: dict[str, Any] = {} if time_limit is None else {"timelimit": max(1, math.ceil(time_limit))}
        if limit and "gurobi" in str(getattr(self._solver, "name", "")).lower():  # Pyomo does not hand its own on
            limit["options"] = {"TimeLimit": time_limit}
        if isinstance(self._solver, PersistentSolver):
            self._solver.set_instance(instance)
        duals = instance.component("dual")
        withheld = isinstance(duals, pyo.Suffix) and duals.import_enabled() and has_integers(instance)
        if withheld:  # asked for the duals of an integer program, solvers raise or give a relaxation's
            duals.clear()
            duals.direction = pyo.Suffix.LOCAL
        try:
            results = self._solver.solve(instance, load_solutions=False, **limit)
            ending = str(results.solver.termination_condition)
            if (status := _STATUS.get(ending, "error")) == "optimal":
                instance.solutions.load_from(results)
        finally:
            if withheld:
                duals.direction = pyo.Suffix.IMPORT
        ends = (getattr(results.problem, f"{end}_bound", None) for end in ("upper", "lower"))
        return Outcome(
            status, f"the solver ended with {ending}", *(end if isinstance(end, float) else None for end in ends)
        )
