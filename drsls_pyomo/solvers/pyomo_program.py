"""Requests answered by a Pyomo instance and a solver from the factory."""

import pyomo.environ as pyo

from ..errors import InputError
from ..sls.bounds.linearisation import Linearisation, Norms
from ..sls.lp.instance import read_policy
from ..sls.lp.sharp_lp import build_sharp_instance, move_to
from ..spec.lowered import Lowered
from .protocol import Request, Solution, Solver


class PyomoProgram:
    def __init__(
        self, problem: Lowered, instance: pyo.ConcreteModel, solver: Solver, solver_name: str, changed: bool = False
    ) -> None:
        self._changed = changed  # the user may have added constraints
        self.problem = problem
        self.instance = instance
        self.solver = solver
        self.solver_name = solver_name

    def solve(self, request: Request, time_limit: float | None) -> Solution:
        """The instance is left as the paper's LP at the request's gamma, with hard constraints."""
        instance = self.instance
        self._set(request, elastic=1.0)
        instance.dual.clear()
        try:
            outcome = getattr(self.solver, "resolve", self.solver.solve)(instance, time_limit)
            if outcome.status in ("infeasible", "unbounded") and not self._changed:
                return Solution("error", f"{outcome.message}, on an LP that has an optimum by construction")
            if outcome.status != "optimal":
                return Solution(outcome.status, outcome.message)
            excess = sum(variable.value or 0.0 for variable in instance.Excess.values())
            value = request.cost_weight * (instance.Cost.value or 0.0) + request.price * excess
        except Exception as error:  # an adapter of the user's, or a solver's own binding, may raise anything
            return Solution("error", f"{type(error).__name__}: {error}")
        finally:
            self._set(Request(request.gamma), elastic=0.0)
        policy = read_policy(instance, self.problem)
        return Solution("optimal", outcome.message, value, policy, self._dual("Radius_Bound"), self._dual("Small_Gain"))

    def as_it_stands(self, gamma: float, time_limit: float | None) -> Solution:
        """The user's own LP. Its value is one to minimise."""
        instance = self.instance
        if len(objectives := list(instance.component_data_objects(pyo.Objective, active=True))) != 1:
            raise InputError(f"the instance has {len(objectives)} active objectives; deactivate all but one")
        self._set(Request(gamma), elastic=0.0)
        instance.dual.clear()
        try:
            outcome = self.solver.solve(instance, time_limit)
        except Exception as error:  # such as a row that is not linear
            return Solution("error", f"{type(error).__name__}: {error}")
        if outcome.status != "optimal":
            return Solution(outcome.status, outcome.message)
        value = int(objectives[0].sense) * (pyo.value(objectives[0], exception=False) or 0.0)
        return Solution("optimal", outcome.message, value, read_policy(instance, self.problem))

    def least_gain(self, time_limit: float | None) -> tuple[Solution, float]:
        """The least G that the instance allows, with the user's constraints in it."""
        instance = self.instance
        instance.Objective.deactivate()
        instance.Small_Gain.deactivate()
        instance.Least_Gain = pyo.Objective(expr=instance.Gain)
        try:
            solution = self.solve(Request(), time_limit)
        finally:
            instance.del_component(instance.Least_Gain)
            instance.Objective.activate()
            instance.Small_Gain.activate()
        return solution, instance.Gain.value or 1.0

    def _set(self, request: Request, elastic: float) -> None:
        instance = self.instance
        instance.elastic = elastic
        instance.price = request.price
        instance.cost_weight = request.cost_weight
        if hasattr(instance, "gamma"):
            instance.gamma = request.gamma
            instance.gamma_width = request.width

    def _dual(self, name: str) -> float | None:
        constraint = getattr(self.instance, name, None)
        dual = self.instance.dual.get(constraint) if constraint is not None and len(constraint) else None
        return None if dual is None else abs(dual)


class PyomoSharpProgram(PyomoProgram):
    def __init__(self, problem: Lowered, norms: Norms, adapter: Solver, solver: str) -> None:
        super().__init__(problem, build_sharp_instance(problem, norms), adapter, solver)

    def move_to(self, point: Linearisation) -> None:
        move_to(self.instance, self.problem, point)
