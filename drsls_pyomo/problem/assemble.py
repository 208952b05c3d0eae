"""Check the user's settings against the data, and freeze them into a Problem."""

import copy
import json
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..bound_table import BOUNDS, check_bound, robust_bounds
from ..core.curved_rows import mixed_columns
from ..core.model import Model
from ..core.terms import Cost, Signals
from ..errors import InputError
from ..logs.trajectories import Samples, Trajectories
from ..support.arrays import Array, as_array, as_count, frozen
from ..support.labels import in_order
from .actuator_keys import read_actuators
from .balances import disturbances_in, exact_model
from .definition import DEFAULT_CONFIDENCE, Problem, Statement
from .feedback import Feedback
from .forecast_errors import with_forecasts
from .model_keys import aligned, check_fits, fitted_model, given_model, make_plant
from .radius import concentration_radius
from .readings import sensor_ranges, trusted
from .schema import ConstraintKeys, CostKeys, FeedbackKeys, KappaKeys, LoopKeys, ModelKeys, parse
from .sizes import check_horizon, check_magnitudes, check_plan, check_windows
from .task_keys import state_task

log = logging.getLogger("drsls_pyomo")

Table = Mapping[str, Any]
_FAR_OUTSIDE = 0.25  # of the logged range


def make_problem(
    data: Any,
    *,
    horizon: int,
    x0: ArrayLike | Table | None = None,
    model: Table | Model,
    cost: Table,
    kappa: float | str | Mapping[str, float] | None = None,
    constraints: Sequence[Table] = (),
    bound: str | None = None,
    stride: int | None = None,
    scale: str | Mapping[str, float] | None = None,
    max_samples: int | None = None,
    seed: int = 0,
    plant: Table | None = None,
    u0: ArrayLike | Table | None = None,
    actuators: Table | None = None,
    feedback: Table | None = None,
    loop: Table | None = None,
    sensors: Table | None = None,
    outliers: str | None = None,
) -> Problem:
    """Build a problem with no file. docs/reference/problem-file.md describes every key.

    Args:
        data: From `read_logs` or `Trajectories.from_arrays`. With a `Model` or `model.equations`, which name the
            columns, also a frame or a path.
        horizon, x0, u0: The number of steps, the start, and the input before it. A loop needs no start.
        model: A `Model`, or the table of that name.
        cost, constraints, plant, actuators, feedback, loop, sensors: The tables of those names, as dictionaries.
        kappa, bound: The keys of [ambiguity]. By default the bound is the paper's, or without kappa the sampled one.
        stride, scale, max_samples, seed, outliers: The keys of [data] that pick, cut and scale the samples.

    Returns:
        The checked, frozen problem. Its notes and warnings are also logged.

    Example:
        >>> drsls.make_problem(problem.trajectories, horizon=5, model={"fit": True}, cost={"Q": {"x1": 1}}).horizon
        5
    """
    problem = assemble(**locals())
    for note in problem.notes:
        log.warning("note: %s", note)
    for warning in problem.warnings:
        log.warning("warning: %s", warning)
    return problem


def model_source(model: Any) -> tuple[ModelKeys, Model | None]:
    """The [model] table, and the model itself if it has been made already."""
    if not isinstance(model, Model):
        keys = parse(ModelKeys, model, "model")
        if keys.file is None:
            return keys, None
        if others := sorted(keys.model_fields_set - {"file"}):
            raise InputError(f"model.file holds the whole model; remove model.{others[0]}")
        if not isinstance(keys.file, str | os.PathLike):
            raise InputError(f"model.file must be a path, not {keys.file!r:.40}")
        model = Model.load(keys.file)
    return ModelKeys(delay=[min(steps, 0) for steps in model.delay]), model


