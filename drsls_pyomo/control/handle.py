"""What the rest of the package may do with a loop beyond its public methods: simulate it, export it, run it on site."""

from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from ..core.actuators import Actuators
from ..core.operated import Wiring
from ..core.schedule import Schedule
from ..support.arrays import Array
from .api import ControlLoop
from .learning.memory import Memory
from .runtime.design import LoopDesign
from .runtime.planner import StepPlanner
from .runtime.recorder import Recorder
from .runtime.settings import ABSURD
from .runtime.step import Runtime
from .runtime.supervisor import Status


class Handle:
    def __init__(self, loop: Any) -> None:
        self.loop: ControlLoop = loop

    @property
    def design(self) -> LoopDesign:
        return self.loop._runtime.design

    @property
    def planner(self) -> StepPlanner:
        return self.loop._runtime.planner

    @property
    def schedule(self) -> Schedule:
        return self.loop._runtime.state.schedule

    @property
    def commanded(self) -> Array:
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
        return self.loop._origin

    @origin.setter
    def origin(self, checksum: str) -> None:
        self.loop._origin = checksum

    @property
    def set_point(self) -> Array:
        return self.loop._runtime.state.set_point

    @property
    def sees(self) -> bool:
        return not all(self.loop._runtime.blind_outputs())

    def admitted(self, wanted: Array | None = None, before: Array | None = None) -> Array:
        runtime = self.loop._runtime
        return runtime.admit(runtime.applied if wanted is None else wanted, before)

    def overrule(self, u: Array) -> None:
        self.loop._runtime.hand_out(u)

    def resume(self, x: Array, u: Array) -> None:
        """Where an output cannot be read, the next readings say where the plant is."""
        if np.isfinite(x).all():
            self.loop.reset(x, u)
        else:
            self.loop._runtime.unlocate(u)

    def tick(
        self, x: Array, applied: Array, disturbances: Array | None, is_followed: bool, now: datetime | None
    ) -> Array:
        self.loop._runtime.advising = not is_followed
        return self.loop.step(x, applied=applied, disturbances=disturbances)

    def time_for_a_line(self, is_first: bool) -> None:
        return None

    @property
    def actuators(self) -> Actuators:
        return self.schedule.actuators

    @actuators.setter
    def actuators(self, limits: Actuators) -> None:
        self.loop._runtime.state.schedule = self.design.scheduler.with_actuators(self.schedule, limits)

    @cached_property
    def wiring(self) -> Wiring:
        design = self.design
        inputs = self.design.input_columns
        logged = design.curves.user(design.baseline.ends)
        widths = np.outer([-1, 1], np.maximum(np.ptp(logged, axis=0), design.baseline.spread))
        usual = logged + widths
        stated = np.array([self.actuators.lower, self.actuators.upper])
        usual[:, inputs] = np.where(np.isfinite(stated), stated, usual[:, inputs])
        most = logged + design.settings.implausible_widths * widths
        most[:, inputs] = design.curves.user(self.loop._runtime.supervisor.watch.readable)[:, inputs]
        sensors = design.curves.user(design.sensors)
        most = np.where(np.isfinite(sensors), sensors, most)
        most[:, : design.n] = (design.baseline.mean + ABSURD * np.outer([-1, 1], design.baseline.spread) / 2)[
            :, : design.n
        ]  # its monitors judge these
        task = design.task(self.schedule.reference(design.horizon))
        return Wiring(
            design.states,
            design.inputs,
            design.disturbances,
            task,
            design.columns,
            design.log_step,
            design.early,
            usual,
            most,
        )

    def schedule_next(self, x_ref: Any = None, prices: Any = None, limits: Any = None) -> None:
        self.loop._runtime.state.schedule = self.loop._scheduled(x_ref, None, prices, limits)

    def twin(self, x: Array, u: Array, learns: bool = True) -> "Handle":
        """The same loop with the same limits, placed at (x, u) for a trial. This one is left as it is."""
        schedule = replace(self.schedule, set_points=self.schedule.set_points[-1:], previews=())
        runtime = Runtime.start(self.design, x, np.atleast_2d(u), schedule)
        runtime.state.remembered = self.remembered
        twin = ControlLoop.__new__(ControlLoop)
        memory = self.loop._memory if learns else None
        fresh = memory and Memory.start(memory.specification, memory.log, memory.informative, memory.plant)
        twin._take(runtime, Recorder(self.design), None, fresh)
        return Handle(twin)

    def trial_step(self, reading: Array, set_points: Array) -> tuple[Array, Status]:
        """A step that checks and logs nothing."""
        self.loop._runtime.state.schedule = replace(self.schedule, set_points=set_points)
        return self.loop._advance(reading, None, None)[0], self.loop.status
