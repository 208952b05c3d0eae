"""From the [model] and [plant] tables to dynamics: given, converted from a system, or fitted."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.curves import Curve, Curves
from ..core.dynamics import MAX_LAGS, Dynamics, checked_delay
from ..core.error_set import BoundedDynamics
from ..core.model import Model
from ..data.columns import Named
from ..data.names import find_column
from ..data.trajectories import Trajectories
from ..errors import InputError
from ..model.curve_fit import LEAST_STEPS, LEAST_VALUES, MOST_COLUMNS
from ..model.orders import thinned
from ..model.system import from_system, on_outputs
from ..model.timing import same_row_inputs
from ..support.arrays import Array, as_array, as_count, frozen
from ..support.files import plain
from .lowered import DEFAULT_CONFIDENCE, Plant
from .readings import wrapping
from .schema import ModelKeys, PlantKeys, parse

_USUAL_HORIZON = 20
_ROWS_SEEN = 20_000
_STEP_TOLERANCE = 0.1  # between two logs' clocks
_OF_A_FIT = {"fit", "lags", "delay", "confidence", "curves", "signs"}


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


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _delays(value: Any, data: Named, key: str) -> tuple[int | None, ...]:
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
    A = _side_by_side(A, f"{table}.A")
    B = _side_by_side(B, f"{table}.B")
    if lags is None:  # both shapes have to agree on it, or a slip would pass for a second lag
        implied = A.shape[1] // n if A.ndim == 2 else 1
        lags = implied if B.ndim == 2 and B.shape[1] == implied * len(delay) and implied <= MAX_LAGS else 1
    A = as_array(A, f"{table}.A", (n, n * lags))
    B = as_array(B, f"{table}.B", (n, len(delay) * lags))
    return Dynamics(A, B, delay=tuple(steps or 0 for steps in delay))


def _curvable(keys: ModelKeys, data: Trajectories, mixed: Mapping[int, str]) -> list[int]:
    """The columns that must get a curve, or under "auto" may."""
    names = data.states + data.inputs
    if not isinstance(keys.curves, list | tuple) and not _is_auto(keys.curves):
        if isinstance(keys.curves, str) and keys.curves == "none":
            return []
        raise InputError(f'model.curves must be "none", "auto" or a list of columns, not {keys.curves!r:.40}')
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


def stated_signs(table: Mapping[str, Mapping[str, Any]], data: Trajectories) -> Array:
    """Indexed [output, input or measured disturbance], with NaN where none is stated."""
    causes = data.inputs + data.disturbances
    signs = np.full((len(data.states), len(causes)), np.nan)
    for output, by_input in table.items():
        row = find_column(output, [[name] for name in data.states], "model.signs")
        for name, sign in by_input.items():
            if isinstance(sign, bool) or sign not in (1, -1, 0):
                raise InputError(f"model.signs.{output}.{name} must be 1, -1, or 0 for no effect, not {sign!r:.40}")
            signs[row, find_column(name, [[cause] for cause in causes], f"model.signs.{output}")] = sign
    return signs


def aligned(keys: ModelKeys, data: Trajectories) -> tuple[ModelKeys, Trajectories]:
    """With each input beside the outputs that it follows, and with a delay of -1 where the fit is to find one."""
    is_open = keys.fit and keys.lags is None and "delay" not in keys.model_fields_set
    delays = _delays("auto" if is_open else keys.delay, data, "model.delay")
    found = [u for u in same_row_inputs(data.raw) if delays[u] is None] if None in delays else []
    if is_open or found:
        stated = [-1 if u in found else "auto" if steps is None else steps for u, steps in enumerate(delays)]
        keys = keys.model_copy(update={"delay": stated if found else "auto"})
    early = [u for u, steps in enumerate(delays) if steps == -1 or u in found]
    return keys, data.realigned(early) if early else data


def _stated_lags(keys: ModelKeys) -> int | None:
    lags = None if keys.lags is None or _is_auto(keys.lags) else as_count(keys.lags, "model.lags")
    if lags and lags > MAX_LAGS:
        raise InputError(f"model.lags is past the limit of {MAX_LAGS}; data.downsample makes the steps longer")
    return lags


def judged_horizon(data: Trajectories) -> int:
    """The steps over which a fit's predictions are judged, apart from any task."""
    return min(_USUAL_HORIZON, max(data.typical_length // 2, 1))


def fitted_model(keys: ModelKeys, data: Trajectories, horizon: int, mixed: Mapping[int, str], for_proof: bool) -> Model:
    """From aligned data. `mixed` has the columns that the task adds to others."""
    from ..model.fitting import Wishes, fit_model, one_lag_serves  # which loads much of SciPy

    if stated := [key for key, value in keys if key not in _OF_A_FIT and value is not None]:
        raise InputError(f"model.fit = true identifies model.{stated[0]}; remove one of the two")
    wishes = Wishes(
        lags=_stated_lags(keys),
        delay=_delays(keys.delay, data, "model.delay"),
        signs=stated_signs(keys.signs, data),
        confidence=keys.confidence or DEFAULT_CONFIDENCE,
        horizon=horizon if for_proof or keys.lags is not None else judged_horizon(data),
        curvable=tuple(_curvable(keys, data, mixed)),
        must_curve=not _is_auto(keys.curves),
        recursion_only=for_proof,
    )
    data.window_starts(horizon, horizon)  # runs that are too short for any model are refused as such
    if for_proof and keys.lags is None and one_lag_serves(data, wishes):
        wishes = replace(wishes, lags=1, delay=tuple(steps or 0 for steps in wishes.delay))
    model = fit_model(data, wishes)
    stated = plain({key: getattr(keys, key) for key in sorted(_OF_A_FIT)})
    return replace(model, keys=json.dumps(stated), doubts=(*wrapping(data.raw), *model.doubts))


def given_model(keys: ModelKeys, data: Named) -> Model:
    n = len(data.states)
    m = len(data.inputs)
    lags = _stated_lags(keys)
    separate = None
    if keys.curves not in ("none", [], ()):
        raise InputError("model.curves needs model.fit = true")
    if _is_auto(keys.lags) or keys.signs:
        raise InputError(f"""model.{"signs" if keys.signs else 'lags = "auto"'} needs model.fit = true""")
    given = {key: getattr(keys, key) for key in ("A", "B", "error_A", "error_B")}
    F = keys.F
    delay = _delays(keys.delay, data, "model.delay")
    if keys.system is not None:
        if keys.A is not None or keys.B is not None or F is not None:
            raise InputError("give model.system or model.A and model.B, not both")
        separate = from_system(keys.system, data, data.layout.get("step"))
        converted = on_outputs(separate)
        if lags not in (None, converted.lags):
            raise InputError(f"model.system takes {converted.lags} lag(s), not {lags}; leave out model.lags")
        B, F = (part.reshape(n, -1) for part in np.split(converted.B.reshape(n, converted.lags, -1), [m], axis=2))
        given["A"], given["B"] = converted.A, B
    if absent := [f"model.{key}" for key, value in given.items() if value is None]:
        raise InputError(f"{' and '.join(absent)} must be given, unless model.fit = true")
    nominal = _given(given["A"], given["B"], lags, delay, n, "model")
    bounded = BoundedDynamics.around(
        nominal, *(_side_by_side(given[key], f"model.{key}") for key in ("error_A", "error_B"))
    )
    shape = (n, len(data.disturbances) * nominal.lags)
    F = np.zeros(shape) if F is None else as_array(_side_by_side(F, "model.F"), "model.F", shape)
    unused = "data.disturbances have no effect in this model, and are simply part of w; model.F can state one"
    return Model(
        **bounded.arrays,
        delay=nominal.delay,
        F=F,
        separate=separate.delayed(nominal.delay) if separate and nominal.lags > 1 else None,
        warnings=(unused,) if data.disturbances and not F.any() else (),
        **data.layout,
    )


def check_fits(model: Model, data: Trajectories, mixed: Mapping[int, str]) -> None:
    """That a model which was made earlier is one of these data, and can serve this task."""
    for role in ("outputs", "inputs", "disturbances"):
        if (own := getattr(model, role)) != getattr(data, role):
            raise InputError(f"the model has the {role} {list(own)}, but the data have {list(getattr(data, role))}")
    if model.step and data.step and abs(data.step / model.step - 1) > _STEP_TOLERANCE:
        raise InputError(
            f"the model has a step of {model.step:g}, but the data one of {data.step:g}; see data.downsample"
        )
    for curve in model.curves:
        if curve.column in mixed:
            name = data.columns[curve.column]
            raise InputError(f"the model has a curve on {name!r}, but {mixed[curve.column]} adds it to other values")


def make_plant(values: Mapping[str, Any], data: Trajectories) -> Plant:
    keys = parse(PlantKeys, values, "plant")
    n = len(data.states)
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
