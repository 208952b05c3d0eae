"""A planning loop as `drsls run` and a site drive it."""

from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.actuators import Actuators
from ..core.operated import Wiring
from ..core.schedule import LARGEST
from ..support.arrays import Array
from .loop import PlanningLoop
from .order_rules import Allowed

_LIVE_STEPS = 60  # A history that ended longer ago than this is being replayed, and the clock says nothing of it


class PlanHandle:
    def __init__(self, loop: PlanningLoop) -> None:
        self.loop = loop
        self._given: dict[str, Any] = {}
        self._measured: Array | None = None  # at the last tick

    @property
    def origin(self) -> str:
        return self.loop.origin

    @origin.setter
    def origin(self, checksum: str) -> None:
        self.loop.origin = checksum

    @cached_property
    def wiring(self) -> Wiring:
        brief = self.loop.brief
        balances = self.loop.brief.balances
        sensors = np.delete(brief.sensors, slice(balances.n + balances.m, balances.channels), axis=1)
        sizes = [*[brief.rates.max() * brief.horizon] * balances.n, *brief.rates * brief.horizon]
        sizes += [brief.horizon * setup.size for setup in self.loop.position.forecasts.setups]
        return Wiring(
            balances.outputs,
            balances.inputs,
            balances.disturbances,
            brief.task,
            balances.columns,
            brief.calendar.length,
            (),
            np.outer([-1, 1], sizes),
            np.clip(sensors, -LARGEST / 2, LARGEST / 2),
        )

    @property
    def actuators(self) -> Actuators:
        return self.loop.position.schedule.actuators

    @actuators.setter
    def actuators(self, limits: Actuators) -> None:
        self.loop._reschedule(replace(self.loop.position.schedule, actuators=limits))

    @property
    def commanded(self) -> Array:
        position = self.loop.position
        return position.past[-1 if position.decisions else -2, self.loop.brief.balances.input_columns].copy()

    @property
    def set_point(self) -> Array:
        return np.asarray(self.loop.position.schedule.set_points[0])

    @property
    def sees(self) -> bool:
        return bool((self.loop.position.unread[: len(self.loop.outputs)] <= self.loop.brief.horizon).any())

    def admitted(self, wanted: Array | None = None, before: Array | None = None) -> Array:
        position = self.loop.position
        previous = self.commanded if before is None else before
        allowed = Allowed.at(self.loop.brief, position.tick, self.actuators, previous, 0 * position.waits)
        return allowed.nearest(self.commanded if wanted is None else wanted)

    def overrule(self, u: Array) -> None:
        self.loop.overrule(u)

    def resume(self, x: Array, u: Array) -> None:
        """What is in transit stays so."""

    def schedule_next(self, x_ref: Any = None, prices: Any = None, limits: Any = None) -> None:
        given = {key: value for key, value in (("x_ref", x_ref), ("prices", prices), ("limits", limits)) if value}
        self.loop.rescheduled(self.loop.position.schedule, given)  # which raises now
        self._given |= given

    def _tick_at(self, now: datetime) -> int:
        calendar = self.loop.brief.calendar
        return calendar.tick(pd.Timestamp(now if calendar.zone else now.astimezone().replace(tzinfo=None)), "the clock")

    def _time_of(self, tick: int) -> Any:
        return self.loop.brief.calendar.times(np.array([tick]))[0]

    def tick(
        self, x: Array, applied: Array, disturbances: Array | None, is_followed: bool, now: datetime | None
    ) -> Array:
        """The outputs show what the last step brought, and where they cannot, its measured value does."""
        balances = self.loop.brief.balances
        position = self.loop.position
        tick = self._tick_at(now) if now and self.loop.brief.calendar.is_dated else -np.inf
        is_shown = (balances.delays[balances.channels :, : balances.n] == 0).any(axis=1)
        seen = None if self._measured is None else np.where(is_shown, np.nan, self._measured)
        self._measured = None if disturbances is None else disturbances[0]
        given = self._given
        self._given = {}
        return self.loop.step(
            x,
            applied=applied if position.decisions else None,
            disturbances=disturbances,
            time=self._time_of(int(tick)) if tick >= position.tick else None,
            seen=seen,
            **given,
        )

    def time_for_a_line(self, is_first: bool) -> Any:
        """A second run within one step takes that step again. Within a run, each line is at least one step on."""
        if not self.loop.brief.calendar.is_dated:
            return None
        ahead = (tick := self._tick_at(datetime.now(UTC))) - self.loop.position.tick
        return self._time_of(tick) if (0 if is_first else 1) <= ahead <= _LIVE_STEPS else None
