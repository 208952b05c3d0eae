"""Checked, read-only NumPy arrays from whatever the user passed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
_DEEPEST = 8  # no setting nests its lists nearly this deep


def frozen(values: Any) -> Array:
    """A read-only copy."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def _has_non_number(value: Any, depth: int = 0) -> bool:
    if isinstance(value, list | tuple):
        return depth > _DEEPEST or any(_has_non_number(item, depth + 1) for item in value)
    return isinstance(value, str | bytes | bool | dict | None) or bool(np.iscomplexobj(value))


def _describe(shape: tuple[int | None, ...]) -> str:
    if not shape:
        return "a single number"
    sizes = ["any" if size is None else str(size) for size in shape]
    return f"a list of length {sizes[0]}" if len(shape) == 1 else "of shape " + " x ".join(sizes)


def as_array(value: Any, key: str, *shapes: tuple[int | None, ...], finite: bool = True) -> Array:
    """`value` as a finite read-only array of one of `shapes`, where None stands for any size above 0."""
    try:
        if _has_non_number(value):
            raise ValueError
        array = frozen(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{key} must hold real numbers only, in rows of equal length") from None
    if shapes and not any(
        len(shape) == array.ndim
        and all(got == want or (want is None and got > 0) for got, want in zip(array.shape, shape, strict=True))
        for shape in shapes
    ):
        wanted = " or ".join(map(_describe, shapes))
        raise InputError(f"{key} must be {wanted}, but it is {_describe(array.shape)}")
    if finite and not np.isfinite(array).all():
        place = "".join(f"[{i + 1}]" for i in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{key}{place} is NaN or infinite; it must be a finite number")
    return array


def as_count(value: Any, key: str, least: int = 1) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def places_within(counts: Indices) -> Indices:
    """For groups of those sizes laid end to end, each item's place in its group: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.asarray(np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts))


def stack(states: Array, inputs: Array) -> Array:
    """y = (x_0 ... x_T, u_0 ... u_{T-1}) for each run, from arrays indexed [run, step, column]."""
    return np.hstack([states.reshape(len(states), -1), inputs.reshape(len(inputs), -1)])


def unstack(y: Array, n: int, m: int) -> tuple[Array, Array]:
    """The inverse of `stack`."""
    horizon = (y.shape[1] - n) // (n + m)
    split = n * (horizon + 1)
    return y[:, :split].reshape(-1, horizon + 1, n), y[:, split:].reshape(-1, horizon, m)


def distinct_directions(rows: Array) -> tuple[Array, Array]:
    """(directions, factors) with rows = factors @ directions. Rows that differ by a factor share a direction."""
    leading = rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)]
    normalised = rows / np.where(leading, leading, 1)[:, None] + 0.0  # the 0 turns -0.0 into 0.0
    numbers: dict[bytes, int] = {}
    which = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in normalised], dtype=np.intp)
    factors = np.zeros((len(rows), len(numbers)))
    factors[np.arange(len(rows)), which] = leading
    return normalised[np.unique(which, return_index=True)[1]], factors


def resolution(values: Array) -> float:
    """The smallest step between two values: a quantised sensor's, and next to nothing for any other."""
    steps = np.diff(np.unique(values))
    steps = steps[steps > 1e-9 * np.abs(values).max(initial=0)]
    return float(steps.min()) if len(steps) else 0.0
