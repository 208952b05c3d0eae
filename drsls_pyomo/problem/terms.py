"""Turn the cost and constraint keys into affine pieces over y."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..logs.names import find_column
from ..logs.trajectories import Trajectories
from ..support.arrays import Array, as_array, frozen
from .definition import Cost, Risk, signal_steps
from .schema import ConstraintKeys, CostKeys, parse


def column_position(name: str, data: Trajectories, key: str) -> int:
    """The position among the states and inputs of a column that a table is keyed by."""
    names = data.states + data.inputs
    return find_column(
        name if name in names else data.numbers.get(name, name), [[known] for known in names], key
    )


def build_cost(values: Any, n: int, m: int, T: int) -> Cost:
    keys = parse(CostKeys, values, "cost")
    size = n * (T + 1) + m * T
    rows, targets = [np.zeros((0, size))], [np.zeros(0)]
    for weight_key, reference_key, width, steps, start in (
        ("Q", "x_ref", n, T + 1, 0),
        ("R", "u_ref", m, T, n * (T + 1)),
    ):
        weight, reference = getattr(keys, weight_key), getattr(keys, reference_key)
        if weight is None:
            if reference is not None:
                raise InputError(f"cost.{reference_key} has no effect without cost.{weight_key}")
            continue
        weight = as_array(weight, f"cost.{weight_key}", (None, width))
        reference = as_array(
            np.zeros(width) if reference is None else reference,
            f"cost.{reference_key}",
            (width,),
            (steps, width),
        )
        block = np.kron(np.eye(steps), weight[weight.any(axis=1)])
        rows.append(np.pad(block, ((0, 0), (start, size - start - block.shape[1]))))
        targets.append(block @ np.broadcast_to(reference, (steps, width)).ravel())
    if keys.a is None and keys.b is not None:
        raise InputError("cost.b has no effect without cost.a")
    a, b = (
        (np.zeros((0, size)), np.zeros(0))
        if keys.a is None
        else _pieces(keys.a, keys.b, size, "cost.a", "cost.b")
    )
    cost = Cost(frozen(np.vstack(rows)), frozen(np.concatenate(targets)), frozen(a), frozen(b))
    if cost.lipschitz == 0:
        raise InputError("the cost is constant; give cost.Q, cost.R or cost.a an entry other than 0")
    return cost


def _pieces(slopes: Any, offsets: Any, size: int, slope_key: str, offset_key: str) -> tuple[Array, Array]:
    matrix = np.atleast_2d(as_array(slopes, slope_key, (None, size), (size,)))
    if offsets is None:
        return matrix, np.zeros(len(matrix))
    shapes: list[tuple[int, ...]] = [(len(matrix),), ()] if len(matrix) == 1 else [(len(matrix),)]
    return matrix, np.atleast_1d(as_array(offsets, offset_key, *shapes))


def build_constraints(tables: Sequence[Mapping[str, Any]], data: Trajectories, T: int) -> tuple[Risk, ...]:
    n, m = len(data.states), len(data.inputs)
    steps = signal_steps(n, m, T)
    risks = []
    for number, table in enumerate(tables, start=1):
        key = f"constraints[{number}]"
        keys = parse(ConstraintKeys, table, key)
        blocks = list(_rows(keys, data, T, key))
        if not sum(len(d) for _, d in blocks):
            raise InputError(f"{key} limits nothing; give it upper, lower, c, or rate with a horizon above 1")
        c, d = np.vstack([c for c, _ in blocks]), np.concatenate([d for _, d in blocks])
        if not c.any():
            raise InputError(f"{key}.c is all zeros")
        name = keys.name or f"constraint {number}"
        if not keys.per_step:
            risks.append(Risk(name, keys.beta, frozen(c), frozen(d)))
            continue
        last = ((c != 0) * steps).max(axis=1)  # a row belongs to the last step that it reads
        risks += [
            Risk(f"{name}[k={k}]", keys.beta, frozen(c[last == k]), frozen(d[last == k]))
            for k in np.unique(last)
        ]
    names = [risk.name for risk in risks]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two constraints have the name {repeated[0]!r}")
    return tuple(risks)


def _rows(keys: ConstraintKeys, data: Trajectories, T: int, key: str) -> Iterator[tuple[Array, Array]]:
    n, m = len(data.states), len(data.inputs)
    size = n * (T + 1) + m * T

    def selector(column: int) -> Array:
        """Picks a state at k = 1 ... T, or an input at k = 0 ... T-1."""
        first, spacing = (n + column, n) if column < n else (n * T + column, m)
        rows = np.zeros((T, size))
        rows[np.arange(T), first + spacing * np.arange(T)] = 1
        return rows

    uppers: dict[int, Array] = {}
    for side, sign in (("upper", 1), ("lower", -1)):
        for name, value in getattr(keys, side).items():
            column = column_position(name, data, f"{key}.{side}")
            limit = np.broadcast_to(as_array(value, f"{key}.{side}.{name}", (), (T,)), T)
            if sign > 0:
                uppers[column] = limit
            elif (limit > uppers.get(column, np.inf)).any():
                raise InputError(f"{key}: the lower limit of {name!r} is above its upper limit")
            yield sign * selector(column), -sign * limit
    for name, value in keys.rate.items():
        column = column_position(name, data, f"{key}.rate")
        limit = as_array(value, f"{key}.rate.{name}", ())
        if column < n or limit < 0:
            raise InputError(f"{key}.rate.{name} must name an input, and must not be negative")
        change = np.diff(selector(column), axis=0)
        yield np.vstack([change, -change]), np.full(2 * (T - 1), -limit)
    if keys.c is not None:
        yield _pieces(keys.c, keys.d, size, f"{key}.c", f"{key}.d")
    elif keys.d is not None:
        raise InputError(f"{key}.d has no effect without c")
