"""Run a loop in simulation through changes of its set point and a load, and measure its limits."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..control.design.trials import (
    Equilibria,
    Trace,
    Trial,
    drawn_plants,
    hold,
    phase_length,
    run,
    running_cost,
    values_along,
)
from ..control.handle import Handle
from ..control.runtime.stability import Stability
from ..control.runtime.supervisor import STATUSES
from ..core.actuators import Actuators
from ..core.curves import CurvedDynamics
from ..core.dynamics import Dynamics
from ..core.face import Loop
from ..core.task import SIGNS, Rows
from ..errors import InputError
from ..sls.bounds.policy import check_columns
from ..sls.bounds.tails import cvar
from ..spec.lowered import Lowered
from ..support.arrays import Array
from ..support.files import plain
from .pi import PI
from .simulation import NoiseKind, draw_noise, has_run_away
from .validation import at_most, interval

FORMAT_VERSION = 1
DEFAULT_RUNS = 20
MAX_RUNS = 2000
LEARNING_RUNS, _PRACTICE_ROUNDS = 3, 3  # each new model takes seconds; and most are found within so many rounds
PHASES = ("its set point", "a step away", "a step the other way", "back", "a load")
_ROUND_OFF = 1e-9
_WORSE = 1.2  # times the error of PI, which is more than two simulations differ by
Controller = Callable[[Array, Array], tuple[Array, str]]


@dataclass(frozen=True)
class LimitCheck:
    """One [[constraints]] table, in the phase in which its CVaR is highest."""

    name: str
    met: bool | None  # None where the interval leaves it open
    value: float  # the CVaR of the excess at a step
    low: float
    high: float
    phase: str
    violation_rate: float  # the share of that phase's steps that are past the limit


@dataclass(frozen=True)
class Learning:
    """Of a loop with `loop.learn`, which first goes through the changes of its set point several times."""

    first_cost: float  # of a step, in the first of those rounds
    last_cost: float
    model_changes: float  # in a run, on average


@dataclass(frozen=True, eq=False)
class Tracking:
    """How one controller did. The first three are means over the steps."""

    error: dict[str, float]  # by output with a set point
    travel: dict[str, float]  # by input
    past_limits: float  # the share of steps
    error_at_twice_the_gain: dict[str, float]  # in the first run, with the inputs acting twice as strongly
    outputs: Array = field(repr=False)  # of the first run
    inputs: Array = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(self) if entry.repr}


@dataclass(frozen=True, eq=False, repr=False)
class LoopValidation:
    """What `validate_loop` found: each of the `constraints`, the `loop` beside `pi`, and any `warnings`."""

    source: str  # "plant" or "drawn"
    description: str
    confidence: float
    cost: float  # the mean of a step
    hold_cost: float  # the same with the input held still
    constraints: tuple[LimitCheck, ...]
    statuses: dict[str, float]  # the share of steps with each
    warnings: tuple[str, ...]
    set_points: Array = field(repr=False)  # [step, state]
    outputs: Array = field(repr=False)  # [run, step, state]
    inputs: Array = field(repr=False)
    levels: Array = field(repr=False)  # the lower and the upper limit of each state and input, or NaN
    learning: Learning | None = None
    loop: Tracking | None = None
    pi: Tracking | None = None  # of PI controllers tuned from the same model, where those apply
    stability: Stability | None = None

    def __repr__(self) -> str:
        return (
            f"<LoopValidation: {len(self.inputs)} run(s), cost {self.cost:.4g} a step, {len(self.warnings)} warning(s)>"
        )

    def to_dict(self) -> dict[str, Any]:
        shown = {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(self) if entry.repr}
        shown |= {
            "learning": self.learning and vars(self.learning),
            "stability": self.stability and vars(self.stability),
        }
        shown |= {"loop": self.loop and self.loop.to_dict(), "pi": self.pi and self.pi.to_dict()}
        shown |= {"runs": len(self.inputs), "constraints": [vars(limit) for limit in self.constraints]}
        return dict(plain({"format_version": FORMAT_VERSION, "kind": "loop", **shown}))


def _plants(
    problem: Lowered, runs: int, steps: int, noise: NoiseKind | None, generator: np.random.Generator
) -> tuple[str, str, list[tuple[Dynamics, Array]]]:
    """The source, its description, and each run's plant and disturbances."""
    plant = problem.plant
    if plant is not None:
        drawn = draw_noise(runs, steps, problem.n, plant.noise_std, kind=noise or plant.noise, seed=generator)
        return "plant", "the plant", [(plant, plant.offset + w) for w in drawn]
    text = "plants that the log leaves possible, with its residuals; this does not test the model's form"
    plants = drawn_plants(problem, runs, steps, generator)
    return "drawn", text, [(CurvedDynamics.around(one, problem.stated.curves), w) for one, w in plants]


