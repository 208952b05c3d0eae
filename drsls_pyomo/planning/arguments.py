"""Check what a planning loop is given, before any of it takes effect."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.schedule import LARGEST, Schedule, Scheduler
from ..errors import InputError, suggestion
from ..support.arrays import Array, as_array
from ..support.labels import in_order
from .brief import Brief
from .position import Position, later

_FURTHEST = 10_000  # steps ahead at which anything can be dated


def checked(value: Any, names: Sequence[str], key: str, absent: Any = None, many: bool = False) -> Array:
    """A row with a value for each name, or with `many` several. NaN may pass."""
    ordered = in_order(value, names, key, absent, others=True)
    shapes: list[tuple[int | None, ...]] = [(len(names),), *[()] * (len(names) == 1)]
    shapes += [(None, len(names))] if many else []
    values = as_array(ordered, key, *shapes, finite=False)
    if (np.abs(values) >= LARGEST).any():
        raise InputError(f"{key} has a value past the limit of {LARGEST:g}")
    return values.reshape(-1) if values.ndim < 2 else values


def _steps_ahead(brief: Brief, tick: int, times: Any, key: str) -> np.ndarray:
    """A history with no clock counts them from now."""
    calendar = brief.calendar
    times = calendar.parsed(times, key)
    steps = np.floor(times.to_numpy(float)).astype(np.intp) if calendar.unit == "row" else calendar.ticks(times) - tick
    if (steps > _FURTHEST).any():
        raise InputError(f"{key} has {times[steps.argmax()]}, which is over {_FURTHEST:,} steps ahead")
    return steps


def with_forecast(brief: Brief, position: Position, given: Any) -> Position:
    """A value for now, a preview whose last entry stays, or a frame that is read by its dates."""
    names = brief.balances.disturbances
    index = getattr(given, "index", None)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        frame = given.to_frame(names[0] if len(names) == 1 else given.name) if isinstance(given, pd.Series) else given
        values = checked(frame, names, "disturbances", np.nan, many=True)
        steps = _steps_ahead(brief, position.tick, index, "the index of disturbances")
        is_open = brief.calendar.times(position.tick + steps).date <= pd.Index(brief.calendar.parsed(index, "")).date
        steps, values = steps[is_open & (steps >= 0)], values[is_open & (steps >= 0)]
        if len(set(steps)) < len(steps):
            raise InputError(f"disturbances has several rows for one step of {brief.calendar.describe()}")
        told = later(position.told[: position.stays], 0, max(steps.max(initial=0) + 1, brief.horizon), np.nan)
        told[steps] = values
        return replace(position, told=told, stays=len(told))
    if len(names) == 1 and not hasattr(given, "keys") and np.ndim(given) == 1 and len(given) > 1:
        given = {names[0]: given}
    values = checked(given, names, "disturbances", np.nan, many=True)
    if values.ndim == 1:
        return replace(position, told=np.vstack([values, position.told[1:]]), stays=max(position.stays, 1))
    told = np.pad(values, ((0, max(brief.horizon - len(values), 0)), (0, 0)), mode="edge")
    return replace(position, told=told, stays=len(values))


def open_order_table(brief: Brief, tick: int, orders: Any) -> Array:
    """[step from that tick, input], with NaN for an input of which the frame says nothing."""
    inputs = brief.balances.inputs
    try:
        frame = pd.DataFrame(orders)
    except (ValueError, TypeError):
        raise InputError("open_orders must be a frame with `due` and a column for each input") from None
    frame = frame if "due" in frame or "due" not in frame.index.names else frame.reset_index()
    if frame.empty:
        return np.zeros((1, len(inputs)))
    if "due" not in frame or not any(name in frame for name in inputs):
        lacking = inputs[0] if "due" in frame else "due"
        raise InputError(f"open_orders has no column {lacking!r}. {suggestion(lacking, map(str, frame.columns))}")
    steps = np.maximum(_steps_ahead(brief, tick, frame["due"], "open_orders.due"), 0)
    table = np.zeros((steps.max() + 1, len(inputs)))
    amounts = checked(frame, inputs, "open_orders", np.nan, many=True)
    np.add.at(table, steps, np.nan_to_num(amounts))
    return np.where([name in frame for name in inputs], table, np.nan)


def rescheduled(brief: Brief, scheduler: Scheduler, schedule: Schedule, given: Mapping[str, Any]) -> Schedule:
    """`given` has the set points, the prices and the limits of `Loop.step`."""
    balances = brief.balances
    if given["x_ref"] is not None:
        points = checked(given["x_ref"], balances.outputs, "x_ref", schedule.set_points.T, many=True)
        schedule = replace(schedule, set_points=as_array(np.atleast_2d(points), "x_ref"))
    if given["u_ref"] is not None:
        references = checked(
            given["u_ref"], balances.inputs + balances.flows, "u_ref", schedule.input_references.T, many=True
        )
        schedule = replace(
            schedule, input_references=as_array(np.atleast_2d(references), "u_ref"), references_advance=True
        )
    if given["prices"] is not None:
        schedule = scheduler.with_prices(schedule, given["prices"])
    if given["limits"] is not None:
        schedule = scheduler.with_limits(schedule, given["limits"], advancing=True)
    return schedule
