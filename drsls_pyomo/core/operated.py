"""What a program that runs a loop needs of it, beyond its public methods. Each kind of loop has its own."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Protocol

from ..support.arrays import Array
from .actuators import Actuators
from .face import Loop
from .task import Task


@dataclass(frozen=True, eq=False)
class Wiring:
    """What a site file has to fit."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    task: Task
    task_columns: tuple[str, ...]  # by which its rows go
    step: float | None  # in the data's unit of time
    early: tuple[int, ...]  # the inputs that the log had beside the reading which they had already moved
    usual: Array  # [lower or upper, column]: where an error code may be a true value
    most: Array  # and where any value has to lie

    @property
    def columns(self) -> tuple[str, ...]:
        return self.outputs + self.inputs + self.disturbances

    @property
    def horizon(self) -> int:
        return self.task.signals.horizon

    def ranges(self, name: str) -> tuple[Array, Array]:
        place = self.columns.index(name)
        return self.usual[:, place], self.most[:, place]


class Operated(Protocol):
    origin: str  # a checksum of the file that a run on site began with
    actuators: Actuators

    @property
    def loop(self) -> Loop: ...

    @property
    def wiring(self) -> Wiring: ...

    @property
    def commanded(self) -> Array:
        """The latest input that was handed out."""

    @property
    def set_point(self) -> Array:
        """The latest step's."""

    @property
    def sees(self) -> bool:
        """Whether any output has had a reading that it believed, within a horizon."""

    def admitted(self, wanted: Array | None = None, before: Array | None = None) -> Array:
        """The nearest input that is allowed after `before`. By default, both are the latest one."""

    def overrule(self, u: Array) -> None:
        """This was handed out in place of the latest step's input."""

    def resume(self, x: Array, u: Array) -> None:
        """After a start or a long gap, with no bump. Some of x may be NaN."""

    def schedule_next(self, x_ref: Any = None, prices: Any = None, limits: Any = None) -> None:
        """As if the next step were given them."""

    def tick(
        self, x: Array, applied: Array, disturbances: Array | None, is_followed: bool, now: datetime | None
    ) -> Array:
        """A step by the clock. `is_followed` says whether its last input was written."""

    def time_for_a_line(self, is_first: bool) -> Any:
        """What the clock says to a step of `drsls run` that is given no time, or None."""
