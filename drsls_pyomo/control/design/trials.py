"""Run a loop in simulation, through changes of its set point and of an unmeasured load."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from ...core.dynamics import Dynamics
from ...core.schedule import Schedule
from ...core.task import PIECE, Rows
from ...model.predictions import residuals_over
from ...sls.bounds.drawn_plants import draw_changes
from ...spec.lowered import Lowered
from ...support.arrays import Array
from ..runtime.design import LoopDesign
from ..runtime.monitors import EVERY
from ..runtime.step import Runtime

_PHASE_HORIZONS, _LEAST_PHASE, _MOST_PHASE = 3, 20, 100  # steps between a trial's changes: enough to settle
_LOAD_SHARE = 0.3  # spreads of an input, which is about 8 % of its range
_HALVINGS = 8  # of a drawn change that makes a stable plant unstable
_SETTLING = 200  # steps over which growth shows


@dataclass(frozen=True, eq=False)
class Trial:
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


def _trace(trial: Trial, decide: Callable[[int, Array], Array]) -> tuple[Array, Array]:
    """The outputs and the inputs, where `decide` takes the step and its reading."""
    plant = trial.plant
    inputs = []

    def law(k: int, so_far: Array) -> Array:
        inputs.append(decide(k, so_far[k, : plant.n, 0]))
        return np.asarray((inputs[-1] + trial.loads[k])[:, None])

    with np.errstate(all="ignore"):
        found = plant.roll(plant.at_rest(trial.x0, trial.u0)[..., None], trial.noise[..., None], law)
    return found[:, : plant.n, 0], np.array(inputs)


def run(step: Callable[[Array, Array], tuple[Array, str]], trial: Trial) -> Trace:
    """`step` takes a reading and the set point as a row, and gives the input and its status."""
    statuses: list[str] = []

    def decide(k: int, reading: Array) -> Array:
        u, status = step(reading, trial.set_points[k : k + 1])
        statuses.append(status)
        return u

    return Trace(*_trace(trial, decide), statuses)


def try_out(design: LoopDesign, reference: Array, trial: Trial) -> Trace:
    """From rest, and with no monitors: a model's own plants have no faults."""
    design = replace(design, settings=replace(design.settings, ignored=EVERY))
    runtime = Runtime.start(design, trial.x0, trial.u0[None], Schedule.stated(design.task(reference)))
    runtime.reset(trial.x0, trial.u0[None])

    def step(reading: Array, set_points: Array) -> tuple[Array, str]:
        runtime.state.schedule = replace(runtime.state.schedule, set_points=set_points)
        return runtime.step(reading)[0], runtime.state.status

    return run(step, trial)


def hold(trial: Trial) -> Trace:
    """With the input held still."""
    return Trace(*_trace(trial, lambda k, reading: trial.u0), [])


def values_along(problem: Lowered, rows: Rows, trial: Trial, trace: Trace) -> Array:
    """Each row's value on the horizon that starts at each step: [step, row]. Past its end, the trace stands still."""
    signals = problem.signals
    steps = np.arange(len(trace.inputs))[:, None]
    is_state = np.arange(signals.size) < signals.first_input
    logged = np.hstack([trace.outputs, np.vstack([trace.inputs, trace.inputs[-1]])])
    y = logged[np.minimum(steps + signals.steps, len(steps)), signals.channels]
    reference = np.tile(problem.task.reference, (len(steps), 1))
    reference[:, is_state] = trial.set_points[:, signals.channels[is_state]]
    with np.errstate(all="ignore"):
        return np.asarray(y @ rows.slopes.T + rows.constants(np.vstack([trial.u0, trace.inputs[:-1]]), reference))


def running_cost(problem: Lowered, trial: Trial, trace: Trace) -> float:
    """The mean cost of a step. A part that is not stated stage by stage counts by one step's share."""
    rows = problem.task.rows
    cost = 0.0
    by_stage = np.isin(rows.keys, rows.keys[rows.stages == 0]) & (rows.roles != PIECE)
    for chosen, share in ((by_stage & (rows.stages == 0), 1), (~by_stage, 1 / problem.horizon)):
        own = rows.take(chosen & rows.in_cost)
        with np.errstate(all="ignore"):
            cost += share * float(own.cost(values_along(problem, own, trial, trace)).mean())
    return cost if np.isfinite(cost) else np.inf


def phase_length(problem: Lowered) -> int:
    return int(np.clip(_PHASE_HORIZONS * problem.horizon, _LEAST_PHASE, _MOST_PHASE))


class Equilibria:
    """The states and inputs, as one vector, at which the model rests under the log's mean disturbance."""

    def __init__(self, problem: Lowered) -> None:
        n = problem.n
        whole = problem.model.whole
        assert problem.trajectories is not None
        mean, spread, _ = problem.trajectories.moments
        (A, B) = whole.at_rest_gains()
        known = n + problem.m
        self.spread = spread[:known]
        self.offset = np.nanmean(residuals_over(whole, problem.trajectories), axis=0) + B[:, problem.m :] @ mean[known:]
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


def _growth(plant: Dynamics) -> float:
    """Of its response to a pulse, from the first half of a long run to the second."""
    pulse = np.eye(_SETTLING, 1)[:, :, None] * np.eye(plant.n)
    with np.errstate(all="ignore"):
        early, late = np.abs(plant.unforced(pulse)).reshape(2, -1).max(axis=1)
    return float(late / early) if np.isfinite(late) else np.inf


def _as_stable(model: Dynamics, change: Array) -> Array:
    """A log in which the plant did not run away rules out plants that would, however wide the fit's intervals are."""
    allowed = max(_growth(model), 1.0)
    for _ in range(_HALVINGS):
        if _growth(model.changed(change)) <= allowed:
            break
        change = change / 2
    return change


def drawn_plants(
    problem: Lowered, count: int, steps: int, generator: np.random.Generator
) -> Iterator[tuple[Dynamics, Array]]:
    """Plants that the log leaves possible, each with stretches of the logged residuals as its w."""
    assert problem.trajectories is not None
    model = problem.model
    rest = Equilibria(problem)
    residuals = residuals_over(model.whole, problem.trajectories)
    residuals = residuals[np.isfinite(residuals[:, 0])]
    residuals = (residuals - residuals.mean(axis=0)) * (problem.estimate.optimism if problem.estimate else 1)
    at_centre = np.tile(rest.centre, model.depth + 1)
    for drawn in draw_changes(problem, count, generator):
        change = _as_stable(model, drawn) if problem.estimate else drawn
        firsts = generator.integers(len(residuals), size=(-(-steps // problem.horizon), 1))
        rows = (firsts + np.arange(problem.horizon)).ravel()[:steps] % len(residuals)
        yield model.changed(change), residuals[rows] + rest.offset - change @ at_centre
