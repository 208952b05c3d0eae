"""Values that come by their columns' names: a dict or a pandas Series, wherever a vector is taken. NumPy alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from .arrays import as_array


def either(value: Any, other: Any, key: str, other_key: str) -> Any:
    """One setting that has two names."""
    if value is not None and other is not None:
        raise InputError(f"{other_key} is another name for {key}; give only one of the two")
    return other if value is None else value


def _entries(value: Any, names: Sequence[str]) -> Mapping[Any, Any] | None:
    """None for what has no labels. A Series or a frame with no text for labels has only positions."""
    if isinstance(value, Mapping):
        return value
    if not hasattr(value, "to_numpy") or not hasattr(value, "keys"):
        return None
    if not any(label in names for label in value.keys()):  # noqa: SIM118
        return dict(value.items()) if any(isinstance(label, str) for label in value.keys()) else None  # noqa: SIM118
    if repeated := [name for name in names if list(value.keys()).count(name) > 1]:
        raise InputError(f"the label {repeated[0]!r} stands twice")
    return {name: value[name] for name in names if name in value.keys()}  # noqa: SIM118


def in_order(
    value: Any, names: Sequence[str], key: str, absent: Any = None, others: bool = False, is_past: bool = False
) -> Any:
    """A labelled value with its columns along the last axis, in the order of `names`. Any other is left as it is.

    Args:
        value: Each label has a number, or a list with an entry for each step, whose last one stays.
        absent: By column, or for all, what stands for a label that is left out. By default none may be.
        others: Whether a dict may have further labels, as a whole row of a log does. A Series always may.
        is_past: Whether the lists end at the present, so that a short one reaches back with its first entry.
    """
    if (entries := _entries(value, names)) is None:
        return value
    unknown = [label for label in entries if label not in names]
    if unknown and not (others and all(name in entries for name in names)):
        raise InputError(f"{key}: there is no column {unknown[0]!r} here. {suggestion(str(unknown[0]), names)}")
    if absent is None and (lacking := [name for name in names if name not in entries]):
        raise InputError(f"{key} has no value for {lacking[0]!r}")
    defaults = absent if np.ndim(absent) else [absent] * len(names)
    columns = [
        as_array(entries.get(name, default), f"{key}.{name}", (), (None,), finite=False)
        for name, default in zip(names, defaults, strict=True)
    ]
    if not any(column.ndim for column in columns):
        return np.array(columns)
    steps = max(column.size for column in columns)
    pads = [(steps - column.size, 0) if is_past else (0, steps - column.size) for column in columns]
    return np.column_stack(
        [np.pad(column.ravel(), pad, mode="edge") for column, pad in zip(columns, pads, strict=True)]
    )
