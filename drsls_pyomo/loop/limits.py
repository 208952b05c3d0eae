"""Move the limits of a running loop. They are offsets of its rows, so nothing is built again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from ..support.arrays import Array, as_array
from .blueprint import Blueprint

_SIGNS = {"upper": 1, "lower": -1}


def moved(blueprint: Blueprint, offsets: Array, name: str, sides: Mapping[str, Any]) -> Array:
    """New offsets. Each side is a table by column, or one value where the limit has only one column."""
    rows, T, columns = blueprint.rows, blueprint.horizon, blueprint.states + blueprint.inputs
    stated = [(number, limit) for number, limit in enumerate(blueprint.limits) if limit.table]
    if not (named := [number for number, limit in stated if name in (limit.name, limit.table)]):
        tables = dict.fromkeys(limit.table for _, limit in stated)
        raise InputError(
            f"there is no limit {name!r}. " + (suggestion(str(name), tables) if tables else "This loop has none")
        )
    if not sides:
        raise InputError("set_limits needs upper, lower or both")
    entry, keys, offsets = np.abs(rows.slopes).argmax(axis=1), np.array(rows.keys), offsets.copy()
    column = blueprint.channels[entry]
    first_input = blueprint.n * (T + 1)
    place = np.where(entry < first_input, entry // blueprint.n - 1, (entry - first_input) // blueprint.m)
    own = {side: np.isin(rows.owners, named) & (keys == side) for side in _SIGNS}
    for side, given in sides.items():
        limited = [columns[number] for number in np.unique(column[own[side]])]
        if not limited:
            raise InputError(
                f"{name!r} has no {side} limit to move; state one in the problem, and build the loop again"
            )
        if not isinstance(given, Mapping) and len(limited) > 1:
            raise InputError(f"{side} must be a table by column, since {name!r} limits {limited}")
        for key, value in given.items() if isinstance(given, Mapping) else [(limited[0], given)]:
            if key not in limited:
                raise InputError(f"{name!r} has no {side} limit on {key!r}. {suggestion(str(key), limited)}")
            levels = np.broadcast_to(as_array(value, f"{side}.{key}", (), (T,)), T)
            chosen = own[side] & (column == columns.index(key))
            offsets[chosen] = -_SIGNS[side] * levels[place[chosen]]
    uppers = dict(zip(entry[own["upper"]], -offsets[own["upper"]], strict=True))
    for row in np.flatnonzero(own["lower"]):
        if offsets[row] > uppers.get(entry[row], np.inf):
            raise InputError(f"{name!r}: the lower limit of {columns[column[row]]!r} would be above its upper limit")
    return offsets