def as_data(data: Any, keys: ModelKeys, model: Model | None) -> Trajectories:
    """A model that names its columns can read them from a frame or a path."""
    if isinstance(data, Trajectories):
        data = data.read or data
        is_to_thin = model and data.thinning == 1 and (data.step is None or data.step != model.step)
        return data.downsampled(json.loads(model.log_keys).get("downsample", 1)) if model and is_to_thin else data
    from ..logs.reader import read_logs

    data = data.to_frame() if hasattr(data, "to_frame") else data
    if keys.equations is not None:
        columns = list(map(str, data.columns)) if hasattr(data, "columns") else None
        return read_logs(data, disturbances=disturbances_in(keys, columns))
    if model is None:
        raise InputError(
            "data must come from read_logs(...) or Trajectories.from_arrays(...), unless the model names its columns"
        )
    names: dict[str, Any] = {"outputs": model.outputs, "inputs": model.inputs, "disturbances": model.disturbances}
    return read_logs(data, **names | json.loads(model.log_keys))


def _beside_history(given: SimpleNamespace, data: Trajectories, model: Model, horizon: int) -> Trajectories:
    if given.outliers not in (None, "keep"):
        raise InputError('data.outliers = "drop" needs logged outputs; for a history, state a range in [sensors]')
    if model.fit or not model.F.any():
        raise InputError("data that hold only disturbances need an exact model of what they do, as model.equations is")
    check_plan(model.n, model.m, horizon)
    named = replace(data, states=model.outputs, inputs=model.inputs)
    check_fits(model, named, {})
    kept = trusted(data, sensor_ranges(given.sensors, named)[:, model.n + model.m :], "keep")
    x0 = np.zeros(model.n) if given.x0 is None else _start(given, named)[0]
    return replace(with_forecasts(kept, model, x0, horizon), read=data)


def _start(given: SimpleNamespace, data: Trajectories) -> tuple[Array, Array | None]:
    """x0, by default the last reading, and the rows of u0."""
    n, m = len(data.states), len(data.inputs)
    x0 = data.values[-1, :n] if given.x0 is None else in_order(given.x0, data.states, "x0", others=True)
    if given.u0 is None:
        return as_array(x0, "x0", (n,)), None
    u0 = as_array(in_order(given.u0, data.inputs, "u0", others=True), "u0", (m,), (None, m))
    return as_array(x0, "x0", (n,)), u0.reshape(-1, m)


def _model(
    keys: ModelKeys, ready: Model | None, data: Trajectories, statement: Statement, horizon: int, bound: str
) -> Model:
    signals, is_proof = Signals(len(data.states), len(data.inputs), horizon), BOUNDS[bound].kind == "proof"
    if keys.confidence is not None and not keys.fit and is_proof:
        raise InputError("model.confidence has no effect without model.fit = true or the sampled bound")
    if not (ready or keys.fit):
        return given_model(keys, data)
    if ready:
        check_fits(ready, data, {})
    mixed = mixed_columns(state_task(statement.cost, statement.constraints, data, signals, statement.x0).rows, signals)
    if ready:
        check_fits(ready, data, mixed)
    return ready or fitted_model(keys, data, horizon, mixed, is_proof)


