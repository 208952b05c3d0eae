"""A model that the user knows exactly: from `model.equations`, or from matrices beside a history."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..core.balances import EQUAL, Balances
from ..core.model import Model
from ..data.columns import Columns
from ..data.trajectories import Trajectories
from ..errors import InputError
from ..support.arrays import as_array
from .equations import parse_balances
from .model_keys import given_model
from .schema import ModelKeys

_STATED_BY_EQUATIONS = ("A", "B", "F", "system", "lags", "delay", "outputs", "fit")


def _parsed(
    keys: ModelKeys,
    inputs: Sequence[str],
    disturbances: Sequence[str] | None,
    numbers: Mapping[str, float] | None = None,
) -> Balances:
    if stated := [
        key for key in _STATED_BY_EQUATIONS if key in keys.model_fields_set and getattr(keys, key) is not None
    ]:
        raise InputError(f"model.equations state the whole model; remove model.{stated[0]}")
    if not inputs:
        raise InputError("model.inputs is missing: list the columns of the equations that are yours to choose")
    found = parse_balances(keys.equations or {}, keys.flows or {}, inputs, disturbances, numbers)
    is_used = found.taps.any(axis=(0, 1)) | np.isin(np.arange(len(found.columns)), found.bills)
    for name, key in {
        **dict.fromkeys(inputs, "model.inputs"),
        **dict.fromkeys(found.disturbances, "data.disturbances"),
    }.items():
        if not is_used[found.columns.index(name)]:
            raise InputError(f"{key}: {name!r} has no effect in any equation")
    return found


def disturbances_in(keys: ModelKeys, columns: Sequence[str] | None) -> list[str]:
    """The names in the equations that are neither outputs, inputs nor flows. `columns` are the data's, if known."""
    settled = {*(keys.equations or ()), *(keys.inputs or ()), *(keys.flows or ())}
    known = None if columns is None else [name for name in columns if name not in settled]
    found = parse_balances(keys.equations or {}, keys.flows or {}, keys.inputs or (), known)
    is_used = found.taps.any(axis=(0, 1)) | np.isin(np.arange(len(found.columns)), found.bills)
    if not is_used[found.channels :].any():
        raise InputError("model.equations name no disturbance, so the history has nothing to say")
    return np.array(found.disturbances)[is_used[found.channels :]].tolist()


def _columns_of_matrices(keys: ModelKeys, disturbances: tuple[str, ...]) -> Columns:
    if keys.fit or any(part is None for part in (keys.A, keys.B, keys.F)):
        raise InputError(
            "the data hold only disturbances, so the model has to say what they do: give model.equations, or model.A, "
            "model.B and model.F. To fit a model, name data.outputs and data.inputs"
        )
    A = as_array(keys.A, "model.A")
    B = as_array(keys.B, "model.B")
    if min(A.ndim, B.ndim) < 2 or not A.size:
        raise InputError("model.A and model.B must be matrices")
    n = A.shape[-2]
    lags = max(A.shape[-1] // n, 1)
    inputs = keys.inputs or [f"u{i + 1}" for i in range(max(B.shape[-1] // lags, 1))]
    return Columns(tuple(keys.outputs or (f"x{i + 1}" for i in range(n))), tuple(inputs), disturbances)


def _exactly(keys: ModelKeys, columns: Columns) -> Model:
    """With error bounds of 0 unless they are stated: entry by entry, so that the sharp bound can tell the
    outputs apart.
    """
    model = given_model(
        keys.model_copy(update={key: 0.0 for key in ("error_A", "error_B") if getattr(keys, key) is None}), columns
    )
    return model if model.error else replace(model.with_errors(0 * model.A, 0 * model.B), is_exact=True)


def balances_of(
    keys: ModelKeys, model: Model | None, disturbances: tuple[str, ...], numbers: Mapping[str, float]
) -> Balances:
    """Beside a history. `numbers` are an item's own."""
    if keys.equations is not None:
        return _parsed(keys, keys.inputs or (), disturbances, numbers)
    model = model or _exactly(keys, _columns_of_matrices(keys, disturbances))
    if model.fit or not model.F.any() or min(model.delay) < 0 or model.disturbances != disturbances:
        raise InputError(
            f"a history of {list(disturbances)} needs an exact model of what they do, as model.equations is"
        )
    taps = model.whole.by_lag.swapaxes(0, 1)
    return Balances(
        model.outputs,
        model.inputs,
        (),
        disturbances,
        np.pad(taps, ((0, 0), (0, int(taps.shape[1] == 1)), (0, 0))),
        np.zeros(model.n) if model.constant is None else model.constant,
        np.arange(model.n),
        np.full(model.n, EQUAL),
        np.zeros((0, 3), dtype=np.intp),
        np.zeros(0),
    )


def linear_model(balances: Balances, keys: ModelKeys, model: Model | None = None) -> Model:
    """Of equations that have no flows, with the error bounds in `keys`. Or the `model` that they came from."""
    columns = Columns(balances.outputs, balances.inputs, balances.disturbances)
    if model or keys.equations is None:
        return model or _exactly(keys, columns)
    depth = np.flatnonzero(balances.taps.any(axis=(0, 2))).max(initial=0)
    A, B, F = np.split(balances.taps[:, : depth + 1].swapaxes(0, 1), [balances.n, balances.channels], axis=2)
    stated = keys.model_copy(update={"A": A, "B": B, "F": F if F.size else None})
    return replace(_exactly(stated, columns), constant=balances.constants)


def model_for_log(keys: ModelKeys, data: Trajectories) -> Model:
    """Exact equations or matrices, whose outputs and inputs were logged."""
    for key, stated, logged in (
        ("outputs", keys.equations or keys.outputs, data.states),
        ("inputs", keys.inputs, data.inputs),
    ):
        if stated is not None and sorted(stated) != sorted(logged):
            raise InputError(f"the model has the {key} {list(stated)}, but the data have {list(logged)}")
    if keys.equations is None:
        return replace(_exactly(keys, Columns(data.states, data.inputs, data.disturbances)), **data.layout)
    ordered = keys.model_copy(update={"equations": {name: keys.equations[name] for name in data.states}})
    if (balances := _parsed(ordered, data.inputs, data.disturbances)).flows:
        raise InputError("flows, with their min, max and prices, are for a history. A log needs linear equations")
    return replace(linear_model(balances, keys), **data.layout)
