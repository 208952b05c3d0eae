"""Run a loop in simulation, through changes of its set point and of an unmeasured load."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ..bounds.drawn_plants import draw_changes
from ..dynamics import Dynamics
from ..problem.definition import Problem
from ..problem.terms import reference, weight_rows
from ..support.arrays import Array
from .pilot import Pilot
from .surprises import Replay

_PHASE_HORIZONS, LEAST_PHASE, _MOST_PHASE = 3, 20, 100  # steps between one change and the next
_LOAD_SHARE = 0.3  # of an input's logged standard deviation, which is about 8 % of its range


@dataclass(frozen=True, eq=False)
class Scenario:
    plant: Dynamics
    x0: Array
    u0: Array
    noise: Array  # w at each step, with the plant's offset
    set_points: Array  # at each step
    loads: Array  # added to the inputs at each step, unknown to the loop


@dataclass(frozen=True, eq=False)
class Trace:
    outputs: Array  # a row more than there are steps
    inputs: Array
    statuses: list[str]


def _trace(scenario: Scenario, decide: Callable[[int, Array], Array]) -> tuple[Array, Array]:
    """The outputs and the inputs, where `decide` takes the step and its reading."""
    plant, inputs = scenario.plant, []

    def law(k: int, so_far: Array) -> Array:
        inputs.append(decide(k, so_far[k, : plant.n, 0]))
        return np.asarray((inputs[-1] + scenario.loads[k])[:, None])

    with np.errstate(all="ignore"):
        found = plant.roll(plant.at_rest(scenario.x0, scenario.u0)[..., None], scenario.noise[..., None], law)
    return found[:, : plant.n, 0], np.array(inputs)


def run(pilot: Pilot, scenario: Scenario) -> Trace:
    statuses: list[str] = []

    def decide(k: int, reading: Array) -> Array:
        u = pilot.step(reading, scenario.set_points[k : k + 1])
        statuses.append(pilot.state.status)
        return u

    return Trace(*_trace(scenario, decide), statuses)


def hold(scenario: Scenario) -> Trace:
    """With the input held still."""
    return Trace(*_trace(scenario, lambda k, reading: scenario.u0), [])


def running_cost(problem: Problem, scenario: Scenario, trace: Trace) -> float:
    """The mean over the steps of cost.Q, cost.R and cost.move."""
    assert problem.statement is not None
    keys, n, m = problem.statement.cost, problem.n, problem.m
    parts = (
        (trace.outputs[1:] - scenario.set_points) @ weight_rows(keys, "Q", n).T,
        (trace.inputs - reference(keys, "u_ref", problem.horizon, m)[0]) @ weight_rows(keys, "R", m).T,
        np.diff(trace.inputs, axis=0, prepend=scenario.u0[None]) @ weight_rows(keys, "move", m).T,
    )
    cost = float(sum(np.abs(part).sum() for part in parts)) / len(trace.inputs)
    return cost if np.isfinite(cost) else np.inf


def phase_length(problem: Problem) -> int:
    return int(np.clip(_PHASE_HORIZONS * problem.horizon, LEAST_PHASE, _MOST_PHASE))


class Equilibria:
    """The states and inputs, as one vector, at which the model rests under the log's mean disturbance."""

    def __init__(self, replay: Replay) -> None:
        problem, n = replay.problem, replay.problem.n
        assert problem.trajectories is not None
        mean, spread, _ = problem.trajectories.moments
        (A, B), known = replay.plant.at_rest_gains(), n + problem.m
        self.spread, self.offset = (spread[:known], replay.residuals().mean(axis=0) + B[:, problem.m :] @ mean[known:])
        balance = np.hstack([A - np.eye(n), B[:, : problem.m]])
        in_spreads = balance * self.spread / spread[:n, None]
        drift = (balance @ mean[:known] + self.offset) / spread[:n]
        self.centre = mean[:known] - self.spread * np.linalg.lstsq(in_spreads, drift, rcond=1e-6)[0]
        self._directions = null_space(in_spreads, rcond=1e-6)

    def step(self, generator: np.random.Generator) -> Array:
        """A change from one to another, in which the column that moves most moves one standard deviation."""
        direction = self._directions @ generator.standard_normal(self._directions.shape[1])
        return np.asarray(self.spread * direction / np.abs(direction).max())

    def load(self, m: int, generator: np.random.Generator) -> Array:
        return np.asarray(_LOAD_SHARE * self.spread[-m:] * np.eye(m)[generator.integers(m)] * generator.choice([-1, 1]))


def drawn_plants(
    replay: Replay, mode: int, count: int, steps: int, generator: np.random.Generator
) -> Iterator[tuple[Dynamics, Array]]:
    """Plants that the log leaves possible, each with stretches of the logged residuals as its w."""
    problem, model, rest = replay.problem, replay.problem.model, Equilibria(replay)
    residuals = replay.residuals(mode) - replay.residuals(mode).mean(axis=0)
    at_centre = np.tile(rest.centre, model.depth + 1)
    for change in draw_changes(problem, count, generator):
        firsts = generator.integers(len(residuals), size=(-(-steps // problem.horizon), 1))
        rows = (firsts + np.arange(problem.horizon)).ravel()[:steps] % len(residuals)
        yield model.changed(change), residuals[rows] + rest.offset - change @ at_centre
