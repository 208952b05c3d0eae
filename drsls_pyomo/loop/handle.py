"""What the rest of the package may do with a loop beyond its public methods: simulate it, export it, run it on site."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.schedule import Schedule
from ..support.arrays import Array
from .api import ControlLoop
from .learning.memory import Memory
from .runtime.design import LoopDesign
from .runtime.planner import Planner
from .runtime.recorder import Recorder
from .runtime.step import Runtime
from .runtime.supervisor import Status


class Handle:
    def __init__(self, loop: Any) -> None:
        self.loop: ControlLoop = loop

    @property
    def design(self) -> LoopDesign:
        return self.loop._runtime.design

    @property
    def planner(self) -> Planner:
        return self.loop._runtime.planner

    @property
    def schedule(self) -> Schedule:
        return self.loop._runtime.state.schedule

    @property
    def commanded(self) -> Array:
        """The latest input that was handed out."""
        return self.loop._runtime.state.commanded

    @property
    def remembered(self) -> Array | None:
        """The estimator's state, for what goes on through a restart."""
        state = self.loop._runtime.state
        return state.estimate.ahead if state.located and state.stepping else state.remembered

    @property
    def warnings(self) -> tuple[str, ...]:
        """From its design, unless it has been saved and loaded since."""
        return self.loop._warnings

    @property
    def origin(self) -> str:
        """A checksum of the file that a run on site began with."""
        return self.loop._origin

    @origin.setter
    def origin(self, checksum: str) -> None:
        self.loop._origin = checksum

    def advise(self, only: bool) -> None:
        """While it only advises, the actuators are not expected to follow."""
        self.loop._runtime.advising = only

    @property
    def set_point(self) -> Array:
        """The latest step's."""
        return self.loop._runtime.state.set_point

    @property
    def readable(self) -> Array:
        """The least and the most that each column can read, in straight units."""
        return self.loop._runtime.supervisor.watch.readable

    @property
    def sees(self) -> bool:
        """Whether any output has had a reading that it believed, within a horizon."""
        return not all(self.loop._runtime.blind_outputs())

    def admitted(self, wanted: Array | None = None, before: Array | None = None) -> Array:
        """The nearest input that is allowed after `before`. By default, both are the latest one."""
        runtime = self.loop._runtime
        return runtime.admit(runtime.applied if wanted is None else wanted, before)

    def overrule(self, u: Array) -> None:
        """This was handed out in place of the latest step's input."""
        self.loop._runtime.hand_out(u)

    def unlocate(self, u: Array) -> None:
        """Start afresh under that input. The next readings say where the plant is."""
        self.loop._runtime.unlocate(u)

    def schedule_next(self, x_ref: Any = None, prices: Any = None, limits: Any = None) -> None:
        """As if the next step were given them."""
        self.loop._runtime.state.schedule = self.loop._scheduled(x_ref, None, prices, limits)

    def twin(self, x: Array, u: Array, learns: bool = True) -> "Handle":
        """The same loop with the same limits, placed at (x, u) for a trial. This one is left as it is."""
        schedule = replace(self.schedule, set_points=self.schedule.set_points[-1:], previews=())
        runtime = Runtime.start(self.design, x, np.atleast_2d(u), schedule)
        runtime.state.remembered = self.remembered
        twin, memory = ControlLoop.__new__(ControlLoop), self.loop._memory if learns else None
        fresh = memory and Memory.start(memory.specification, memory.log, memory.informative, memory.plant)
        twin._take(runtime, Recorder(self.design), None, fresh)
        return Handle(twin)

    def trial_step(self, reading: Array, set_points: Array) -> tuple[Array, Status]:
        """A step that checks and logs nothing."""
        self.loop._runtime.state.schedule = replace(self.schedule, set_points=set_points)
        return self.loop._advance(reading, None, None)[0], self.loop.status
