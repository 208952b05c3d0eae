"""Between Pyomo and matrices, for an LP that is solved far too often to go through Pyomo each time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from ..errors import InputError, UnsatisfiableError
from ..support.arrays import Array, Indices
from .matrix import Answer, Matrices
from .protocol import Instance, Solver

_ROW_TOLERANCE = 1e-5  # a hundred times the solvers' own


@dataclass(frozen=True, eq=False)
class Compiled:
    matrices: Matrices
    variables: list[Any]  # by column
    constraints: list[Any]  # by row. One with two ends has two rows

    @classmethod
    def of(cls, instance: Instance) -> "Compiled":
        if instance.nobjectives() != 1 or (hasattr(instance, "Goal") and not instance.Goal.active):
            raise InputError("the instance must keep its one objective; add to the cost through Extra_Cost")
        try:
            form = LinearStandardFormCompiler().write(instance, format=StandardFormFormat.MIXED_STANDARD_FORM)
        except InfeasibleConstraintException as error:  # a row without variables, which its parameters break
            raise UnsatisfiableError(str(error)) from None
        except (ValueError, TypeError) as error:
            raise InputError(f"the instance must be linear, with a number for each parameter: {error}") from None
        matrix, sides = form.A.tocsr(), np.array([row.bound_type for row in form.rows])  # -1 is >=, and 1 is <=
        lp = Matrices(
            cost=form.c.toarray()[0],
            lower=np.array([-np.inf if column.lb is None else column.lb for column in form.columns], dtype=float),
            upper=np.array([np.inf if column.ub is None else column.ub for column in form.columns], dtype=float),
            row_lower=np.where(sides > 0, -np.inf, form.rhs),
            row_upper=np.where(sides < 0, np.inf, form.rhs),
            row_starts=matrix.indptr[:-1].astype(np.intp),
            columns=matrix.indices.astype(np.intp),
            values=matrix.data,
            integers=np.flatnonzero([column.is_integer() for column in form.columns]),
        )
        if not np.isfinite(np.concatenate([form.rhs, lp.values, lp.cost])).all():
            raise InputError("the instance has a coefficient or a parameter that is NaN or infinite")
        return cls(lp, list(form.columns), [row.constraint for row in form.rows])

    def columns(self, instance: Instance, *names: str) -> Indices:
        """Of those components' variables. One that no row reads has the column -1."""
        place = {id(variable): column for column, variable in enumerate(self.variables)}
        return np.array(
            [place.get(id(v), -1) for name in names for v in instance.component(name).values()], dtype=np.intp
        )

    def rows(self, instance: Instance, name: str) -> Indices:
        """Of that component's constraints. One that was left out has the row -1."""
        place = {id(constraint): row for row, constraint in enumerate(self.constraints)}
        return np.array([place.get(id(one), -1) for one in instance.component(name).values()], dtype=np.intp)

    def load_duals(self, instance: Instance, duals: Array | None) -> None:
        instance.dual.clear()
        for constraint, dual in zip(self.constraints, [] if duals is None else duals.tolist(), strict=False):
            instance.dual[constraint] = instance.dual.get(constraint, 0.0) + dual

    def load(self, x: Array) -> None:
        x = x.copy()
        x[self.matrices.integers] = np.round(x[self.matrices.integers])
        for variable, value in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)


def checked_objective(instance: Instance) -> float:
    """At the values that its variables hold. NaN if those break a row, or leave an integer."""
    form = Compiled.of(instance)
    x = np.array([_value_of(variable) for variable in form.variables])
    for variable in instance.component_data_objects(pyo.Var):
        variable.set_value(_value_of(variable), skip_validation=True)
    (objective,) = instance.component_data_objects(pyo.Objective, active=True)
    return float(pyo.value(objective)) if form.matrices.holds_at(x, _ROW_TOLERANCE) else math.nan


def changeable_parts(instance: Instance, own: frozenset[str]) -> list[Any]:
    """All that a user can change between two steps, the mutable parameters first. `own` names what is not theirs."""

    def added(kind: type) -> list[Any]:
        return [part for part in instance.component_objects(kind) if part.name not in own]

    parameters = [entry.value for part in added(pyo.Param) if part.mutable for entry in part.values()]
    variables = [(v.bounds, v.fixed and v.value, v.fixed) for part in added(pyo.Var) for v in part.values()]
    rows = [(id(row.expr), row.active) for part in added(pyo.Constraint) for row in part.values()]
    return [parameters, variables, rows, id(instance.Extra_Cost.expr)]


def _value_of(variable: Any) -> float:
    """One that no row reads has no value, and is as good nearest to 0 as anywhere."""
    return float(
        min(max(0.0, variable.lb or 0.0), variable.ub or math.inf) if variable.value is None else variable.value
    )


class ThroughPyomo:
    """Matrices on any solver that takes a Pyomo instance."""

    def __init__(self, lp: Matrices, solver: Solver) -> None:
        m = self._model = pyo.ConcreteModel()
        self._solver = solver
        self._cost = lp.cost.copy()
        places = range(len(lp.cost))
        m.x = pyo.Var(places, bounds=dict(enumerate(zip(lp.lower.tolist(), lp.upper.tolist(), strict=True))))
        for column in lp.integers.tolist():
            m.x[column].domain = pyo.Integers
        m.Rows = pyo.ConstraintList()
        m.Goal = pyo.Objective(expr=0)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        entries = zip(np.split(lp.columns, lp.row_starts[1:]), np.split(lp.values, lp.row_starts[1:]), strict=True)
        for (columns, values), low, high in zip(entries, lp.row_lower.tolist(), lp.row_upper.tolist(), strict=True):
            m.Rows.add((low, self._sum(columns, values), high))

    def _sum(self, columns: Indices, values: Array) -> Any:
        return sum(
            value * self._model.x[column] for column, value in zip(columns.tolist(), values.tolist(), strict=True)
        )

    def set_costs(self, columns: Indices, costs: Array) -> None:
        self._cost[columns] = costs

    def forget(self) -> None:
        """Each solve starts afresh as it is."""

    def solve(self, columns: Indices, lower: Array, upper: Array, seconds: float = math.inf) -> Answer:
        m = self._model
        for column, bounds in zip(columns.tolist(), zip(lower.tolist(), upper.tolist(), strict=True), strict=True):
            m.x[column].bounds = bounds
        m.Goal.expr = self._sum(np.arange(len(self._cost)), self._cost)
        try:
            outcome = self._solver.solve(m, None if math.isinf(seconds) else max(seconds, 0.0))
        except Exception as error:  # such as a licence server that is away. The plant still needs an input
            return Answer(None, reason=f"{type(error).__name__}: {error}")
        if outcome.status != "optimal":
            return Answer(None, reason=outcome.message or outcome.status)
        x = np.array([_value_of(variable) for variable in m.x.values()])
        duals = np.array([m.dual.get(row, 0.0) for row in m.Rows.values()]) if len(m.dual) else None
        return Answer(x, float(self._cost @ x), duals=duals)


class RepeatedThroughPyomo:
    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    def solve(self, lp: Matrices, seconds: float = math.inf) -> Answer:
        return ThroughPyomo(lp, self._solver).solve(lp.integers[:0], lp.lower[:0], lp.upper[:0], seconds)
