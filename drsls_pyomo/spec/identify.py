"""Fit a model once, apart from any task."""

import logging
from typing import Any

import pandas as pd

from ..core.model import Model
from ..data.history import History
from ..data.names import set_point_columns
from ..data.reader import read_logs
from ..data.trajectories import Trajectories
from ..errors import InputError, suggestion
from .model_keys import aligned, fitted_model, judged_horizon
from .readings import sensor_ranges, trusted
from .schema import DataKeys, ModelKeys, parse

log = logging.getLogger("drsls_pyomo")

_READING_KEYS = set(DataKeys.model_fields) - {"files", "stride", "scale", "max_samples", "seed", "outliers"}


def _read(data: Any, keys: dict[str, Any]) -> Any:
    if unknown := sorted(keys.keys() - _READING_KEYS):
        known = _READING_KEYS | {"lags", "delay", "curves", "signs", "confidence", "sensors", "outliers"}
        raise InputError(f"identify has no argument {unknown[0]!r}. {suggestion(unknown[0], known)}")
    if isinstance(data, Trajectories | History):
        if keys:
            raise InputError(f"{min(keys)} is for reading a log, and these data have been read already")
        return data
    if isinstance(data, pd.DataFrame) and "set_points" not in keys:
        taken = [*keys.get("inputs", ()), *keys.get("disturbances", ())]
        others = [name for name in data.columns if name not in taken and data[name].notna().all()]
        keys["set_points"] = set_point_columns(keys.get("outputs") or keys.get("states") or (), others)
    return read_logs(data, **keys)


def identify(
    data: Any,
    *,
    lags: int | str = "auto",
    delay: Any = "auto",
    curves: Any = "none",
    signs: Any = None,
    confidence: float | None = None,
    sensors: Any = None,
    outliers: str = "drop",
    fit: bool = True,
    **reading: Any,
) -> Model:
    """Fit the plant in a log, apart from its disturbances.

    Args:
        data: What `read_logs` takes, or its result.
        lags, delay, curves, signs, confidence, fit: The keys of [model]. `fit` can only be true.
        sensors, outliers: Which readings count, as in `make_problem`.
        **reading: The arguments of `read_logs`, such as `outputs`, `inputs`, `disturbances`, `time` and `downsample`.

    Returns:
        The model, for `make_problem(data, model=...)`. Its notes and warnings are logged.

    Raises:
        InputError: Where the log cannot show the plant. The message says what test to run.

    Example:
        >>> model = drsls.identify("data/oven_log.csv", outputs=["Air"], inputs=["Heater"], time="Timestamp")
        >>> model.gains.loc[("Air", "Heater"), "kind"]
        'settles'
    """
    stated = {"lags": lags, "delay": delay, "curves": curves, "signs": signs or {}, "confidence": confidence}
    keys = parse(ModelKeys, stated | {"fit": fit}, "model")
    data = _read(data, reading)
    if not (keys.fit and isinstance(data, Trajectories)):
        raise InputError("identify fits a model, and needs outputs and inputs; make_problem takes a given one")
    keys, data = aligned(keys, trusted(data, sensor_ranges(sensors, data), outliers))
    model = fitted_model(keys, data, judged_horizon(data), {}, for_proof=False)
    if faults := model.biased + model.unsigned:
        raise InputError(f"the log cannot show the plant: {faults[0]}")
    for note in data.notes:
        log.warning("note: %s", note)
    for warning in model.warnings + model.doubts:
        log.warning("warning: %s", warning)
    return model
