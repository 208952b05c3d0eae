"""Check the user's settings against the data, and freeze them into a Problem."""

import copy
import logging
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..bound_table import BOUNDS, check_bound, robust_bounds
from ..errors import InputError
from ..logs.trajectories import Samples, Trajectories
from ..support.arrays import Array, as_array, as_count, frozen
from ..support.work import Work, finish
from .actuator_keys import read_actuators
from ..core.curved_rows import mixed_columns
from .definition import DEFAULT_CONFIDENCE, Problem, Statement
from .feedback import Feedback
from .model_keys import identify, make_plant
from .radius import concentration_radius
from .readings import sensor_ranges, trusted
from .schema import ConstraintKeys, CostKeys, FeedbackKeys, KappaKeys, LoopKeys, ModelKeys, parse
from .sizes import check_horizon, check_magnitudes, check_windows
from .task import state_task
from ..core.terms import Cost, Signals

log = logging.getLogger("drsls_pyomo")

Table = Mapping[str, Any]
_FAR_OUTSIDE = 0.25  # of the logged range


def make_problem(
    data: Trajectories,
    *,
    horizon: int,
    x0: ArrayLike,
    model: Table,
    cost: Table,
    kappa: float | str | Mapping[str, float] | None = None,
    constraints: Sequence[Table] = (),
    bound: str = "paper",
    stride: int | None = None,
    scale: str | Mapping[str, float] | None = None,
    max_samples: int | None = None,
    seed: int = 0,
    plant: Table | None = None,
    u0: ArrayLike | None = None,
    actuators: Table | None = None,
    feedback: Table | None = None,
    loop: Table | None = None,
    sensors: Table | None = None,
    outliers: str | None = None,
) -> Problem:
    """Build a problem with no file. docs/problem-file.md describes every key.

    Args:
        data: From `read_logs` or `Trajectories.from_arrays`.
        horizon, x0, u0: The number of steps, the start, and the input before it.
        model, cost, constraints, plant, actuators, feedback, loop, sensors: The tables of those names, as dictionaries.
        kappa, bound: The keys of [ambiguity]. Only the sampled bound needs no kappa.
        stride, scale, max_samples, seed, outliers: The keys of [data] that pick, cut and scale the samples.

    Returns:
        The checked, frozen problem. Its notes and warnings are also logged.

    Example:
        >>> drsls.make_problem(
        ...     problem.trajectories, horizon=5, x0=[0, 0], model={"fit": True}, cost={"Q": [[1, 0]]}, bound="sampled"
        ... ).horizon
        5
    """
    problem = finish(assembling(**locals()))
    for note in problem.notes:
        log.warning("note: %s", note)
    for warning in problem.warnings:
        log.warning("warning: %s", warning)
    return problem


def assembling(data: Trajectories, **arguments: Any) -> Work[Problem]:
    """The work of `make_problem`, from every one of its arguments."""
    given = SimpleNamespace(**arguments)
    if not isinstance(data, Trajectories):
        raise InputError("data must come from read_logs(...) or Trajectories.from_arrays(...)")
    n, m, horizon = len(data.states), len(data.inputs), as_count(given.horizon, "horizon")
    bound, kappa = given.bound, given.kappa
    kind = BOUNDS[check_bound(bound, "ambiguity.bound", robust_bounds())].kind
    if kappa is None and kind == "proof":
        raise InputError('ambiguity.kappa is missing; only ambiguity.bound = "sampled" needs none')
    structure = _feedback(given.feedback, data)
    check_horizon(n, m, horizon, structure.cheapest() if kind == "statistical" else structure)
    start, before = as_array(given.x0, "x0", (n,)), None if given.u0 is None else as_array(given.u0, "u0", (m,))
    statement = _statement(start, given)

    keys = parse(ModelKeys, given.model, "model")
    if keys.confidence is not None and not keys.fit and kind == "proof":
        raise InputError("model.confidence has no effect without model.fit = true or the sampled bound")
    confidence = keys.confidence or DEFAULT_CONFIDENCE
    ranges = sensor_ranges(given.sensors, data)
    data = trusted(data, ranges, ("drop" if keys.fit else "keep") if given.outliers is None else given.outliers)
    signals = Signals(n, m, horizon)
    mixed = (
        mixed_columns(state_task(statement.cost, statement.constraints, data, signals, start).rows, signals)
        if keys.fit
        else {}
    )
    found = yield from identify(keys, data, horizon, confidence, mixed)
    if statement.to_learn and not keys.fit:
        raise InputError("loop.learn needs model.fit = true")
    if keys.system is not None and found.model.lags > 1 and not BOUNDS[bound].takes_lags:
        raise InputError(
            f"model.system's C is not square: it hides states, which takes {found.model.lags} lags of its "
            f'outputs. The {BOUNDS[bound].title} takes one; set bound = "sampled"'
        )
    data, warnings = found.data, list(found.warnings)
    stride = horizon if given.stride is None else as_count(given.stride, "data.stride")
    samples, held_out, notes = _samples(
        data, horizon, stride, found.model.depth, given.max_samples, as_count(given.seed, "data.seed", 0)
    )
    if kind == "statistical" and not (statement.strided or statement.capped):
        notes = data.window_starts(horizon, 1, found.model.depth)[1]  # that bound reads overlapping windows
    if kind == "proof" and stride < horizon and (data.lengths > horizon + stride).any():
        warnings.append(
            f"windows overlap (data.stride {stride} is below horizon {horizon}), so the samples are not "
            "independent and say less than their number suggests; allow a larger kappa"
        )
    actuator_limits, input_rules = read_actuators(given.actuators, data)
    problem = Problem(
        x0=start,
        states=data.states,
        inputs=data.inputs,
        samples=samples,
        model=found.model,
        cost=Cost(*(np.zeros(0),) * 4),  # `restated` builds it, once the input before the start is known
        constraints=(),
        kappa=_radius(kappa, len(samples), n * horizon),
        bound=bound,
        scale=_scale(("std" if keys.fit else "none") if given.scale is None else given.scale, data),
        plant=None if given.plant is None else make_plant(given.plant, data),
        held_out=held_out,
        trajectories=data,
        fit=found.estimate.fit if found.estimate else None,
        notes=(*data.notes, *notes),
        warnings=(*warnings, *_distant_start(start, data)),
        u0=before,
        actuators=actuator_limits,
        input_rules=input_rules,
        feedback=structure,
        confidence=confidence,
        estimate=found.estimate,
        doubts=found.doubts,
        statement=statement,
        sensors=ranges,
        unexcited=found.unexcited,
        curve_fit=found.curve_fit,
    ).restated(bound)
    check_magnitudes(problem)
    return problem


