"""A model that the user knows exactly: from `model.equations`, or from matrices beside a history."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.model import Model
from ..errors import InputError
from ..logs.trajectories import Trajectories
from ..support.arrays import as_array
from .equations import Linear, parse_equation
from .model_keys import given_model
from .schema import ModelKeys

MAX_COLUMNS = 500
_STATED_BY_EQUATIONS = ("A", "B", "F", "system", "lags", "delay", "outputs", "fit")


def _parsed(keys: ModelKeys, others: Sequence[str], is_open: bool = False) -> dict[str, Linear]:
    equations = keys.equations or {}
    names = [*equations, *(keys.inputs or ()), *others]
    if not equations or len(set(names)) > MAX_COLUMNS:
        raise InputError(f"model.equations needs at least one equation, and takes at most {MAX_COLUMNS} columns")
    return {name: parse_equation(text, f"model.equations.{name}", names, is_open) for name, text in equations.items()}


def disturbances_in(keys: ModelKeys, columns: Sequence[str] | None) -> list[str]:
    """The names in the equations that are neither outputs nor inputs. `columns` are the data's, if known."""
    parsed = _parsed(keys, columns or (), is_open=columns is None)
    used = (term[0] for linear in parsed.values() for term in linear if term)
    if not (found := [name for name in dict.fromkeys(used) if name not in parsed and name not in (keys.inputs or ())]):
        raise InputError("model.equations name no disturbance, so the history has nothing to say")
    return found


def _names(keys: ModelKeys, data: Trajectories) -> tuple[Sequence[str], Sequence[str]]:
    """The outputs and the inputs. A log that holds them has to agree with the model."""
    outputs = list(keys.equations) if keys.equations else keys.outputs
    for key, stated, logged in (("outputs", outputs, data.states), ("inputs", keys.inputs, data.inputs)):
        if logged and stated is not None and sorted(stated) != sorted(logged):
            raise InputError(f"the model has the {key} {stated}, but the data have {list(logged)}")
    if data.states:
        return data.states, data.inputs
    if keys.equations is not None:
        if not keys.inputs:
            raise InputError("model.inputs is missing: list the columns of the equations that are yours to choose")
        return outputs or (), keys.inputs
    if keys.fit or any(part is None for part in (keys.A, keys.B, keys.F)):
        raise InputError(
            "the data hold only disturbances, so the model has to say what they do: give model.equations, or model.A, "
            "model.B and model.F. To fit a model, name data.outputs and data.inputs"
        )
    A, B = as_array(keys.A, "model.A"), as_array(keys.B, "model.B")
    if min(A.ndim, B.ndim) < 2 or not A.size:
        raise InputError("model.A and model.B must be matrices")
    n, lags = A.shape[-2], max(A.shape[-1] // A.shape[-2], 1)
    numbered = [f"u{i + 1}" for i in range(max(B.shape[-1] // lags, 1))]
    return outputs or [f"x{i + 1}" for i in range(n)], keys.inputs or numbered


def _as_matrices(keys: ModelKeys, data: Trajectories) -> tuple[ModelKeys, np.ndarray]:
    """The same keys with A, B and F, and each equation's constant."""
    if stated := [
        key for key in _STATED_BY_EQUATIONS if key in keys.model_fields_set and getattr(keys, key) is not None
    ]:
        raise InputError(f"model.equations state the whole model; remove model.{stated[0]}")
    parsed = _parsed(keys, data.columns)
    terms = [
        (row, *term, value) for row, name in enumerate(data.states) for term, value in parsed[name].items() if term
    ]
    taps = np.zeros((1 + max((lag for *_, lag, _ in terms), default=0), len(data.states), len(data.columns)))
    for row, name, lag, value in terms:
        taps[lag, row, data.columns.index(name)] = value
    for name, is_used in zip(data.columns, np.asarray(taps.any(axis=(0, 1))), strict=True):
        if not is_used and name not in data.states:
            key = "model.inputs" if name in data.inputs else "data.disturbances"
            raise InputError(f"{key}: {name!r} has no effect in any equation")
    A, B, F = np.split(taps, np.cumsum([len(data.states), len(data.inputs)]), axis=2)
    matrices = {"A": A, "B": B, "F": F if F.size else None}
    return keys.model_copy(update=matrices), np.array([parsed[name].get(None, 0.0) for name in data.states])


def exact_model(keys: ModelKeys, data: Trajectories) -> Model:
    outputs, inputs = _names(keys, data)
    columns = [*outputs, *inputs, *data.disturbances]
    if repeated := [name for name in columns if columns.count(name) > 1]:
        raise InputError(f"{repeated[0]!r} stands twice among the model's outputs, its inputs and data.disturbances")
    named, constant = replace(data, states=tuple(outputs), inputs=tuple(inputs)), None
    if keys.equations is not None:
        keys, constant = _as_matrices(keys, named)
    errors = {key: 0.0 for key in ("error_A", "error_B") if getattr(keys, key) is None}
    model = given_model(keys.model_copy(update=errors), named)
    if not data.states and (min(model.delay) < 0 or not model.F.any()):
        raise InputError("beside a history, model.F must not be all zeros, nor model.delay below 0")
    if not model.error:  # entry by entry, so that the sharp bound can tell the states apart
        model = model.with_errors(0 * model.A, 0 * model.B)
    return replace(model, is_exact=not model.error, constant=constant, log_keys=data.layout["log_keys"])
