"""From the [model] and [plant] tables to dynamics: given, converted from a system, or fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.curves import Curve, Curves
from ..core.dynamics import MAX_LAGS, Dynamics, checked_delay
from ..errors import InputError
from ..identification.checks import failed_checks, weak_columns
from ..identification.curve_fit import LEAST_STEPS, LEAST_VALUES, MOST_COLUMNS, CurveFit, fit_curves, straightened
from ..identification.excitation import followers
from ..identification.fit import Identification, estimate
from ..identification.orders import choose, thinned
from ..identification.system import from_system
from ..logs.trajectories import Trajectories
from ..support.arrays import Array, as_array, as_count, frozen
from ..support.work import Work
from .definition import Plant
from ..core.error_set import BoundedDynamics
from .schema import ModelKeys, PlantKeys, parse

_ROWS_SEEN = 20_000


@dataclass(frozen=True, eq=False)
class Identified:
    data: Trajectories  # realigned, where a delay is -1
    model: BoundedDynamics
    estimate: Identification | None = None
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    unexcited: tuple[str, ...] = ()
    curve_fit: CurveFit | None = None


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _delays(value: Any, data: Trajectories, key: str) -> tuple[int | None, ...]:
    """By input, with None for "auto"."""
    stated = [value] * len(data.inputs)
    if isinstance(value, Mapping):
        stated = [0] * len(data.inputs)
        for name, steps in value.items():
            stated[data.input_position(str(name), key)] = steps
    elif isinstance(value, list | tuple) and len(value) == len(data.inputs):
        stated = list(value)
    return tuple(None if _is_auto(steps) else checked_delay(steps, key) for steps in stated)


def _side_by_side(value: Any, key: str) -> Array:
    """A list of matrices, one for each lag, as one wide matrix."""
    array = as_array(value, key)
    return frozen(np.hstack(list(array))) if array.ndim == 3 and len(array) else array


def _given(A: Any, B: Any, lags: int | None, delay: tuple[int | None, ...], n: int, table: str) -> Dynamics:
    if None in delay:
        raise InputError(f'{table}.delay = "auto" needs model.fit = true')
    A, B = _side_by_side(A, f"{table}.A"), _side_by_side(B, f"{table}.B")
    if lags is None:  # both shapes have to agree on it, or a slip would pass for a second lag
        implied = A.shape[1] // n if A.ndim == 2 else 1
        lags = implied if B.ndim == 2 and B.shape[1] == implied * len(delay) and implied <= MAX_LAGS else 1
    A, B = as_array(A, f"{table}.A", (n, n * lags)), as_array(B, f"{table}.B", (n, len(delay) * lags))
    return Dynamics(A, B, delay=tuple(steps or 0 for steps in delay))


def _curvable(keys: ModelKeys, data: Trajectories, mixed: Mapping[int, str]) -> list[int]:
    """The columns that must get a curve, or under "auto" may."""
    names = data.states + data.inputs
    if not isinstance(keys.curves, list | tuple) and not _is_auto(keys.curves):
        if isinstance(keys.curves, str) and keys.curves == "none":
            return []
        raise InputError(f'model.curves must be "none", "auto" or a list of columns, not {keys.curves!r:.40}')
    if keys.curves and not keys.fit:
        raise InputError("model.curves needs model.fit = true")
    faults = {column: f"{key} adds it to other values" for column, key in mixed.items()}
    for column, values in enumerate(data.values[thinned(data.transitions(), _ROWS_SEEN), : len(names)].T):
        if (count := len(np.unique(values))) < LEAST_VALUES:
            faults[column] = f"it takes only {count} value(s) in the log"
        if data.leads_on.sum() < LEAST_STEPS:
            faults[column] = f"the log has fewer than {LEAST_STEPS} steps"
    if _is_auto(keys.curves):
        return [column for column in range(len(names)) if column not in faults] * (len(names) <= MOST_COLUMNS)
    columns = sorted({data.position(str(name), "model.curves") for name in keys.curves})
    for column in filter(faults.__contains__, columns):
        raise InputError(f"model.curves: {names[column]!r} can have no curve, since {faults[column]}")
    if len(columns) > MOST_COLUMNS:
        raise InputError(f"model.curves is past the size limit of {MOST_COLUMNS} columns")
    return columns


def identify(
    keys: ModelKeys, data: Trajectories, horizon: int, confidence: float, mixed: Mapping[int, str]
) -> Work[Identified]:
    """`mixed` has the columns that the task adds to others."""
    delay = _delays(keys.delay, data, "model.delay")
    lags = None if keys.lags is None or _is_auto(keys.lags) else as_count(keys.lags, "model.lags")
    if lags and lags > MAX_LAGS:
        raise InputError(f"model.lags is past the limit of {MAX_LAGS}; data.downsample makes the steps longer")
    if early := [u for u, steps in enumerate(delay) if steps == -1]:
        data = data.realigned(early)
    curvable = _curvable(keys, data, mixed)
    if keys.fit:
        return (yield from _fitted(keys, data, horizon, confidence, 1 if keys.lags is None else lags, delay, curvable))
    if _is_auto(keys.lags):
        raise InputError('model.lags = "auto" needs model.fit = true')
    given = {key: getattr(keys, key) for key in ("A", "B", "error_A", "error_B")}
    if keys.system is not None:
        if keys.A is not None or keys.B is not None:
            raise InputError("give model.system or model.A and model.B, not both")
        converted = from_system(keys.system, data)
        if lags not in (None, converted.lags):
            raise InputError(f"model.system takes {converted.lags} lag(s), not {lags}; leave out model.lags")
        given["A"], given["B"] = converted.A, converted.B
    if absent := [f"model.{key}" for key, value in given.items() if value is None]:
        raise InputError(f"{' and '.join(absent)} must be given, unless model.fit = true")
    nominal = _given(given["A"], given["B"], lags, delay, len(data.states), "model")
    errors = (_side_by_side(given[key], f"model.{key}") for key in ("error_A", "error_B"))
    unused = ("data.disturbances only enter a fit; with a given model they are simply part of w",)
    return Identified(data, BoundedDynamics.around(nominal, *errors), warnings=unused if data.disturbances else ())


def _fitted(
    keys: ModelKeys,
    data: Trajectories,
    horizon: int,
    confidence: float,
    lags: int | None,
    delay: tuple[int | None, ...],
    curvable: list[int],
) -> Work[Identified]:
    if stated := [key for key in ("system", "A", "B", "error_A", "error_B") if getattr(keys, key) is not None]:
        raise InputError(f"model.fit = true identifies model.{stated[0]}; remove one of the two")
    data.window_starts(horizon, horizon)  # runs that are too short for any model are refused as such
    regressors, curve_fit = choose(data, horizon, lags, delay), None
    yield
    found = estimate(regressors, confidence)
    if curvable and (curve_fit := (yield from fit_curves(regressors, curvable, not _is_auto(keys.curves)))):
        found = estimate(choose(straightened(data, curve_fit.curves), horizon, lags, delay), confidence)
    yield
    errors = np.split(found.uncertainty.entry_bounds(confidence), [found.dynamics.A.shape[1]], axis=1)
    doubts = tuple(failed_checks(found, horizon, lags is None, None in delay))
    unexcited = tuple(followers(data))
    warnings = (*unexcited, *weak_columns(found), *doubts)
    return Identified(data, BoundedDynamics.around(found.dynamics, *errors), found, warnings, doubts, unexcited, curve_fit)


def make_plant(values: Mapping[str, Any], data: Trajectories) -> Plant:
    keys, n = parse(PlantKeys, values, "plant"), len(data.states)
    spread = as_array(keys.noise_std, "plant.noise_std", (), (n,))
    if (spread < 0).any():
        raise InputError("plant.noise_std must not be negative")
    offset = as_array(np.zeros(n) if keys.offset is None else keys.offset, "plant.offset", (n,))
    true = _given(keys.A, keys.B, None, _delays(keys.delay, data, "plant.delay"), n, "plant")
    curves = tuple(
        Curve.from_points(data.position(name, "plant.curves"), points, f"plant.curves.{name}")
        for name, points in keys.curves.items()
    )
    return Plant(true.A, true.B, spread, offset, keys.noise, delay=true.delay, curves=Curves(curves))
