"""From the keys of [cost], [[constraints]] and [actuators] to the task's rows."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.actuators import Actuators, InputRules
from ..core.task import HARD, LIMIT, PIECE, PRICE, SIDED, SIGNS, TERM, TRACKING, Limit, Rows, Task
from ..core.terms import Signals
from ..data.columns import Named
from ..errors import InputError
from ..support.arrays import Array, Mask, as_array
from ..support.labels import in_order
from .schema import ConstraintKeys, CostKeys, parse

ACTUATOR_BETA = 0.05  # where a bound cannot follow the clipping, clipping has to be rare
_SQUARED_SPREADS = 4  # a square's default range covers a reading this far from the logged mean, or from x0


def state_task(cost: CostKeys, tables: Sequence[ConstraintKeys], data: Named, signals: Signals, x0: Array) -> Task:
    rows = _cost_rows(cost, data, signals)
    is_read = np.isin(
        np.arange(signals.n + signals.m), signals.channels[rows.slopes[np.isin(rows.keys, TRACKING)].any(axis=0)]
    )
    reference = np.concatenate(
        [
            _reference(cost, "x_ref", signals.horizon + 1, data.states, is_read[: signals.n]),
            _reference(cost, "u_ref", signals.horizon, data.inputs, is_read[signals.n :]),
        ]
    )
    rows = dataclasses.replace(rows, ranges=_square_ranges(cost, rows, data, signals, reference, x0))
    task = Task(signals, rows, (), reference, Actuators.unlimited(signals.m), InputRules.none(signals.m))
    stated = [(f"constraints[{i}]", keys.name or f"constraint {i}", keys) for i, keys in enumerate(tables, start=1)]
    parts = [(name, keys, _limit_rows(keys, data, signals, key, name)) for key, name, keys in stated]
    on_inputs = [name for name, _, rows in parts if (rows.roles == HARD).all()]
    for name, keys, rows in sorted(parts, key=lambda part: (part[2].roles != HARD).any()):
        if (rows.roles == HARD).all():
            task = dataclasses.replace(task, rows=Rows.joined([task.rows, rows]))
            continue
        last = ((rows.slopes != 0) * signals.steps).max(axis=1)  # a row belongs to the last step that it reads
        groups = {f"{name}[k={k}]": last == k for k in np.unique(last)} if keys.per_step else {name: last >= 0}
        for label, group in groups.items():
            task = _with_limit(task, Limit(label, name, keys.beta or 1.0, keys.priority, keys.hard), rows.take(group))
    names = [limit.name for limit in task.limits] + on_inputs
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two constraints have the name {repeated[0]!r}")
    return task


def constraint_tables(constraints: Any) -> tuple[ConstraintKeys, ...]:
    if isinstance(constraints, str | Mapping) or not hasattr(constraints, "__iter__"):
        raise InputError("constraints must be a list of tables")
    return tuple(parse(ConstraintKeys, table, f"constraints[{i}]") for i, table in enumerate(constraints, start=1))


def with_actuator_limits(task: Task, actuators: Actuators, names: Sequence[str], signals: Signals) -> Task:
    """Each input's range and rate as one more CVaR limit."""
    for u, name in enumerate(names):
        picked = signals.column(signals.n + u)
        upper = Rows.of(signals, LIMIT, "upper", picked, -actuators.upper[u])
        lower = Rows.of(signals, LIMIT, "lower", -picked, actuators.lower[u])
        rows = Rows.joined([upper, lower, rate_rows(signals, signals.n + u, actuators.rate[u])])
        if (stated := np.isfinite(rows.offsets)).any():
            task = _with_limit(task, Limit(f"actuator {name}", "", ACTUATOR_BETA), rows.take(stated))
    return task


def _with_limit(task: Task, limit: Limit, rows: Rows) -> Task:
    owned = dataclasses.replace(rows, owners=np.full(len(rows), len(task.limits)))
    return dataclasses.replace(task, rows=Rows.joined([task.rows, owned]), limits=(*task.limits, limit))


def _reference(keys: CostKeys, key: str, steps: int, names: Sequence[str], is_read: Mask) -> Array:
    """A table may leave out the columns that the cost does not measure from it."""
    given = getattr(keys, key)
    width = len(names)
    values = in_order(np.zeros(width) if given is None else given, names, f"cost.{key}", np.where(is_read, np.nan, 0))
    if values is not given and len(lacking := np.flatnonzero(np.isnan(np.atleast_2d(values)).all(axis=0))):
        raise InputError(f"cost.{key} has no value for {names[lacking[0]]!r}")
    return np.broadcast_to(as_array(values, f"cost.{key}", (width,), (steps, width)), (steps, width)).ravel()


