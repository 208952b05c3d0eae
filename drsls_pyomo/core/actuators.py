"""Hard limits on the inputs and on their change from step to step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.arrays import Array, Indices, Mask, as_array, frozen
from ..support.files import plain
from .curves import Curves

ABSENT = {"lower": -np.inf, "upper": np.inf, "rate": np.inf}


def levels_between(levels: Array, lower: float, upper: float) -> Array:
    return levels[(lower <= levels) & (levels <= upper)]


@dataclass(frozen=True, eq=False)
class Actuators:
    """One entry for each input. A limit that is absent is infinite."""

    lower: Array
    upper: Array
    rate: Array

    def __post_init__(self) -> None:
        if (crossed := self.lower > self.upper).any():
            raise InputError(f"actuators: the lower limit of input {crossed.argmax() + 1} is above its upper one")
        if (self.rate < 0).any():
            raise InputError("actuators.rate must not be negative")

    @classmethod
    def unlimited(cls, m: int) -> "Actuators":
        return cls(*(frozen(np.full(m, absent)) for absent in ABSENT.values()))

    @classmethod
    def from_dict(cls, stored: Any, m: int) -> "Actuators":
        """From lists by input, in which None stands for no limit."""
        limits = []
        for key, absent in ABSENT.items():
            values = stored.get(key) if isinstance(stored, Mapping) else None
            if not isinstance(values, list):
                raise InputError(f"actuators.{key} must be a list of {m} limits")
            numbers = as_array([0 if value is None else value for value in values], f"actuators.{key}", (m,))
            limits.append(frozen(np.where([value is None for value in values], absent, numbers)))
        return cls(*limits)

    def to_dict(self) -> dict[str, list[float | None]]:
        return dict(plain(vars(self)))

    def __bool__(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper, self.rate]).any())

    def scaled(self, scale: Array) -> "Actuators":
        return Actuators(self.lower / scale, self.upper / scale, self.rate / scale)

    def straight(self, curves: Curves, n: int, near: Array | None = None) -> "Actuators":
        """A rate is taken at the slope `near` an input, or else where it allows the most. `n` counts the states."""
        slopes = np.ones(len(self.rate)) if near is None else curves.slopes_at(curves.straight(near, n), n)
        for curve in curves if near is None else ():
            if curve.column >= n:
                slopes[curve.column - n] = (np.diff(curve.knots) / np.diff(curve.values)).min()
        return Actuators(curves.straight(self.lower, n), curves.straight(self.upper, n), self.rate / slopes)

    def clip(self, wanted: Array, previous: Array | None) -> Array:
        """The nearest inputs that are allowed, indexed [..., input, run].

        After an input outside the range, the range wins over the rate.
        """
        if previous is not None and np.isfinite(self.rate).any():
            wanted = np.clip(wanted, previous - self.rate[:, None], previous + self.rate[:, None])
        return np.clip(wanted, self.lower[:, None], self.upper[:, None])


@dataclass(frozen=True, eq=False)
class InputRules:
    """What only a loop can keep to. One entry for each input."""

    safe: Array  # where it goes once there are no readings; NaN where it has no such place
    levels: tuple[Array, ...]  # the only values that it can take, rising; none where it can take any
    dwell: Indices  # the fewest steps between two switches
    least_move: Array  # a move is 0, or at least this
    exclusive: tuple[Indices, ...] = ()  # of each of these groups, at most one input is above its lower end

    @classmethod
    def none(cls, m: int) -> "InputRules":
        return cls(np.full(m, np.nan), (np.zeros(0),) * m, np.ones(m, dtype=np.intp), np.zeros(m))

    @property
    def stepped(self) -> Mask:
        return np.array([len(levels) > 0 for levels in self.levels])

    @property
    def stated(self) -> tuple[str, ...]:
        """The keys that leave gaps in what the inputs can take."""
        used = {"levels": self.stepped.any(), "least_move": self.least_move.any(), "exclusive": self.exclusive}
        return tuple(f"actuators.{key}" for key, is_used in used.items() if is_used)