def _statement(x0: Array, given: SimpleNamespace) -> Statement:
    constraints, loop = given.constraints, given.loop
    if isinstance(constraints, str | Mapping) or not hasattr(constraints, "__iter__"):
        raise InputError("constraints must be a list of tables")
    tables = tuple(parse(ConstraintKeys, table, f"constraints[{i}]") for i, table in enumerate(constraints, start=1))
    loop_keys = parse(LoopKeys, {} if loop is None else loop, "loop")
    adapt = loop_keys.adapt
    if adapt != "auto" and (isinstance(adapt, bool) or not isinstance(adapt, int | float) or not 0 <= adapt <= 1):
        raise InputError(f'loop.adapt must be a number from 0 to 1, or "auto", not {adapt!r:.40}')
    return Statement(
        x0,
        parse(CostKeys, given.cost, "cost"),
        tables,
        has_kappa=given.kappa is not None,
        adapt=adapt,
        strided=given.stride is not None,
        capped=given.max_samples is not None,
        time_limit=loop_keys.time_limit,
        to_learn=copy.deepcopy(vars(given)) if loop_keys.learn else None,
    )


def _radius(kappa: Any, samples: int, dimension: int) -> Any:
    if isinstance(kappa, Mapping):
        keys = parse(KappaKeys, kappa, "ambiguity.kappa")
        return concentration_radius(keys.eta, samples, dimension, c1=keys.c1, c2=keys.c2, a=keys.a)
    if isinstance(kappa, str):
        return kappa
    return 0.0 if kappa is None else float(as_array(kappa, "ambiguity.kappa", ()))


def _samples(
    data: Trajectories, horizon: int, stride: int, depth: int, cap: int | None, seed: int
) -> tuple[Samples, Samples | None, list[str]]:
    starts, notes = data.window_starts(horizon, min(stride, len(data.values)), depth)
    check_windows(len(starts), len(data.states), len(data.inputs), horizon + depth)
    if cap is None or as_count(cap, "data.max_samples") >= len(starts):
        return data.windows(starts, horizon, depth), None, notes
    chosen = np.sort(np.random.default_rng(seed).choice(starts, cap, replace=False))
    # A window that shares a step with a chosen one is no test of the design.
    shared = np.searchsorted(chosen, starts + horizon) > np.searchsorted(chosen, starts - horizon, side="right")
    rest = starts[~shared]
    notes.append(f"data.max_samples draws {cap} of {len(starts)} windows (seed {seed}); {len(rest)} are held out")
    return (data.windows(chosen, horizon, depth), data.windows(rest, horizon, depth) if len(rest) else None, notes)


def _feedback(table: Table | None, data: Trajectories) -> Feedback:
    keys = parse(FeedbackKeys, {} if table is None else table, "feedback")
    n = len(data.states)
    reads = np.ones((len(data.inputs), n), dtype=bool)
    for name, states in keys.reads.items():
        key = f"feedback.reads.{name}"
        if not isinstance(states, list | tuple):
            raise InputError(f"{key} must be a list of states")
        columns = [data.position(str(state), key) for state in states]
        if max(columns, default=0) >= n:
            raise InputError(f"{key} names the input {data.columns[max(columns)]!r}; it takes states only")
        reads[data.input_position(name, "feedback.reads")] = np.isin(np.arange(n), columns)
    return Feedback(keys.time_invariant, keys.memory, None if reads.all() else reads)


def _scale(setting: Any, data: Trajectories) -> Array:
    count = len(data.states) + len(data.inputs)
    scale = np.ones(count)
    if isinstance(setting, Mapping):
        for name, value in setting.items():
            if as_array(value, f"data.scale.{name}", ()) <= 0:
                raise InputError(f"data.scale.{name} must be positive")
            scale[data.position(str(name), "data.scale")] = value
    elif not isinstance(setting, str) or setting not in ("none", "std"):
        raise InputError(f'data.scale must be "none", "std" or a table by column, not {setting!r}')
    elif setting == "std":
        scale = data.moments[1][:count]
    return frozen(scale)


def _distant_start(x0: Array, data: Trajectories) -> list[str]:
    found = []
    for column, (name, value) in enumerate(zip(data.states, x0, strict=True)):
        low, high = data.values[:, column].min(), data.values[:, column].max()
        if max(low - value, value - high) > _FAR_OUTSIDE * (high - low):
            found.append(
                f"x0 has {name!r} = {value:g}, far outside the logged {low:g} to {high:g}; the certificate "
                "assumes that the linear model and the disturbances hold out there too"
            )
    return found
