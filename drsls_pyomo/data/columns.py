"""The names of a problem's columns, and where each stands."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from .names import find_column


class Named:
    """Whatever has outputs, inputs and disturbances by name."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    numbers: Mapping[str, str]  # the names of the columns that were given by number
    moments: Any  # each column's mean and spread

    @property
    def columns(self) -> tuple[str, ...]:
        return self.states + self.inputs + self.disturbances

    @property
    def outputs(self) -> tuple[str, ...]:
        """The same as `states`."""
        return self.states

    @property
    def layout(self) -> dict[str, Any]:
        """What a model of these data keeps of them, by the names of its fields."""
        return {"outputs": self.states, "inputs": self.inputs, "disturbances": self.disturbances}

    def position(self, name: str, key: str) -> int:
        """The position among the states and inputs of a column that a table is keyed by."""
        names = self.states + self.inputs
        if name in names:
            return names.index(name)
        return find_column(self.numbers.get(name, name), [[known] for known in names], key)

    def input_position(self, name: str, key: str) -> int:
        if (column := self.position(name, key)) < len(self.states):
            raise InputError(f"{key}: {name!r} is an output, and this table is by input")
        return column - len(self.states)


@dataclass(frozen=True, eq=False)
class Columns(Named):
    """Those of a model that comes with no log."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...] = ()
    moments: Any = None
    numbers: Mapping[str, str] = field(default_factory=dict)
