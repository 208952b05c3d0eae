"""Put a loop's design together, once its estimator and its charge on moves are chosen."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...core.curves import Curves
from ...core.estimator import Estimator
from ...core.task import Task
from ...sls.bounds.certificate import tolerances
from ...solvers.protocol import Instance
from ...spec.lowered import Lowered
from ...support.arrays import Array
from ..runtime.blocks import Blocks
from ..runtime.design import LoopDesign
from ..runtime.settings import Settings
from .backoffs import no_backoffs, response_to_innovations, size_backoffs, window_starts
from .blocking import choose_blocks
from .gains import design_gains
from .plan_instance import compiled, nearest_lp, plan_instance
from .reach import Reach
from .replay import Replay
from .sampled_backoffs import MOST_WINDOWS
from .shapes import step_program

# In the gains of a plant with sensor noise, where the actuators would clip quick, large moves.
_LEAST_SUPPRESSION = 0.05


@dataclass(frozen=True, eq=False)
class Built:
    design: LoopDesign
    instance: Instance  # the Pyomo model of its plan
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Tuning:
    adapt: float
    charge: float
    gain_margin: float = 1.0
    warnings: tuple[str, ...] = ()
    shares: Array | float = 1.0  # of that charge, by input
    rounds_terms: bool = True  # a trial that stands for riding a limit does not


def loop_task(problem: Lowered) -> Task:
    """The first input is known exactly, and goes through the filter: it needs no CVaR limit for the actuators."""
    task = problem.task_under(problem.bound)
    return dataclasses.replace(
        task,
        rows=task.rows.take(~(task.rows.of_actuators & (task.rows.stages == 0))),
        actuators=problem.actuator_limits,
    )


def _settings(problem: Lowered) -> Settings:
    assert problem.statement is not None
    keys = problem.statement.loop
    return Settings(ignored=tuple(dict.fromkeys(keys.ignore)), time_limit=keys.time_limit)


def equations_of(problem: Lowered, blocks: Blocks) -> Array:
    """A short recursion keeps the LP sparse. Any other plant, or a plan in blocks, is held by its pulse response."""
    if problem.model.separate or len(blocks.starts) < problem.horizon:
        return np.eye(problem.n * problem.horizon)[blocks.outputs]
    return np.asarray(problem.model.lifted(problem.horizon)[0][:, problem.n : problem.signals.first_input])


def designed(
    problem: Lowered,
    task: Task,
    tuning: Tuning,
    estimator: Estimator,
    with_backoffs: bool = True,
    is_scripted: bool = False,
) -> Built:
    """For a straight problem and that task. Without back-offs, it only serves to try the feedback out."""
    stated = problem.stated
    n = problem.n
    m = problem.m
    T = problem.horizon
    assert problem.trajectories is not None and stated.trajectories is not None
    optimism = problem.estimate.optimism if problem.estimate else np.ones(n)
    replay = Replay(problem.trajectories, estimator, T, problem.model.depth, optimism)
    mean, spread, _ = problem.trajectories.moments
    forecast = replay.forecast
    input_spread = spread[n : n + m]
    steering = np.vstack([np.zeros((n, m * T)), forecast.forced, np.eye(m * T)])
    suppression = max(tuning.charge, _LEAST_SUPPRESSION * (not problem.model.is_exact))
    gains = design_gains(forecast, task, problem.feedback, spread, suppression)
    Phi = response_to_innovations(forecast.on_innovations, steering, gains)
    reach = Reach.of(task.rows, steering, input_spread)
    backoffs = no_backoffs(task, reach, len(mean))
    on_scenarios = Phi
    warnings = list[str]()
    if with_backoffs:
        with np.errstate(all="ignore"):  # an overflow ends as an infinite bound
            backoffs, on_scenarios, warnings = size_backoffs(problem, task, replay, Phi, reach, tuning.adapt)
    starts = window_starts(problem, replay)
    scatter = task.rows.slopes @ Phi @ replay.innovations(starts[:: -(-len(starts) // MOST_WINDOWS)], replay.modes[-1])
    scatter *= tuning.rounds_terms
    blocks = choose_blocks(problem, task, forecast.forced, reach, is_scripted)
    charges = np.full(m, tuning.charge * tuning.shares)
    program = step_program(task, blocks, spread, steering, equations_of(problem, blocks), scatter, reach, charges)
    is_near = reach.sources == np.arange(len(task.rows))
    instance = plan_instance(task, program, forecast.forced, mean, spread, backoffs.distance_weights * is_near[:, None])
    rules = task.input_rules
    design = LoopDesign(
        states=problem.states,
        inputs=problem.inputs,
        disturbances=problem.trajectories.disturbances,
        horizon=T,
        estimator=estimator,
        adapt=tuning.adapt,
        gains=gains,
        Phi=on_scenarios,
        rows=loop_task(stated).rows if with_backoffs else task.rows,
        limits=task.limits,
        tolerances=np.array(tolerances(problem)),
        actuators=stated.actuator_limits if with_backoffs else task.actuators,
        input_rules=rules,
        move_charge=tuning.charge,
        program=program,
        lp=compiled(instance, program)[0],
        nearest=nearest_lp(task, input_spread),
        backoffs=backoffs,
        baseline=replay.baseline(backoffs.error_factors.shape[2] // len(mean)),
        sensors=stated.curves.straight(stated.sensors)
        if stated.sensors is not None
        else np.outer([-np.inf, np.inf], spread),
        settings=_settings(problem),
        curves=stated.curves if with_backoffs else Curves(),
        log_step=stated.trajectories.step,
        early=tuple(u for u, delay in enumerate(problem.model.delay) if delay < 0),
        gain_margin=tuning.gain_margin,
    )
    return Built(design, instance, (*tuning.warnings, *warnings))
