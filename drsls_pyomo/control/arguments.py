"""Check what a running loop is given, before any of it takes effect."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.schedule import Schedule
from ..errors import InputError
from ..support.arrays import Array, as_array
from ..support.labels import in_order
from .runtime.design import LoopDesign


def checked(
    design: LoopDesign, value: Any, key: str, columns: slice, many: bool = False, gaps: bool = False, absent: Any = None
) -> Array:
    """A row with a value for each of those columns, or with `many` several. With `gaps`, NaN and nonsense may pass.

    A labelled value is read by its labels, and `absent` stands for any that it leaves out.
    """
    names = design.columns[columns]
    value = in_order(value, names, key, absent, others=True)
    shapes: list[tuple[int | None, ...]] = [(len(names),), *[(None, len(names))] * many, *[()] * (len(names) == 1)]
    values = as_array(value, key, *shapes, finite=not gaps).reshape(-1, len(names))
    if not gaps:
        _check_sane(design, values, key, columns)
    return values


def _check_sane(design: LoopDesign, values: Array, key: str, columns: slice) -> None:
    if (absurd := ~design.baseline.is_sane(values, columns) & ~np.isnan(values)).any():
        raise InputError(f"{key} has the value {values[absurd][0]:g}, out of all proportion to the log")


def checked_set_points(design: LoopDesign, x_ref: Any, schedule: Schedule) -> Array:
    """NaN lets an output go."""
    outputs = slice(design.n)
    set_points = checked(design, x_ref, "x_ref", outputs, many=True, gaps=True, absent=schedule.set_points.T)
    _check_sane(design, set_points, "x_ref", outputs)
    return set_points


def checked_disturbances(design: LoopDesign, disturbances: Any) -> Array:
    if not design.disturbances:
        raise InputError("disturbances were given, but the problem names none in data.disturbances")
    return checked(design, disturbances, "disturbances", slice(design.n + design.m, None), many=True, gaps=True)


def with_input_reference(design: LoopDesign, schedule: Schedule, u_ref: Any) -> Schedule:
    """From a number, a row, rows, or a table by input of a number or a preview."""
    if not design.rows.on_reference[:, design.signals.first_input :].any():
        raise InputError("u_ref has no effect without cost.R")
    u_ref = in_order(u_ref, design.inputs, "u_ref", schedule.input_references.T)
    values = as_array(u_ref, "u_ref")
    if values.ndim == 0 or (values.ndim == 1 and design.m == 1):
        values = np.repeat(values.reshape(-1, 1), design.m, axis=1)
    references = checked(design, values, "u_ref", design.input_columns, many=True)
    return replace(schedule, input_references=references, references_advance=True)
