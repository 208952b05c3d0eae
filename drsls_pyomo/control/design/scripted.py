"""A step's Pyomo instance in the user's hands, and the link through which a loop runs it."""

import dataclasses
from typing import Any

import numpy as np

from ...errors import InputError
from ...sls.lp.plan_lp import declare_user_view
from ...solvers.compiled import changeable_parts
from ...solvers.factory import make_solver
from ...solvers.protocol import Instance
from ...spec.lowered import Lowered
from ...support.arrays import Array
from ..runtime.design import LoopDesign
from ..runtime.program import PlanLP
from .build import Built, build
from .plan_instance import compiled, nearest_lp


@dataclasses.dataclass(frozen=True, eq=False)
class _Origin:
    problem: Lowered
    built: Built
    components: frozenset[str]

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Origin":
        return self  # a clone of the instance has the same origin


def build_step(problem: Lowered) -> Instance:
    if problem.curves or (problem.statement and problem.statement.loop.learn):
        key = "model.curves" if problem.curves else "loop.learn"
        raise InputError(f"build_plan needs one linear model for the instance's rows to read; leave out {key}")
    built = build(problem, is_scripted=True)
    design = built.design
    instance = built.instance
    declare_user_view(
        instance, design.states, design.inputs, design.baseline.mean.tolist(), design.baseline.spread.tolist()
    )
    instance.origin = _Origin(problem, dataclasses.replace(built, instance=None), frozenset(instance.component_map()))
    return instance


def _same(first: Lowered, second: Lowered) -> bool:
    arrays = [(p.x0, p.model.taps, p.task.rows.slopes, p.task.rows.offsets, p.task.reference) for p in (first, second)]
    return (first.bound, first.kappa, first.task.limits) == (second.bound, second.kappa, second.task.limits) and all(
        np.array_equal(one, other) for one, other in zip(*arrays, strict=True)
    )


def _on_first_inputs(design: LoopDesign, lp: PlanLP) -> Array:
    """The LP's rows that read this step's inputs alone, in the user's units: slopes . u + offset <= 0."""
    matrices = lp.matrices
    first = lp.signals[len(design.program.blocks.outputs) :][: design.m]
    rows = np.setdiff1d(matrices.rows, matrices.rows[~np.isin(matrices.columns, first)])
    is_own = np.isin(matrices.rows, rows)
    slopes = np.zeros((len(rows), design.m))
    inputs = (matrices.columns[is_own, None] == first).argmax(axis=1)
    slopes[np.searchsorted(rows, matrices.rows[is_own]), inputs] = matrices.values[is_own] / design.input_spread[inputs]
    at_mean = slopes @ design.baseline.mean[design.input_columns]
    upper = np.column_stack([slopes, -at_mean - matrices.row_upper[rows]])
    lower = np.column_stack([-slopes, at_mean + matrices.row_lower[rows]])
    sides = np.vstack([upper, lower])
    return np.asarray(sides[np.isfinite(sides[:, -1])])


class ScriptedStep:
    """Reads the instance before each step, and writes the plan's values into it afterwards."""

    def __init__(self, instance: Instance, solver: str, problem: Lowered | None = None) -> None:
        origin = getattr(instance, "origin", None)
        if not isinstance(origin, _Origin) or not (problem is None or _same(problem, origin.problem)):
            raise InputError("the instance must come from build_plan(problem) for this very problem")
        make_solver(solver)
        self.instance = instance
        self.built = origin.built
        self._own = origin.components
        self.solver = "highs" if solver == "auto" else solver
        self._seen: list[Any] | None = None

    def check_fits(self, design: LoopDesign, source: str) -> None:
        own = self.built.design
        pairs = (
            (own.rows.slopes, design.rows.slopes),
            (own.forecast.forced, design.forecast.forced),
            (own.program.row_sizes, design.program.row_sizes),
        )
        if not all(one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=0) for one, other in pairs):
            raise InputError(f"the instance must come from build_plan(problem) for the problem of {source}")

    def refreshed(self, design: LoopDesign) -> LoopDesign | None:
        """The design with the instance as it now stands, or None if that has not changed."""
        if (snapshot := changeable_parts(self.instance, self._own)) == self._seen:
            return None
        lp, self._form = compiled(self.instance, self.built.design.program)
        self._seen = snapshot
        lp = dataclasses.replace(lp, solver=self.solver, scripted=True, has_parameters=bool(snapshot[0]))
        nearest = nearest_lp(design.task(np.zeros(0)), design.input_spread, _on_first_inputs(design, lp))
        return dataclasses.replace(design, lp=lp, nearest=nearest)

    def show(self, solution: Array, present: Array) -> None:
        self._form.load(solution)
        for variable, value in zip(self.instance.Present.values(), present.tolist(), strict=True):
            variable.set_value(value)
