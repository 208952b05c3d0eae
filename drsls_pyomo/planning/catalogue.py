"""The daily job: from the sales, the stock and the open orders to each item's order. It keeps nothing."""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.alarm import Status
from ..errors import InputError
from ..support.arrays import Array
from .daily_files import Today, read_today
from .forecaster import FEW
from .item_loops import Item, for_each, items_of
from .loop import PlanningLoop
from .problem import PlanningProblem, as_planning
from .sharing import within_shared_limits
from .silences import silent_since


@dataclass(frozen=True, eq=False)
class Order:
    inputs: Array | None  # None where the item cannot be planned
    status: Status
    notes: list[str] = field(default_factory=list)
    loop: PlanningLoop | None = None  # where a shared limit may still change it


def _unplanned(*reasons: str) -> Order:
    return Order(None, "fallback", [*reasons, "so nothing is ordered"])


def _planned(item: Item, today: Today, shares: bool) -> Order:
    if today.faults:
        return _unplanned(*today.faults)
    assert today.state is not None
    since = silent_since(item.history)
    try:
        loop, notes = item.loop(shares)
        no_demand = None if since is None else np.zeros((loop.brief.horizon, len(item.history.disturbances)))
        inputs = loop.step(today.state, disturbances=no_demand, open_orders=today.open_orders)
        loop.refuse_unsound(probes=not item.name)
    except InputError as error:
        if not item.name:
            raise
        return _unplanned(str(error))
    doubts = [f"{item.fault}, and was left out"] if item.fault else []
    if since is not None:
        doubts.append(f"it has sold nothing since {item.history.calendar.label(since)}, so no more demand is expected")
    is_makeshift = bool(doubts) or loop.position.forecasts.count < FEW
    alarms = [alarm.message for alarm in loop.alarms]
    return Order(
        inputs, "fallback" if is_makeshift else loop.status, [*doubts, *alarms, *notes], loop if shares else None
    )


def _fitted(orders: list[Order]) -> tuple[list[Order], dict[str, float]]:
    """Within the shared limits, and with their shadow prices."""
    loops = {place: order.loop for place, order in enumerate(orders) if order.loop}
    if not loops:
        return orders, {}
    found = within_shared_limits([loop.planner for loop in loops.values()], [loop.decision for loop in loops.values()])
    fitted = orders.copy()
    for place, inputs in zip(loops, found.inputs, strict=True):
        order = orders[place]
        assert order.inputs is not None
        notes = [f"the shared limit {table!r} cannot be kept" for table in found.broken]
        if not np.allclose(inputs, order.inputs):
            notes.append(f"without the shared limits it would be {', '.join(f'{value:.6g}' for value in order.inputs)}")
        status = "relaxed" if found.broken and order.status == "ok" else order.status
        fitted[place] = replace(order, inputs=inputs, status=status, notes=[*order.notes, *notes])
    return fitted, found.shadow_prices


def _frame(problem: PlanningProblem, orders: list[Order], others: list[Any]) -> pd.DataFrame:
    history = problem.history
    index = history.calendar.times(np.array([history.end])).rename("time") if history.items is None else history.items
    if others:
        index = index.append(pd.Index(others)).set_names(index.names)
    inputs = [np.zeros(problem.m) if order.inputs is None else order.inputs for order in orders]
    frame = pd.DataFrame(inputs, index, list(problem.inputs))
    frame["status"] = [order.status for order in orders]
    frame["note"] = ["; ".join(order.notes).replace("; so ", ", so ") for order in orders]
    return frame


def plan(problem: Any, state: Any, open_orders: Any = None, executor: Executor | None = None) -> pd.DataFrame:
    """The inputs for the step after the history, for each item. Nothing is kept between two calls.

    Args:
        problem: One whose data are a history, of a catalogue or of one item.
        state: The outputs now, by item: a frame or a file.
        open_orders: All that is on its way, with the item, `due` and a column for each input. Without it, what is on
            its way is the problem's `u0`, or else nothing.
        executor: Plans the items side by side. A Dask client will do.

    Returns:
        A row for each item, with each input, a `status` and a `note`. The status is "ok"; "relaxed" where the note
        names a limit or a forecast to look at; or "fallback" for an item that is new, dead, faulty or missing from a
        file. Its `attrs["shadow_prices"]` has the change in cost for one unit more of each shared limit at this step.

    Example:
        >>> shop = drsls.load_problem("models/stock.toml")
        >>> drsls.plan(shop, {"stock": 40})["status"].tolist()
        ['ok']
    """
    problem = as_planning(problem, "plan")
    if taken := {"status", "note"} & set(problem.inputs):
        raise InputError(f"the orders have their own column {min(taken)!r}; give your input another name")
    items = items_of(problem)
    today, others = read_today(problem, state, open_orders)
    if not problem.is_catalogue and today[""].faults:
        raise InputError(today[""].faults[0])
    shares = problem.is_catalogue and bool(problem.brief.shared)
    orders = for_each(_planned, [(item, today[item.name], shares) for item in items], executor, "plan")
    if all(order.inputs is None for order in orders):
        raise InputError(f"no item can be planned. For {items[0].name!r}: {orders[0].notes[0]}")
    orders, shadow_prices = _fitted(orders)
    orders += [_unplanned("the history has no row for it") for _ in others]
    frame = _frame(problem, orders, list(others.values()))
    frame.attrs["shadow_prices"] = shadow_prices
    return frame
