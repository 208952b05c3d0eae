"""The plan's Pyomo instance in the user's hands, and the script through which a loop runs it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..sls.lp.instance import created
from ..sls.lp.scenario_lp import scenario_model
from ..solvers.compiled import Compiled, changeable_parts
from ..solvers.protocol import Instance
from ..solvers.scenario_matrices import ScenarioMatrices, set_parameters
from .planner import Planner
from .program import Situation, Solved


def _data(planner: Planner) -> Any:
    return planner.layouts[0].data(planner.count)


def plan_instance(planner: Planner, situation: Situation, model: Instance = None) -> Instance:
    """Of a planner that keeps one LP. It holds that situation, and so solves as it is."""
    layout = planner.layouts[0]
    balances = layout.balances
    priced = {balances.columns[flow] for flow in balances.bills[:, 0]}  # the LP holds only their price
    labels = {
        name: label for name, label in zip(balances.columns, layout.labels.channels, strict=False) if name not in priced
    }
    instance = created(scenario_model(), model, _data(planner), labels)
    set_parameters(instance, planner.programs[0].parameters(situation))
    return instance


@dataclass(eq=False)
class Script:
    """Reads the instance before each step, and writes the plan's values into it afterwards."""

    instance: Instance
    _seen: list[Any] | None = None
    _form: Compiled | None = None

    def check_fits(self, planner: Planner, problem: str) -> None:
        origin = getattr(self.instance, "built_from", None)
        if origin is None or origin.data != _data(planner):
            raise InputError(f"the instance must come from build_plan(problem) for {problem}")

    def refresh(self, planner: Planner) -> None:
        """Compile it again, if the user has changed anything."""
        if (snapshot := changeable_parts(self.instance, self.instance.built_from.components)) != self._seen:
            planner.programs[0].matrices, self._form = ScenarioMatrices.of(self.instance)
            planner.programs[0].forget()
            self._seen = snapshot

    def show(self, solved: Solved) -> None:
        """So that the instance is this step's LP, with its solution and its duals."""
        assert self._form is not None
        set_parameters(self.instance, solved.parameters)
        if solved.answer.x is not None:
            for variable in self.instance.Trajectory.values():  # one that no row reads is not among the columns
                variable.set_value(min(max(0.0, variable.lb or 0.0), variable.ub or np.inf), skip_validation=True)
            self._form.load(solved.answer.x)
        self._form.load_duals(self.instance, solved.duals)
