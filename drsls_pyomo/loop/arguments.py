"""Check what a running loop is given, before any of it takes effect."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, suggestion
from ..support.arrays import Array, as_array
from .design import LoopDesign
from .schedule import Schedule, held


def checked(
    design: LoopDesign, value: ArrayLike, key: str, columns: slice, many: bool = False, gaps: bool = False
) -> Array:
    """A row with a value for each of those columns, or with `many` several. With `gaps`, NaN and nonsense may pass."""
    count = len(design.baseline.mean[columns])
    shapes: list[tuple[int | None, ...]] = [(count,), *([(None, count)] if many else []), *([()] if count == 1 else [])]
    values = as_array(value, key, *shapes, finite=not gaps).reshape(-1, count)
    if not gaps and (absurd := ~design.baseline.is_sane(values, columns)).any():
        raise InputError(f"{key} has the value {values[absurd][0]:g}, out of all proportion to the log")
    return values


def checked_disturbances(design: LoopDesign, disturbances: ArrayLike) -> tuple[Array, Array | None]:
    """What was measured now, and the forecast up to its first gap."""
    if not design.disturbances:
        raise InputError("disturbances were given, but the problem names none in data.disturbances")
    columns = slice(design.n + design.m, None)
    rows = checked(design, disturbances, "disturbances", columns, many=True, gaps=True)
    rows = np.where(design.baseline.is_sane(rows, columns), rows, np.nan)
    known = rows[np.cumsum(np.isnan(rows).any(axis=1)) == 0]
    return rows[0], known if len(known) else None


def with_input_reference(design: LoopDesign, schedule: Schedule, u_ref: Any) -> Schedule:
    """From a number, a row, rows, or a table by input of a number or a preview."""
    if not (design.rows.keys == "R").any():
        raise InputError("u_ref has no effect without cost.R")
    if isinstance(u_ref, Mapping):
        if unknown := [name for name in u_ref if name not in design.inputs]:
            raise InputError(f"u_ref: there is no input {unknown[0]!r}. {suggestion(str(unknown[0]), design.inputs)}")
        previews = [
            as_array(u_ref[name], f"u_ref.{name}", (), (None,)).reshape(-1) if name in u_ref else present
            for name, present in zip(design.inputs, schedule.input_references.T, strict=True)
        ]
        u_ref = np.column_stack([held(preview, np.arange(max(map(len, previews)))) for preview in previews])
    values = as_array(u_ref, "u_ref")
    if values.ndim == 0 or (values.ndim == 1 and design.m == 1):
        values = np.repeat(values.reshape(-1, 1), design.m, axis=1)
    references = checked(design, values, "u_ref", design.input_columns, many=True)
    return replace(schedule, input_references=references, references_advance=True)