def _weights(keys: CostKeys, key: str, names: Sequence[str], steps: int) -> Array:
    """The rows of cost.Q, cost.R or cost.move that are not all 0, once for each step. A table is their diagonal."""
    given = np.zeros((1, len(names))) if getattr(keys, key) is None else getattr(keys, key)
    ordered = in_order(given, names, f"cost.{key}", absent=0.0)
    weight = as_array(
        np.diag(ordered) if ordered is not given and ordered.ndim == 1 else ordered, f"cost.{key}", (None, len(names))
    )
    return np.asarray(np.kron(np.eye(steps), weight[weight.any(axis=1)]), dtype=float)


def _sided_rows(keys: CostKeys, data: Named, signals: Signals) -> Iterator[Rows]:
    """above x max(v, 0) + below x max(-v, 0) is (above + below) / 2 x abs(v), and (above - below) / 2 x v."""
    prices: dict[int, dict[str, float]] = {}
    for side in ("above", "below"):
        for name, value in getattr(keys, side).items():
            price = float(as_array(value, f"cost.{side}.{name}", ()))
            prices.setdefault(data.position(name, f"cost.{side}"), {"above": 0.0, "below": 0.0})[side] = price
    for column, own in prices.items():
        if (both := own["above"] + own["below"]) < 0:
            raise InputError(f"cost.above and cost.below of {data.columns[column]!r} must not add up to less than 0")
        picked = signals.column(column)
        if both:
            yield Rows.of(signals, TERM, SIDED, both / 2 * picked, follows=True)
        yield Rows.of(signals, PRICE, SIDED, picked, follows=True, prices=(own["above"] - own["below"]) / 2)


def _cost_rows(keys: CostKeys, data: Named, signals: Signals) -> Rows:
    T = signals.horizon
    for key, needs in (("x_ref", "Q"), ("u_ref", "R"), ("b", "a")):
        if (
            getattr(keys, key) is not None
            and getattr(keys, needs) is None
            and (key == "b" or not (keys.above or keys.below))
        ):
            raise InputError(f"cost.{key} has no effect without cost.{needs}")
    on_moves = _weights(keys, "move", data.inputs, T)
    moves, on_before = signals.changes()
    terms = [
        Rows.of(signals, TERM, "Q", _weights(keys, "Q", data.states, T + 1) @ signals.states(), follows=True),
        Rows.of(signals, TERM, "R", _weights(keys, "R", data.inputs, T) @ signals.inputs(), follows=True),
        Rows.of(signals, TERM, "move", on_moves @ moves, on_before=on_moves @ on_before),
        *_sided_rows(keys, data, signals),
    ]
    for name, value in keys.final.items():
        if (column := data.position(name, "cost.final")) >= signals.n:
            raise InputError(f"cost.final: {name!r} is an input, and this table is by output")
        price = as_array(value, f"cost.final.{name}", ())
        terms.append(Rows.of(signals, PRICE, "final", signals.column(column)[-1:], prices=price))
    if keys.a is not None:
        terms.append(Rows.of(signals, PIECE, "a", *_pieces(keys.a, keys.b, signals.size, "cost.a", "cost.b")))
    for name, value in keys.price.items():
        picked = signals.column(data.position(name, "cost.price"))
        prices = as_array(value, f"cost.price.{name}", (), (T,))
        terms.append(Rows.of(signals, PRICE, "price", picked, prices=prices))
    return Rows.joined(terms)


def _square_ranges(keys: CostKeys, rows: Rows, data: Named, signals: Signals, reference: Array, x0: Array) -> Array:
    if keys.squared_range is not None and not keys.squared:
        raise InputError("cost.squared_range has no effect without cost.squared = true")
    is_tracking = np.isin(rows.keys, TRACKING)
    if keys.squared and not is_tracking.any():
        raise InputError("cost.squared has no effect without cost.Q or cost.R")
    if not keys.squared:
        return rows.ranges
    mean, spread = (part[signals.channels] for part in data.moments[:2])
    start = np.where(signals.channels < signals.n, x0[signals.channels % signals.n], mean)
    covering = (
        np.abs((np.array([mean, start]) - reference) @ rows.slopes.T).max(axis=0)
        + _SQUARED_SPREADS * np.abs(rows.slopes) @ spread
    )
    return np.asarray(is_tracking * (keys.squared_range or covering))


