"""From a problem to a loop's design."""

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..core.actuators import InputRules
from ..bound_table import BOUNDS
from ..bounds.certificate import square_note, tolerances
from ..bounds.drawn_plants import windows
from ..errors import InputError
from ..problem.definition import Problem
from ..core.task import LIMIT, Limit, Rows
from ..solvers.factory import make_solver
from ..solvers.protocol import Instance
from ..support.arrays import Array, Mask
from ..support.work import Work, finish
from . import settings
from .design import LoopDesign, PlanLP, Scenarios, Tightening
from .gains import design_gains
from .plan_bound import error_sizes
from .program import Layout, nearest_lp, plan_instance
from .replay import Replay
from .sampled_tightening import rates_of
from .tuning import tune

log = logging.getLogger("drsls_pyomo")


@dataclass(frozen=True, eq=False)
class Built:
    problem: Problem  # as the loop sees it, in straight units
    design: LoopDesign
    instance: Instance  # the Pyomo model of its plan
    layout: Layout


def _design(
    replay: Replay, rate: float, charge: float, rows: Rows, gains: Array, tightening: Tightening, lp: PlanLP
) -> LoopDesign:
    """As the tuning tries it: with nothing but the cost and the actuators' range and rate."""
    problem = replay.problem
    assert problem.trajectories is not None
    assert problem.statement is not None
    return LoopDesign(
        states=problem.states,
        inputs=problem.inputs,
        disturbances=problem.trajectories.disturbances,
        horizon=problem.horizon,
        plant=replay.plant,
        actuators=problem.actuator_limits,
        input_rules=InputRules.none(problem.m),
        sensors=np.repeat([[-np.inf], [np.inf]], problem.n, axis=1),
        gains=gains,
        adapt=rate,
        move_charge=charge,
        rows=rows,
        limits=(),
        tolerances=np.zeros(0),
        tightening=tightening,
        baseline=replay.baseline(rate),
        lp=lp,
        nearest=None,
        time_limit=problem.statement.time_limit,
    )


def _scatter(replay: Replay, rows: Rows, gains: Array, rate: float) -> Array:
    """Of each row about its planned value, indexed [row, window]."""
    innovations = replay.innovations(windows(replay.problem), rate, replay.modes[-1])
    return np.asarray(rows.slopes @ replay.problem.model.response(gains) @ innovations)


def _steerable(replay: Replay, rows: Rows, Phi: Array, factors: Array) -> Mask:
    """The rows on which some input's effect is larger than that effect's error.

    Within a dead time that the model does not state, fitted effects are noise, and must not be pulled on hard.
    """
    problem, plant, T = replay.problem, replay.plant, replay.problem.horizon
    impulses = np.diag(np.tile(problem.samples.spreads()[1], T))
    effects = np.abs(rows.slopes @ problem.model.steering(T) @ impulses)
    inputs = np.pad(impulses.reshape(T, problem.m, -1), ((0, 0), (0, plant.m - problem.m), (0, 0)))
    run = plant.roll(np.zeros(1), np.zeros((T, problem.n, len(impulses))), lambda k, _: inputs[k])
    read = plant.recent(np.pad(run, ((plant.depth, 0), (0, 0), (0, 0))))
    errors = [
        error_sizes(row[None] @ Phi, factors, read[:, :, strongest])[0]
        for row, strongest in zip(rows.slopes, effects.argmax(axis=1), strict=True)
    ]
    return np.asarray(effects.max(axis=1) > errors)


