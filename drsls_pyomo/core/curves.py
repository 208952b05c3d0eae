"""Monotone curves between the user's units and the "straight" ones, in which the plant is linear. NumPy alone."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.arrays import Array, Indices, as_array, as_count
from .dynamics import Dynamics, Law

MAX_KNOTS = 1000
STEEPEST = 4.0  # on the logarithm of a slope: past a ratio of e^8 between two, a curve is a wall


def _through(values: Any, source: Array, target: Array) -> Array:
    """Along straight lines between the points, and along the outermost ones beyond them."""
    first, last = ((target[i] - target[j]) / (source[i] - source[j]) for i, j in ((1, 0), (-1, -2)))
    beyond = first * np.minimum(values - source[0], 0) + last * np.maximum(values - source[-1], 0)
    return np.asarray(np.interp(values, source, target) + beyond)


@dataclass(frozen=True, eq=False)
class Curve:
    column: int  # among the states and inputs
    knots: Array  # in the user's units. Those of a fit span the log
    values: Array  # the same points in straight units
    noise: Array  # at each knot, the size of the one-step error over its size in the whole log; at least 1

    @classmethod
    def from_points(cls, column: int, points: Any, key: str) -> "Curve":
        knots, values = as_array(points, key, (None, 2)).T
        if not 2 <= len(knots) <= MAX_KNOTS or min(np.diff(knots).min(), np.diff(values).min()) <= 0:
            raise InputError(f"{key} must hold from 2 to {MAX_KNOTS} pairs [value, straight value], both rising")
        return cls(column, knots, values, np.ones(len(knots)))

    def straight(self, values: Any) -> Array:
        return _through(values, self.knots, self.values)

    def user(self, values: Any) -> Array:
        return _through(values, self.values, self.knots)

    @property
    def middle(self) -> float:
        """The middle knot, which for a fit lies between the log's median and the middle of its range."""
        return float(np.median(self.knots))

    def bent(self, changes: Array) -> "Curve":
        """With those changes to the logarithms of its slopes, and scaled to span about the same values."""
        values = np.append(0, (np.diff(self.values) * np.exp(np.clip(changes, -STEEPEST, STEEPEST))).cumsum())
        values = self.values.mean() + self.values.std() * (values - values.mean()) / values.std()
        return Curve(self.column, self.knots, values, np.ones(len(values)))

    @cached_property
    def slopes(self) -> Array:
        """At each knot, the user's units in one straight unit. Taken between knots, it has no jumps."""
        return np.asarray(np.gradient(self.knots) / np.gradient(self.values))

    def slope_at(self, straight: Any) -> Array:
        return np.asarray(np.interp(straight, self.values, self.slopes))

    def noise_at(self, straight: Any) -> Array:
        return np.asarray(np.interp(straight, self.values, self.noise))


@dataclass(frozen=True, eq=False)
class Curves:
    """A column with no curve is the same in both units. `columns` says whose each entry along `axis` is.

    It is a list, or the first of a range.
    """

    each: tuple[Curve, ...] = ()

    def __iter__(self) -> Iterator[Curve]:
        return iter(self.each)

    def __len__(self) -> int:
        return len(self.each)

    def _mapped(self, way: Any, values: Array, columns: int | Indices, axis: int, found: Array) -> Array:
        source = values.swapaxes(0, axis)
        target = found.swapaxes(0, axis)
        for curve in self.each:
            own = curve.column - columns if isinstance(columns, int) else columns == curve.column
            if not isinstance(own, int) or 0 <= own < len(source):
                target[own] = way(curve, source[own])
        return found

    def straight(self, values: Array, columns: int | Indices = 0, axis: int = -1) -> Array:
        return self._mapped(Curve.straight, values, columns, axis, values.astype(float)) if self.each else values

    def user(self, values: Array, columns: int | Indices = 0, axis: int = -1) -> Array:
        return self._mapped(Curve.user, values, columns, axis, values.astype(float)) if self.each else values

    def slopes_at(self, straight: Array, columns: int | Indices = 0) -> Array:
        return self._mapped(Curve.slope_at, straight, columns, -1, np.ones(straight.shape))

    def noise_at(self, straight: Array, columns: int | Indices = 0) -> Array:
        return self._mapped(Curve.noise_at, straight, columns, -1, np.ones(straight.shape))

    def to_list(self) -> list[dict[str, Any]]:
        return [{"column": one.column, "points": np.column_stack([one.knots, one.values]).tolist()} for one in self]

    @classmethod
    def from_list(cls, stored: Any, count: int) -> "Curves":
        if not isinstance(stored, list) or not all(isinstance(one, dict) for one in stored):
            raise InputError("curves must be a list of tables, each with a column and its points")
        columns = [as_count(one.get("column"), "a curve's column", 0) for one in stored]
        if len(set(columns)) < len(columns) or max(columns, default=0) >= count:
            raise InputError(f"the curves' columns must be different, and below {count}")
        pairs = zip(columns, stored, strict=True)
        return cls(tuple(Curve.from_points(column, one.get("points"), "a curve's points") for column, one in pairs))


@dataclass(frozen=True, eq=False)
class CurvedDynamics(Dynamics):
    """A plant to simulate. `roll` takes and gives the user's units, but for the noise, which acts on the inside."""

    curves: Curves = field(default=Curves(), kw_only=True)

    @classmethod
    def around(cls, plant: Dynamics, curves: Curves) -> "CurvedDynamics":
        return cls(plant.A, plant.B, delay=plant.delay, curves=curves)

    def roll(self, past: Array, noise: Array, law: Law, taps: Array | None = None) -> Array:
        if not (curves := self.curves):
            return super().roll(past, noise, law, taps)
        n = self.n
        plants = () if taps is None else taps.shape[:-2]
        seen = np.zeros((*plants, noise.shape[-3] + 1, n + self.m, noise.shape[-1]))

        def straight_law(k: int, run: Array) -> Array:
            seen[..., k, :n, :] = curves.user(run[..., k, :n, :], axis=-2)
            seen[..., k, n:, :] = law(k, seen[..., : k + 1, :, :])
            return curves.straight(seen[..., k, n:, :], n, axis=-2)

        run = super().roll(curves.straight(past, axis=-2), noise, straight_law, taps)
        seen[..., -1, :n, :] = curves.user(run[..., -1, :n, :], axis=-2)
        return seen
