"""What a daily job is told besides the sales: each item's outputs now, and what it has on order."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Array
from .items import KeyedRows
from .problem import PlanningProblem


@dataclass(frozen=True, eq=False)
class Today:
    """Of one item."""

    state: Array | None = None
    open_orders: pd.DataFrame | None = None
    faults: list[str] = field(default_factory=list)  # why its stock or its open orders are not known


def _amounts(rows: KeyedRows, names: list[str], key: str, faults: dict[str, list[str]]) -> Array:
    """[row, name]. A cell that holds no number is its item's fault."""
    columns = []
    for name in names:
        values, unread = rows.numbers(name, key)
        for row, fault in unread.items():
            faults[rows.texts[row]].append(fault)
        columns.append(values)
    return np.column_stack(columns)


def _states(problem: PlanningProblem, source: Any, faults: dict[str, list[str]]) -> tuple[KeyedRows, dict[str, Array]]:
    if not problem.is_catalogue and not hasattr(source, "keys") and np.asarray(source).dtype.kind in "fiu":
        if np.size(source) != problem.n:
            raise InputError(f"state must have a value for each of {list(problem.outputs)}")
        source = dict(zip(problem.outputs, np.ravel(source), strict=True))
    rows = KeyedRows.read(source, "state", problem.history, problem.outputs)
    values = _amounts(rows, list(problem.outputs), "state", faults)
    for text, fault in rows.repeated().items():
        faults[text].append(fault)
    for row, column in np.argwhere(~np.isfinite(values)).tolist():
        if not faults[rows.texts[row]]:
            place = rows.table.place(row, rows.table.find(problem.outputs[column], "state"))
            faults[rows.texts[row]].append(f"{place} is empty")
    return rows, dict(zip(rows.texts, values, strict=True))


def _open_orders(
    problem: PlanningProblem, source: Any, faults: dict[str, list[str]]
) -> tuple[KeyedRows, dict[str, pd.DataFrame]]:
    rows = KeyedRows.read(source, "open_orders", problem.history, ["due"])
    if not rows.texts:
        return rows, {}
    names = [name for name in problem.inputs if rows.has(name)] or list(problem.inputs[:1])
    frame = pd.DataFrame(_amounts(rows, names, "open_orders", faults), columns=names)
    frame = frame.reindex(columns=list(problem.inputs)).fillna(0.0)
    place = rows.table.find("due", "open_orders")
    frame["due"] = rows.times("due", "open_orders", problem.history.keys["time_format"])
    for row in np.flatnonzero(frame["due"].isna() & frame[names].any(axis=1)).tolist():
        faults[rows.texts[row]].append(f"{rows.table.place(row, place)} does not say when that order is due")
    by_item = frame.groupby(np.array(rows.texts))
    return rows, {str(text): own.dropna().sort_values(list(own)) for text, own in by_item}


def read_today(problem: PlanningProblem, state: Any, open_orders: Any) -> tuple[dict[str, Today], dict[str, Any]]:
    """By the name of each item that the history or either table has.

    Also the labels of those that the history lacks.
    """
    faults: dict[str, list[str]] = defaultdict(list)
    state_rows, states = _states(problem, state, faults)
    tables = [state_rows]
    orders: dict[str, pd.DataFrame] = {}
    if open_orders is not None:
        order_rows, orders = _open_orders(problem, open_orders, faults)
        tables.append(order_rows)
    known = set(problem.items.names)
    others = {
        text: label
        for rows in tables
        for text, label in zip(rows.texts, () if rows.labels is None else rows.labels, strict=False)
        if text not in known
    }
    if not known & states.keys():
        raise InputError(f"{state_rows.table.source} has a row for none of the history's items, such as {min(known)!r}")
    nothing = None if open_orders is None and problem.u0 is not None else pd.DataFrame()
    for name in known - states.keys():
        faults[name].append(f"{state_rows.table.source} has no row for it")
    found = {name: Today(states.get(name), orders.get(name, nothing), faults[name]) for name in (*known, *others)}
    return found, dict(sorted(others.items()))
