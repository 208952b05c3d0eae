"""Run a loop in simulation, through changes of its set point and of an unmeasured load."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ..bounds.drawn_plants import Evidence
from ..dynamics import Dynamics
from ..problem.definition import Problem
from ..support.arrays import Array
from .pilot import Pilot
from .surprises import Replay

_PHASE_HORIZONS, _LEAST_PHASE, _MOST_PHASE = 3, 20, 100  # steps between one change and the next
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


def run(pilot: Pilot, scenario: Scenario) -> Trace:
    plant, statuses, inputs = scenario.plant, [], []

    def law(k: int, so_far: Array) -> Array:
        inputs.append(pilot.step(so_far[k, : plant.n, 0], scenario.set_points[k : k + 1]))
        statuses.append(pilot.state.status)
        return np.asarray((inputs[-1] + scenario.loads[k])[:, None])

    with np.errstate(all="ignore"):
        found = plant.roll(plant.at_rest(scenario.x0, scenario.u0)[..., None], scenario.noise[..., None], law)
    return Trace(found[:, : plant.n, 0], np.array(inputs), statuses)


def phase_length(problem: Problem) -> int:
    return int(np.clip(_PHASE_HORIZONS * problem.horizon, _LEAST_PHASE, _MOST_PHASE))


class Equilibria:
    """The states and inputs, as one vector, at which the model rests under the log's mean disturbance."""

    def __init__(self, replay: Replay) -> None:
        problem, n = replay.problem, replay.problem.n
        assert problem.trajectories is not None
        mean, spread, _ = problem.trajectories.moments
        (A, B), known = replay.plant.at_rest_gains(), n + problem.m
        self.spread, self.offset = (
            spread[:known],
            replay.residuals().mean(axis=0) + B[:, problem.m :] @ mean[known:],
        )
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
        return np.asarray(
            _LOAD_SHARE * self.spread[-m:] * np.eye(m)[generator.integers(m)] * generator.choice([-1, 1])
        )


def drawn_plants(
    replay: Replay, mode: int, count: int, steps: int, generator: np.random.Generator
) -> Iterator[tuple[Dynamics, Array]]:
    """Plants that the log leaves possible, each with stretches of the logged residuals as its w."""
    problem, model, rest = replay.problem, replay.problem.model, Equilibria(replay)
    residuals = replay.residuals(mode) - replay.residuals(mode).mean(axis=0)
    at_centre = np.tile(rest.centre, model.depth + 1)
    for change in Evidence.of(problem, problem.samples.take(slice(1))).draw(count, generator):
        A, B = np.split((model.taps + change)[:, model.places], [model.A.shape[1]], axis=1)
        firsts = generator.integers(len(residuals), size=(-(-steps // problem.horizon), 1))
        rows = (firsts + np.arange(problem.horizon)).ravel()[:steps] % len(residuals)
        yield Dynamics(A, B, delay=model.delay), residuals[rows] + rest.offset - change @ at_centre