def assemble(data: Any, **arguments: Any) -> Problem:
    """`make_problem` from every one of its arguments, with nothing logged."""
    given = SimpleNamespace(**arguments)
    horizon, kappa = as_count(given.horizon, "horizon"), given.kappa
    bound = ("sampled" if kappa is None else "paper") if given.bound is None else given.bound
    kind = BOUNDS[check_bound(bound, "ambiguity.bound", robust_bounds())].kind
    if kappa is None and kind == "proof":
        raise InputError('ambiguity.kappa is missing; only ambiguity.bound = "sampled" needs none')
    keys, ready = model_source(given.model)
    logged = data = as_data(data, keys, ready)
    if not ready and (not data.states or any(own is not None for own in (keys.equations, keys.inputs, keys.outputs))):
        ready = exact_model(keys, data)
    if ready and not data.states:
        data = _beside_history(given, data, ready, horizon)
    n, m = len(data.states), len(data.inputs)
    structure = _feedback(given.feedback, data)
    if not data.history:  # a loop takes larger ones, so for a history that is left to `solve`
        check_horizon(n, m, horizon, structure.cheapest() if kind == "statistical" else structure)
    start, before = _start(given, data)
    statement = _statement(start, given, logged)

    is_fitted = keys.fit or bool(ready and ready.fit)
    if statement.loop.learn and not is_fitted:
        raise InputError("loop.learn needs model.fit = true")
    ranges = sensor_ranges(given.sensors, data)
    if not data.history:
        outliers = ("drop" if is_fitted else "keep") if given.outliers is None else given.outliers
        data = aligned(keys, trusted(data, ranges, outliers))
    model = _model(keys, ready, data, statement, horizon, bound)
    unexcited = model.biased + (model.unsigned if kind == "statistical" else ())
    warnings = [*model.biased, *model.unsigned, *model.warnings, *model.doubts]
    stride = horizon if given.stride is None else as_count(given.stride, "data.stride")
    samples, held_out, notes = _samples(
        data, horizon, stride, model.depth, given.max_samples, as_count(given.seed, "data.seed", 0)
    )
    if kind == "statistical" and not (statement.strided or statement.capped):
        notes = data.window_starts(horizon, 1, model.depth)[1]  # that bound reads overlapping windows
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
        model=model,
        cost=Cost(*(np.zeros(0),) * 4),  # `restated` builds it, once the input before the start is known
        constraints=(),
        kappa=_radius(kappa, len(samples), (len(data.disturbances) if data.history else n) * horizon),
        bound=bound,
        scale=_scale(("std" if is_fitted else "none") if given.scale is None else given.scale, data),
        plant=None if given.plant is None else make_plant(given.plant, data),
        held_out=held_out,
        trajectories=data,
        fit=model.fit,
        notes=(*data.notes, *notes),
        warnings=(*warnings, *(() if data.history else _distant_start(start, data))),
        u0=None if before is None else before[-1],
        earlier_inputs=before if before is not None and len(before) > 1 else None,
        actuators=actuator_limits,
        input_rules=input_rules,
        feedback=structure,
        confidence=model.fit.confidence if model.fit else keys.confidence or DEFAULT_CONFIDENCE,
        estimate=model.uncertainty,
        doubts=model.doubts,
        statement=statement,
        sensors=ranges,
        unexcited=unexcited,
        curve_fit=model.curve_fit,
    )
    problem = problem.with_implied_feedback().restated(bound)
    check_magnitudes(problem)
    return problem


def _statement(x0: Array, given: SimpleNamespace, data: Trajectories) -> Statement:
    constraints = given.constraints
    if isinstance(constraints, str | Mapping) or not hasattr(constraints, "__iter__"):
        raise InputError("constraints must be a list of tables")
    constraints = list(constraints)
    tables = tuple(parse(ConstraintKeys, table, f"constraints[{i}]") for i, table in enumerate(constraints, start=1))
    loop = parse(LoopKeys, {} if given.loop is None else given.loop, "loop")
    adapt = loop.adapt
    if adapt != "auto" and (isinstance(adapt, bool) or not isinstance(adapt, int | float) or not 0 <= adapt <= 1):
        raise InputError(f'loop.adapt must be a number from 0 to 1, or "auto", not {adapt!r:.40}')
    arguments = {key: _own_copy(value) for key, value in (vars(given) | {"constraints": constraints}).items()}
    return Statement(
        x0,
        parse(CostKeys, given.cost, "cost"),
        tables,
        has_kappa=given.kappa is not None,
        has_x0=given.x0 is not None,
        loop=loop,
        strided=given.stride is not None,
        capped=given.max_samples is not None,
        arguments=arguments | {"data": data},
        remake=assemble,
    )


def _own_copy(value: Any) -> Any:
    """So that what the user does to a table later changes no problem."""
    if isinstance(value, Mapping):
        return {key: _own_copy(item) for key, item in value.items()}
    return list(map(_own_copy, value)) if isinstance(value, list | tuple) else copy.copy(value)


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