def _settings(replay: Replay, rows: Rows, gains_at: Callable[[float], Array]) -> Work[tuple[float, float]]:
    """The rate of adaptation and the charge on moves: the user's, or else the best in simulation."""
    problem = replay.problem
    assert problem.statement is not None
    rates = settings.RATES if problem.statement.adapt == "auto" else (float(problem.statement.adapt),)
    charges = (0.0,) if problem.statement.cost.move is not None else settings.CHARGES
    middle = rates[len(rates) // 2]
    if not (rows.keys == "Q").any():
        if not rows.slopes[rows.roles == LIMIT, : problem.signals.first_input].any():
            log.warning(
                "warning: with no cost.Q the loop has no set point, and nothing need keep the plant from drifting away"
            )
        return middle, charges[-1]
    if len(rates) == len(charges) == 1 or problem.signals.size > settings.HUGE_PLAN:
        return middle, charges[len(charges) // 2]
    # The trials run without the limits, whose effect depends on where the set points lie.
    gains, costs = gains_at(middle), rows.take(rows.in_cost)
    yield
    nothing, no_factors = np.zeros(len(costs)), np.zeros((0, *replay.plant.taps.shape))
    calm = Scenarios(np.zeros((gains.shape[1], 1)), nothing[:, None], nothing, 0.0)
    untightened = Tightening("saa", (calm,), np.zeros(1), nothing, 0 * costs.slopes, no_factors, 0.0, None, (), ())
    instance, layout = plan_instance(
        problem, costs, (), _scatter(replay, costs, gains, middle), 0 * costs.slopes, costs.in_cost
    )
    sketch = partial(_design, replay, rows=costs, gains=gains, tightening=untightened, lp=layout.compiled(instance)[0])
    return (yield from tune(replay, sketch, rates, charges))


def _checked(problem: Problem, solver: str) -> Problem:
    """The problem as a loop sees it: with a known input before every plan."""
    if not isinstance(problem, Problem) or problem.statement is None:
        raise InputError("a loop needs a problem from load_problem(...) or make_problem(...)")
    if solver not in ("auto", "structured"):
        make_solver(solver)
    if problem.unexcited:
        raise InputError(f"there is no loop from this log: {problem.unexcited[0]}")
    if (delay := max(problem.model.delay)) >= problem.horizon or problem.horizon < 2:
        raise InputError(
            f"horizon = {problem.horizon} is too short for a loop with a delay of {delay}: it needs at least "
            f"{max(delay + 1, 2)} steps, and should span the plant's response"
        )
    if problem.statement.to_learn and not BOUNDS[problem.bound].takes_lags:
        raise InputError(
            f'loop.learn needs ambiguity.bound = "sampled": the {BOUNDS[problem.bound].title} speaks of one model'
        )
    problem = dataclasses.replace(problem, u0=problem.resting_input).under(problem.bound, in_loop=True)
    return problem.restated(problem.bound)


def _task(problem: Problem) -> tuple[Rows, tuple[Limit, ...]]:
    """The first input is known exactly, and goes through the gate: it needs no CVaR limit for the actuators."""
    task = problem.task_under(problem.bound)
    is_actuator = (task.rows.roles == LIMIT) & (task.rows.tables == "")
    return task.rows.take(~(is_actuator & (task.rows.stages == 0))), task.limits


def designing(problem: Problem, solver: str) -> Work[Built]:
    problem = _checked(problem, solver)
    replay, (rows, limits) = Replay(problem), _task(problem)
    gains_at = cache(partial(design_gains, replay, solver=solver))
    rate, charge = yield from _settings(replay, rows, gains_at)
    gains = gains_at(rate)
    yield
    Phi, rates = problem.model.response(gains), rates_of(rate)
    with np.errstate(all="ignore"):  # an overflow ends as an infinite bound
        tightening = BOUNDS[problem.bound].module("tightening").tighten(replay, rows, Phi, rates)
    doubts = tuple(f"the model is right in spite of a failed check: {doubt}" for doubt in problem.doubts)
    tightening = dataclasses.replace(tightening, assumptions=tightening.assumptions + square_note(problem) + doubts)
    if not np.isfinite(tightening.sensitivities).all() or tightening.distance_weights.max() > settings.LARGEST:
        raise InputError(
            'the error bounds are so wide that no plan has a finite bound; try ambiguity.bound = "sampled"'
        )
    yield
    steerable = _steerable(replay, rows, Phi, tightening.error_factors)
    scatter = _scatter(replay, rows, gains, rate)
    instance, layout = plan_instance(problem, rows, limits, scatter, tightening.distance_weights, steerable)
    plain = _design(replay, rate, charge, rows, gains, tightening, layout.compiled(instance)[0])
    stated = problem.stated
    design = dataclasses.replace(
        plain,
        rows=_task(stated)[0],
        actuators=stated.actuator_limits,
        curves=stated.curves,
        log_step=stated.trajectories.step if stated.trajectories else None,
        input_rules=problem.input_rules or plain.input_rules,
        sensors=plain.sensors if problem.sensors is None else stated.curves.straight(problem.sensors),
        limits=limits,
        tolerances=np.array(tolerances(problem)),
        nearest=nearest_lp(problem, rows),
    )
    return Built(problem, design, instance, layout)


def build(problem: Problem, solver: str) -> Built:
    return finish(designing(problem, solver))