def _pieces(slopes: Any, offsets: Any, size: int, slope_key: str, offset_key: str) -> tuple[Array, Array]:
    matrix = np.atleast_2d(as_array(slopes, slope_key, (None, size), (size,)))
    if offsets is None:
        return matrix, np.zeros(len(matrix))
    shapes: list[tuple[int, ...]] = [(len(matrix),), ()] if len(matrix) == 1 else [(len(matrix),)]
    return matrix, np.atleast_1d(as_array(offsets, offset_key, *shapes))


def rate_rows(signals: Signals, column: int, rate: float) -> Rows:
    if (u := column - signals.n) < 0:
        change = np.diff(signals.states()[column :: signals.n], axis=0)
        return Rows.of(signals, LIMIT, "rate", np.vstack([change, -change]), -rate)
    change, on_before = (np.vstack([part[u :: signals.m], -part[u :: signals.m]]) for part in signals.changes())
    return Rows.of(signals, LIMIT, "rate", change, -rate, on_before=on_before)


def _limit_rows(keys: ConstraintKeys, data: Named, signals: Signals, key: str, name: str) -> Rows:
    if keys.hard == (keys.beta is not None):
        raise InputError(f"{key}: hard = true stands in place of beta" if keys.hard else f"{key}.beta is missing")
    parts = list(_limit_parts(keys, data, signals, key))
    if not parts:
        raise InputError(f"{key} limits nothing; give it upper, lower, weights, c, or rate with a horizon above 1")
    rows = Rows.joined(parts)
    if not rows.slopes.any():
        raise InputError(f"{key}.{'weights' if keys.weights else 'c'} is all zeros")
    on_outputs = rows.slopes[:, : signals.first_input].reshape(-1, signals.n).any(axis=0)
    if keys.hard and keys.c is not None:
        raise InputError(f"{key}.hard takes upper, lower, rate and weights; give any other limit a beta")
    roles = np.full(len(rows), HARD if keys.hard and not on_outputs.any() else LIMIT)
    return dataclasses.replace(rows, roles=roles, tables=np.full(len(rows), name))


def _sides(signals: Signals, picked: Array, levels: dict[str, tuple[str, Any]]) -> dict[int, Rows]:
    """By sign, the rows that keep `picked` on one side of a level. `levels` has each side's key and value."""
    return {
        SIGNS[side]: Rows.of(
            signals, LIMIT, side, SIGNS[side] * picked, -SIGNS[side] * as_array(value, key, (), (signals.horizon,))
        )
        for side, (key, value) in levels.items()
        if value is not None
    }


def _limit_parts(keys: ConstraintKeys, data: Named, signals: Signals, key: str) -> Iterator[Rows]:
    pairs: dict[str, dict[int, Rows]] = {}
    for side in ("upper", "lower"):
        for name, value in getattr(keys, side).items():
            column = data.position(name, f"{key}.{side}")
            levels = as_array(value, f"{key}.{side}.{name}", (), (signals.horizon,))
            rows = _sides(signals, signals.column(column), {side: (key, levels)})
            pairs.setdefault(repr(data.columns[column]), {}).update(rows)
            yield from rows.values()
    if bool(keys.weights) != (keys.at_most is not None or keys.at_least is not None):
        raise InputError(f"{key}: weights needs at_most or at_least, and those need weights")
    if keys.weights:
        total = sum(
            as_array(weight, f"{key}.weights.{name}", ()) * signals.column(data.position(name, f"{key}.weights"))
            for name, weight in keys.weights.items()
        )
        ends = {side: (f"{key}.{side}", getattr(keys, side)) for side in ("at_most", "at_least")}
        pairs["the weighted sum"] = _sides(signals, np.asarray(total), ends)
        yield from pairs["the weighted sum"].values()
    for what, pair in pairs.items():
        if len(pair) == 2 and (pair[1].offsets + pair[-1].offsets > 0).any():
            raise InputError(f"{key}: the lower limit of {what} is above its upper limit")
    for name, value in keys.rate.items():
        column = data.position(name, f"{key}.rate")
        rate = float(as_array(value, f"{key}.rate.{name}", ()))
        if rate < 0:
            raise InputError(f"{key}.rate.{name} must not be negative")
        yield rate_rows(signals, column, rate)
    if keys.c is not None:
        yield Rows.of(signals, LIMIT, "c", *_pieces(keys.c, keys.d, signals.size, f"{key}.c", f"{key}.d"))
    elif keys.d is not None:
        raise InputError(f"{key}.d has no effect without c")
