"""The plants that `drsls serve` simulates."""

import numpy as np

from ...core.curves import CurvedDynamics
from ...model.predictions import residuals_over
from ...planning.policies import filled_in
from ...planning.problem import PlanningProblem
from ...spec.base import Problem
from ...spec.lowered import Lowered
from ...support.arrays import Array


class LoggedPlant:
    """The problem's [plant], or else its model under the log's own disturbances and residuals, in their order."""

    def __init__(self, problem: Lowered) -> None:
        self._problem = problem
        self._generator = np.random.default_rng(0)
        data = problem.straight().trajectories
        assert data is not None
        self.task = problem.task
        self.task_columns = problem.states + problem.inputs
        self.start = problem.resting_input
        self.step_length = problem.model.step
        self.measured = () if problem.plant else data.disturbances
        self._plant = problem.plant or CurvedDynamics.around(problem.model.whole, problem.curves)
        residuals = residuals_over(problem.model.whole, data)
        rows = np.flatnonzero(np.isfinite(residuals[:, 0]))
        self._loads = data.values[rows, problem.n + problem.m :][:, : len(self.measured)]
        self._residuals = residuals[rows]
        self._row = -int(rows[0]) % problem.horizon % len(rows)  # so that a log of whole days keeps its hours
        self._past = self._plant.at_rest(problem.x0, np.append(problem.resting_input, self.disturbances))

    @property
    def disturbances(self) -> Array:
        return np.asarray(self._loads[self._row])

    def step(self, u: Array) -> Array:
        stated = self._problem.plant
        n = self._problem.n
        acting = np.append(u, self.disturbances)
        noise = (
            stated.offset + stated.noise_std * self._generator.standard_normal(n)
            if stated
            else self._residuals[self._row]
        )
        run = self._plant.roll(self._past[..., None], noise[None, :, None], lambda k, _: acting[:, None])[..., 0]
        self._past = np.vstack([self._past[:-1], run])[1:]
        self._row = (self._row + 1) % len(self._loads)
        return self._past[-1, :n].copy()


class ExactPlant:
    """The equations of a problem with a history, which they meet again from its start. Its season goes on unbroken."""

    def __init__(self, problem: PlanningProblem) -> None:
        problem.refuse_catalogue("`drsls serve`")
        brief = problem.brief
        history = problem.history
        self.task = brief.task
        self.task_columns = brief.balances.columns
        self.start = brief.start[-2, brief.balances.input_columns]
        self.step_length = history.step
        self.measured = history.disturbances
        self._balances = brief.balances
        self._past = brief.start
        period = max((period for period in history.calendar.seasons if period <= history.steps), default=1)
        self._loads = filled_in(history, history)[history.steps % period :]

    @property
    def disturbances(self) -> Array:
        return np.asarray(self._loads[0])

    def step(self, u: Array) -> Array:
        run = self._balances.roll(self._past, u, self.disturbances[None, None], np.zeros((1, len(u))))[0]
        self._past = np.vstack([self._past[1:-1], run])
        self._loads = np.roll(self._loads, -1, axis=0)
        return self._past[-1, : self._balances.n].copy()


SimulatedPlant = LoggedPlant | ExactPlant


def simulated(problem: Problem) -> SimulatedPlant:
    return ExactPlant(problem) if isinstance(problem, PlanningProblem) else LoggedPlant(problem.lowered)