def _part(trials: list[Trial], traces: list[Trace], start: int, end: int) -> tuple[list[Trial], list[Trace]]:
    steps = slice(start, end)
    return [
        Trial(
            one.plant,
            trace.outputs[start],
            trace.inputs[start - 1] if start else one.u0,
            one.noise[steps],
            one.set_points[steps],
            one.loads[steps],
        )
        for one, trace in zip(trials, traces, strict=True)
    ], [Trace(trace.outputs[start : end + 1], trace.inputs[steps], trace.statuses[steps]) for trace in traces]


def _next_step_rows(handle: Handle) -> Rows:
    """Of the stated limits, as they now stand: the rows that read no further than u_0 and x_1."""
    rows = dataclasses.replace(handle.design.rows, offsets=handle.schedule.offsets)
    return rows.take((rows.tables != "") & (rows.stages <= 0))


def check_limit(
    name: str, beta: float, tolerance: float, excess: Array, confidence: float, phases: tuple[str, ...]
) -> LimitCheck:
    """The steps that it takes to get inside from a start beyond the limit do not count, if it ever does."""
    inside = np.cumsum(excess <= tolerance, axis=1) > 0
    counted = inside | ~inside[:, -1:]
    checks = []
    for phase, steps in zip(phases, np.split(np.arange(excess.shape[1]), len(phases)), strict=True):
        if len(values := excess[:, steps][counted[:, steps]]):
            low, high = interval(values, beta, confidence)
            met = at_most(low, high, tolerance)
            rate = float((values > tolerance).mean())
            checks.append(LimitCheck(name, met, cvar(values, beta), low, high, phase, rate))
    return max(checks, key=lambda check: (check.met is False, check.met is None, check.value))


def stated_levels(rows: Rows, limits: Actuators, n: int) -> Array:
    """The lower and the upper limit of each output and input at the next step, or NaN."""
    rows = rows.take((rows.stages == 0) & (rows.columns < n + len(limits.lower)))
    levels = np.hstack([[[-np.inf] * n, [np.inf] * n], [limits.lower, limits.upper]])
    for ends, side, tighter in zip(levels, ("lower", "upper"), (np.maximum, np.minimum), strict=True):
        own = rows.take(rows.keys == side)
        tighter.at(ends, own.columns, -SIGNS[side] * own.offsets)
    return np.where(np.isfinite(levels), levels, np.nan)


def _tracking(
    problem: Lowered, handle: Handle, trials: list[Trial], traces: list[Trace], fresh: Callable[[], Controller]
) -> Tracking:
    tracked = handle.design.tracked
    limited = _next_step_rows(handle)
    names = np.array(problem.states)
    step = fresh()
    u0 = trials[0].u0
    stronger = run(lambda reading, aim: (u0 + 2 * (step(reading, aim)[0] - u0), ""), trials[0])

    def errors(pairs: Iterable[tuple[Trial, Trace]]) -> dict[str, float]:
        misses = np.mean([np.abs(trace.outputs[1:] - trial.set_points).mean(axis=0) for trial, trace in pairs], axis=0)
        return dict(zip(names[tracked].tolist(), np.nan_to_num(misses[tracked], nan=np.inf).tolist(), strict=True))

    pairs = list(zip(trials, traces, strict=True))
    travel = np.mean([np.abs(np.diff(trace.inputs, axis=0)).mean(axis=0) for trace in traces], axis=0)
    past = np.mean([(values_along(problem, limited, *pair) > _ROUND_OFF).any(axis=1) for pair in pairs])
    by_input = dict(zip(problem.inputs, travel.tolist(), strict=True))
    return Tracking(
        errors(pairs), by_input, float(past), errors([(trials[0], stronger)]), traces[0].outputs, traces[0].inputs
    )


def _beside_pi(
    problem: Lowered, handle: Handle, trials: list[Trial], traces: list[Trace]
) -> tuple[Tracking, Tracking | None]:
    x0 = trials[0].x0
    u0 = trials[0].u0
    ours = _tracking(problem, handle, trials, traces, lambda: handle.twin(x0, u0, learns=False).trial_step)
    if (pi := PI.tuned(problem, handle.design.tracked, u0)) is None:
        return ours, None
    theirs = [run(dataclasses.replace(pi).step, trial) for trial in trials]
    return ours, _tracking(problem, handle, trials, theirs, lambda: dataclasses.replace(pi).step)


def warnings_of(found: LoopValidation, can_hold: bool) -> Iterator[str]:
    for limit in found.constraints:
        if limit.met is False:
            why = "; no back-off covers a load that the log did not show" if limit.phase == PHASES[-1] else ""
            size = f": CVaR {limit.value:+.4g}{why}" if np.isfinite(found.cost) else ""
            yield f"the limit {limit.name!r} is broken in the phase {limit.phase!r}{size}"
    if not found.cost < found.hold_cost and np.isfinite(found.hold_cost) and can_hold:
        yield "the loop does no better than holding the input still"
    if found.loop and found.pi and not found.pi.past_limits > found.loop.past_limits:
        is_worse = all(found.loop.error[name] > _WORSE * error for name, error in found.pi.error.items())
        yield from ["PI controllers tuned from the same model track better than the loop does"] * is_worse
    if found.statuses["fallback"]:
        yield f"{100 * found.statuses['fallback']:.3g} % of the steps had no new plan"


