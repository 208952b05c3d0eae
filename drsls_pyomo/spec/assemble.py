"""A problem whose data are a log: check the user's settings against it, and fit or take the model."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from ..bound_table import BOUNDS, check_bound, robust_bounds
from ..core.curved_rows import mixed_columns
from ..core.model import Model
from ..core.terms import Cost, Signals
from ..data.columns import Named
from ..data.trajectories import Samples, Trajectories
from ..errors import InputError
from ..support.arrays import Array, as_array, as_count, frozen
from ..support.labels import in_order
from .actuator_keys import read_actuators
from .balances import model_for_log
from .base import Problem, own_copy
from .feedback import Feedback
from .lowered import DEFAULT_CONFIDENCE, Lowered, Statement
from .model_keys import aligned, check_fits, fitted_model, given_model, make_plant, model_source
from .other_logs import held_out_windows, read_alike
from .radius import concentration_radius
from .readings import sensor_ranges, trusted
from .schema import ActuatorKeys, CostKeys, FeedbackKeys, KappaKeys, LoopKeys, ModelKeys, parse
from .sizes import check_horizon, check_magnitudes, check_windows
from .task_keys import constraint_tables, state_task

_FAR_OUTSIDE = 0.25  # of the logged range
_SHAPE_THE_MODEL = {"data", "model", "sensors", "outliers"}


@dataclass(frozen=True, eq=False, repr=False)
class LogProblem(Problem):
    LOOP_KIND = "loop"

    numbers: Lowered

    @classmethod
    def of(
        cls, arguments: Mapping[str, Any], lowered: Lowered, notes: tuple[str, ...], warnings: tuple[str, ...]
    ) -> Self:
        shown = lowered.horizon, lowered.states, lowered.inputs, lowered.x0, lowered.u0, lowered.kappa, lowered.bound
        return cls(arguments, *shown, notes, warnings, lowered)

    @property
    def lowered(self) -> Lowered:
        return self.numbers

    def under(self, bound: str) -> Lowered:
        return self.lowered.under(bound)

    def held_out_windows(self, source: Any) -> tuple[Samples, list[str]]:
        return held_out_windows(self.lowered.straight(), source)

    def _with(self, changes: dict[str, Any], errors: dict[str, Any]) -> Self:
        arguments = {**self.arguments, "bound": self.bound, **changes}
        if changes.keys() <= {"x0", "kappa", "bound"} and not isinstance(changes.get("kappa"), Mapping):
            return self.of(arguments, self.lowered.replace(**changes, **errors), self.notes, self.warnings)
        if "data" in changes:
            arguments["data"] = read_alike(self.lowered, changes["data"])
        known = {} if changes.keys() & _SHAPE_THE_MODEL else {"model": self.model}
        remade = assemble_log(arguments | known)
        return self.of(remade.arguments, remade.lowered.replace(**errors), remade.notes, remade.warnings)


def _refuse_planning_keys(
    given: SimpleNamespace, keys: ModelKeys, statement: Statement, actuators: ActuatorKeys
) -> None:
    stated = {
        "items": given.items is not None,
        "model.flows": keys.flows,
        "model.seen_first": keys.seen_first,
        "cost.fixed": statement.cost.fixed,
        "actuators.multiple": actuators.multiple,
        "actuators.days": actuators.days,
        "a shared limit": any(table.shared for table in statement.constraints),
    }
    if found := [key for key, is_stated in stated.items() if is_stated]:
        raise InputError(f"{found[0]} is for planning from a history, whose data have no outputs and no inputs")


def _start(given: SimpleNamespace, data: Trajectories) -> tuple[Array, Array | None]:
    """x0, by default the last reading, and the rows of u0."""
    n = len(data.states)
    m = len(data.inputs)
    x0 = data.values[-1, :n] if given.x0 is None else in_order(given.x0, data.states, "x0", others=True)
    if given.u0 is None:
        return as_array(x0, "x0", (n,)), None
    u0 = as_array(in_order(given.u0, data.inputs, "u0", others=True, is_past=True), "u0", (m,), (None, m))
    return as_array(x0, "x0", (n,)), u0.reshape(-1, m)


def _model(
    keys: ModelKeys, ready: Model | None, data: Trajectories, statement: Statement, horizon: int, bound: str
) -> Model:
    signals = Signals(len(data.states), len(data.inputs), horizon)
    is_proof = BOUNDS[bound].kind == "proof"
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


def assemble_log(arguments: Mapping[str, Any]) -> LogProblem:
    """From every argument of `make_problem`, with the data as `Trajectories`."""
    arguments = {key: value if key == "data" else own_copy(value) for key, value in arguments.items()}
    given = SimpleNamespace(**arguments)
    horizon = as_count(given.horizon, "horizon")
    kappa = given.kappa
    bound = ("sampled" if kappa is None else "paper") if given.bound is None else given.bound
    kind = BOUNDS[check_bound(bound, "ambiguity.bound", robust_bounds())].kind
    if kappa is None and kind == "proof":
        raise InputError('ambiguity.kappa is missing; only ambiguity.bound = "sampled" needs none')
    keys, ready = model_source(given.model)
    data: Trajectories = given.data
    if ready and data.thinning == 1 and (data.step is None or data.step != ready.step):
        data = data.downsampled(json.loads(ready.log_keys).get("downsample", 1))
    structure = read_feedback(given.feedback, data)
    n = len(data.states)
    check_horizon(n, len(data.inputs), horizon, None if kind == "statistical" else structure)
    start, before = _start(given, data)
    statement = _statement(start, given)
    actuator_keys = parse(ActuatorKeys, given.actuators or {}, "actuators")
    _refuse_planning_keys(given, keys, statement, actuator_keys)
    if not ready and any(own is not None for own in (keys.equations, keys.inputs, keys.outputs)):
        ready = model_for_log(keys, data)

    is_fitted = keys.fit or bool(ready and ready.fit)
    if statement.loop.learn and not is_fitted:
        raise InputError("loop.learn needs model.fit = true")
    ranges = sensor_ranges(given.sensors, data)
    outliers = ("drop" if is_fitted else "keep") if given.outliers is None else given.outliers
    keys, data = aligned(keys, trusted(data, ranges, outliers))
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
    actuator_limits, input_rules = read_actuators(actuator_keys, data)
    problem = Lowered(
        x0=start,
        states=data.states,
        inputs=data.inputs,
        samples=samples,
        model=model,
        cost=Cost(*(np.zeros(0),) * 4),  # `restated` builds it, once the input before the start is known
        constraints=(),
        kappa=stated_radius(kappa, len(samples), n * horizon),
        bound=bound,
        scale=read_scale(("std" if is_fitted else "none") if given.scale is None else given.scale, data),
        plant=None if given.plant is None else make_plant(given.plant, data),
        held_out=held_out,
        trajectories=data,
        u0=None if before is None else before[-1],
        earlier_inputs=before if before is not None and len(before) > 1 else None,
        actuators=actuator_limits or None,
        input_rules=input_rules,
        feedback=structure,
        confidence=model.fit.confidence if model.fit else keys.confidence or DEFAULT_CONFIDENCE,
        estimate=model.uncertainty,
        statement=statement,
        sensors=ranges,
        unexcited=unexcited,
    )
    if hard := [limit.table for limit in problem.task.limits if limit.is_hard]:
        raise InputError(f"{hard[0]!r} cannot be hard: from a log, only a limit on inputs alone can. Give it a beta")
    problem = problem.restated(bound)
    check_magnitudes(problem)
    return LogProblem.of(arguments, problem, (*data.notes, *notes), (*warnings, *_distant_start(start, data)))


def _statement(x0: Array, given: SimpleNamespace) -> Statement:
    tables = constraint_tables(given.constraints)
    loop = parse(LoopKeys, {} if given.loop is None else given.loop, "loop")
    adapt = loop.adapt
    if adapt != "auto" and (isinstance(adapt, bool) or not isinstance(adapt, int | float) or not 0 <= adapt <= 1):
        raise InputError(f'loop.adapt must be a number from 0 to 1, or "auto", not {adapt!r:.40}')
    return Statement(
        x0,
        parse(CostKeys, given.cost, "cost"),
        tables,
        has_kappa=given.kappa is not None,
        has_x0=given.x0 is not None,
        loop=loop,
        strided=given.stride is not None,
        capped=given.max_samples is not None,
    )


def stated_radius(kappa: Any, samples: int, dimension: int) -> Any:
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


def read_feedback(table: Mapping[str, Any] | None, data: Named) -> Feedback:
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


def read_scale(setting: Any, data: Named) -> Array:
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
        low = data.values[:, column].min()
        high = data.values[:, column].max()
        if max(low - value, value - high) > _FAR_OUTSIDE * (high - low):
            found.append(
                f"x0 has {name!r} = {value:g}, far outside the logged {low:g} to {high:g}; the certificate "
                "assumes that the linear model and the disturbances hold out there too"
            )
    return found
