"""How far the true [A B] may lie from the nominal one. Only this module knows the set's two shapes.

A number bounds the induced l1 norm of an error, in scaled units. A matrix bounds each of its entries.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..support.arrays import Array, as_array, frozen
from .dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class BoundedDynamics(Dynamics):
    """The nominal dynamics, with the bounds on their error."""

    error_A: Array
    error_B: Array

    @classmethod
    def around(cls, nominal: Dynamics, error_A: Any, error_B: Any) -> "BoundedDynamics":
        errors = (
            as_array(error_A, "model.error_A", (), nominal.A.shape),
            as_array(error_B, "model.error_B", (), nominal.B.shape),
        )
        for key, error in zip("AB", errors, strict=True):
            if (error < 0).any():
                raise InputError(f"model.error_{key} must not be negative")
        return cls(nominal.A, nominal.B, *errors, delay=nominal.delay)

    @property
    def arrays(self) -> dict[str, Any]:
        return {"A": self.A, "B": self.B, "error_A": self.error_A, "error_B": self.error_B}

    def to_dict(self) -> dict[str, Any]:
        listed = {key: value.tolist() for key, value in self.arrays.items()}
        return listed | {"lags": self.lags, "delay": list(self.delay)}

    @property
    def _pairs(self) -> tuple[tuple[Array, Array], ...]:
        return (self.error_A, self.A), (self.error_B, self.B)

    @property
    def entry_errors(self) -> Array | None:
        """The bound on each entry of [A B], where the errors are stated that way."""
        norms = [error for error, _ in self._pairs if error.ndim == 0]
        if len(norms) == 2 or any(error > 0 for error in norms):
            return None
        return np.hstack([np.broadcast_to(error, matrix.shape) for error, matrix in self._pairs])

    @property
    def column_errors(self) -> Array:
        """The bound on the l1 norm of the error in each column of [A B]."""
        return np.concatenate(
            [error.sum(axis=0) if error.ndim else np.full(matrix.shape[1], error) for error, matrix in self._pairs]
        )

    @cached_property
    def error(self) -> float:
        """The paper's e = max(e_A, e_B). With lags, a value is read once at each of them, and those errors add up."""
        return float(self.spread_out(self.column_errors).reshape(self.depth + 1, -1).sum(axis=0).max())

    @property
    def slot_errors(self) -> Array:
        """From the sizes of what [A B] acts on to the error in each slot of w_k: each entry of it, or else its norm."""
        entries = self.entry_errors
        return self.column_errors[None] if entries is None else entries

    @property
    def slot_width(self) -> int:
        """How many entries of w share a slot."""
        return self.n // len(self.slot_errors)

    def _units(self, scale: Array) -> list[Array]:
        """What turns each entry of A, and of B, into scaled units."""
        return [np.tile(part, self.lags) / scale[: self.n, None] for part in np.split(scale, [self.n])]

    def scaled(self, scale: Array) -> Self:
        """Only the recursion and its bounds change units."""
        parts = zip(self.arrays.items(), 2 * self._units(scale), strict=True)
        arrays: dict[str, Any] = {key: frozen(part * units) if part.ndim else part for (key, part), units in parts}
        return replace(self, **arrays)

    def contains(self, plant: Dynamics, scale: Array) -> bool:
        if plant.taps.shape != self.taps.shape or plant.places != self.places:
            return False
        for (error, nominal), true, units in zip(self._pairs, (plant.A, plant.B), self._units(scale), strict=True):
            size = np.abs(true - nominal) if error.ndim else (np.abs(true - nominal) * units).sum(axis=0)
            if (size > error * (1 + 1e-9) + 1e-15).any():
                return False
        return True

    def corner_choices(self, scale: Array) -> list[tuple[int, Array]]:
        """A corner of the set takes one row of each of these tables, and adds it to that column of [A B]."""
        choices = []
        column = 0
        for (error, _), units in zip(self._pairs, self._units(scale), strict=True):
            for sizes in (error if error.ndim else error / units).T:
                steps = np.diag(sizes)
                tables = [np.array([step, -step]) for step in steps] if error.ndim else [np.vstack([steps, -steps])]
                choices += [(column, table) for table in tables]
                column += 1
        return choices

    def corners(self, picks: Any, scale: Array) -> Array:
        """The changes to [A B] at the corners that take these rows, indexed [corner, choice]."""
        changes = np.zeros((len(picks), self.n, len(self.places)))
        for (column, table), rows in zip(self.corner_choices(scale), np.transpose(picks), strict=True):
            changes[:, :, column] += table[rows]
        return changes

    def random_picks(self, count: int, generator: np.random.Generator, scale: Array) -> Any:
        sizes = [len(table) for _, table in self.corner_choices(scale)]
        return generator.integers(sizes, size=(count, len(sizes)))