def validate_control(
    problem: Lowered, loop: Loop, runs: int, noise: NoiseKind | None, generator: np.random.Generator, confidence: float
) -> LoopValidation:
    check_columns(problem, loop.states, loop.inputs, "the loop")
    straight = problem.straight()
    handle = Handle(loop)
    x0 = problem.x0
    u0 = problem.resting_input
    phase = phase_length(problem)
    rest = Equilibria(straight)
    first = handle.twin(x0, u0)
    curves = problem.curves
    if first.design.horizon != problem.horizon:
        raise InputError(f"the loop has a horizon of {first.design.horizon}, and the problem one of {problem.horizon}")
    own = first.schedule.set_points[-1]
    step = rest.step(generator)[: problem.n]
    away = curves.user(curves.straight(own) + np.array([step, -step]))
    rounds = _PRACTICE_ROUNDS if handle.loop.learns else 0
    one_round = np.repeat([own, *away, own], phase, axis=0)
    set_points = np.vstack([np.tile(one_round, (rounds + 1, 1)), np.tile(own, (phase, 1))])  # the last is under a load
    loads = np.outer(np.arange(len(set_points)) >= len(set_points) - phase, rest.load(problem.m, generator))
    source, text, plants = _plants(straight, runs, len(loads), noise, generator)
    prices = (
        problem.task.rows.prices[own] for own in problem.task.rows.priced(problem.states + problem.inputs).values()
    )
    if has_tariff := any(map(np.ptp, prices)):
        text += ". The stated prices do not advance here, so the cost says little"
    trials = [Trial(plant, x0, u0, w, set_points, loads) for plant, w in plants]
    traces = []
    changes = []
    for trial in trials:
        traces.append(run((twin := handle.twin(x0, u0)).trial_step, trial))
        changes.append(twin.loop.model_changes)
    learning = None

    def mean_cost(trials: list[Trial], traces: list[Trace]) -> float:
        if any(has_run_away(problem, trace.outputs) for trace in traces):
            return np.inf
        return float(np.mean([running_cost(problem, *pair) for pair in zip(trials, traces, strict=True)]))

    if handle.loop.learns:  # the practice only counts here
        last = rounds * len(one_round)
        before, after = (mean_cost(*_part(trials, traces, start, start + len(one_round))) for start in (0, last))
        learning = Learning(before, after, float(np.mean(changes)))
        (trials, traces) = _part(trials, traces, last, len(loads))
        set_points = set_points[last:]
    outputs = np.array([trace.outputs for trace in traces])
    inputs = np.array([trace.inputs for trace in traces])
    statuses = np.array([trace.statuses for trace in traces])
    checks = []
    notes = []
    near = _next_step_rows(first)
    design = first.design
    tables = {
        limit.table: (limit.beta, tolerance) for limit, tolerance in zip(design.limits, design.tolerances, strict=True)
    }
    for table in filter(None, tables):
        if not len(own := near.take(near.tables == table)):
            notes.append(f"the limit {table!r} reads only later steps of a plan, so it was not measured")
            continue
        excess = np.array([values_along(problem, own, *pair).max(axis=1) for pair in zip(trials, traces, strict=True)])
        with np.errstate(all="ignore"):
            checks.append(check_limit(table, *tables[table], np.nan_to_num(excess, nan=np.inf), confidence, PHASES))
    runaway = [has_run_away(problem, trace.outputs) for trace in traces]
    if any(runaway):
        notes.append(
            f"{sum(runaway)} of the {runs} runs ran away: their plants are unstable, and the loop does not hold them"
        )
    held = [hold(trial) for trial in trials]
    past = [(values_along(problem, near, *pair) > _ROUND_OFF).any(axis=1) for pair in zip(trials, held, strict=True)]
    found = LoopValidation(
        source,
        f"{runs} simulated runs of {len(loads)} steps, on {text}",
        confidence,
        mean_cost(trials, traces),
        mean_cost(trials, held),
        tuple(checks),
        {status: float((statuses == status).mean()) for status in STATUSES},
        (),
        set_points,
        outputs,
        inputs,
        stated_levels(near, first.schedule.actuators, problem.n),
        learning,
        *_beside_pi(problem, first, trials, traces),
        loop.stability,
    )
    allowed = max((beta for beta, _ in tables.values()), default=1)
    can_hold = bool(np.mean(past) <= allowed) and not has_tariff
    return dataclasses.replace(found, warnings=(*notes, *warnings_of(found, can_hold)))
