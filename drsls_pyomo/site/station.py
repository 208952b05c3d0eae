"""One tick of a loop on site: read, step, and write if that is allowed."""

from datetime import datetime
from typing import Any

import numpy as np

from ..errors import InputError
from ..loop.handle import Handle
from ..loop.runtime.supervisor import Alarm
from ..support.arrays import Array
from ..support.files import plain
from .feeds import Feeds, value_ranges
from .logbook import Logbook
from .panel import Panel
from .site_file import Site

_ROUND_OFF = 1e-9
_MOST_UNKNOWN = 100  # writes in a row of which nobody knows whether they arrived


def recorded_columns(site: Site) -> list[str]:
    aims = [
        target
        for target in [*site.feeds, *(site.timetable.columns if site.timetable else ())]
        if target.path[0] == "set_points"
    ]
    return [*site.columns, *(f"{target.path[1]} set point" for target in aims)]


class Station:
    def __init__(self, handle: Handle, site: Site, panel: Panel, logbook: Logbook | None) -> None:
        self._handle, self._loop, self._site, self._panel, self._logbook = handle, handle.loop, site, panel, logbook
        self._feeds, self._ranges = Feeds(handle, site, panel), value_ranges(handle)
        self._has_started = self._is_followed = False
        self._lost_ticks = 0
        self._acting = handle.admitted()  # as far as is known
        self._sent: list[Array] = []  # what may be the last of our own writes to have arrived
        self._acknowledged = np.nan

    def _pass_over(self, missed: int) -> None:
        """The model moves on by each missed tick. After a whole horizon, the loop starts again from what it reads."""
        self._has_started &= missed < self._handle.design.horizon
        for _ in range(missed * self._has_started):
            self._is_followed = False
            self._handle.advise(only=True)
            self._loop.step(np.full(len(self._loop.outputs), np.nan), applied=self._acting)

    def _row(self) -> Array:
        """The loop's own monitors judge an output, however far off it is."""
        design, row = self._handle.design, []
        for name in design.columns:
            ranges = self._ranges[name][: 1 if name in design.states else 2]
            row.append(
                self._panel.value(self._site.columns[name], name, *ranges) if name in self._site.columns else np.nan
            )
        return np.where(design.baseline.is_sane(np.array(row)), row, np.nan)

    def _start(self, x: Array, u: Array) -> None:
        """With no bump where every output can be read, and otherwise from those that can."""
        if np.isfinite(x).any() and (np.isfinite(u).all() or self._sent):
            if np.isfinite(x).all():
                self._loop.reset(x, self._acting)
            else:
                self._handle.unlocate(self._acting)
            self._has_started = True

    def _step(self, x: Array, arguments: dict[str, Any]) -> Array:
        acknowledged = self._panel.switch("acknowledge")
        if acknowledged > 0 and self._acknowledged == 0:
            self._loop.acknowledge()
        self._acknowledged = self._acknowledged if np.isnan(acknowledged) else acknowledged
        self._handle.advise(only=not self._is_followed)
        for kind in ("x_ref", "prices", "limits"):
            try:
                self._handle.schedule_next(**{kind: arguments[kind]})
            except InputError as error:
                self._panel.alarms.append(Alarm("bad value", "", f"{error}, so the earlier values stand"))
        return self._loop.step(x, applied=self._acting, disturbances=arguments["disturbances"])

    def _within_rate(self, u: Array) -> Array:
        """Of our own last write too, whatever is read back."""
        for before in self._sent:
            if (np.abs(u - before) > self._handle.schedule.actuators.rate * (1 + _ROUND_OFF)).any():
                u = self._handle.admitted(u, before)
        return u

    def _take_readback(self, applied: Array) -> None:
        """While we do not write, an operator or the watchdog may have moved the inputs."""
        self._acting = np.where(np.isnan(applied), self._acting, applied)
        if not self._is_followed and np.isfinite(applied).all() and self._sent:
            self._sent = [self._acting]

    def _send(self, u: Array) -> None:
        sent = self._panel.send(dict(zip(self._site.inputs, u.tolist(), strict=False)))
        self._sent = (
            [u] if sent.is_written else [*self._sent, u][-_MOST_UNKNOWN:] if sent.may_have_arrived else self._sent
        )
        self._is_followed = sent.is_written
        self._acting = u if sent.is_written else self._acting

    def tick(self, stamp: datetime, missed: int, alarms: list[Alarm]) -> dict[str, Any]:
        """`alarms` are the program's own. Returns the line to print."""
        design, panel, loop = self._handle.design, self._panel, self._loop
        self._pass_over(missed)
        is_connected = panel.read(missed)
        panel.alarms += alarms
        if is_connected and self._lost_ticks >= design.horizon:  # the plant's watchdog may have taken it anywhere
            self._has_started = False
        self._lost_ticks = 0 if is_connected else self._lost_ticks + 1
        x, applied, measured = np.split(row := self._row(), [design.n, design.input_columns.stop])
        self._take_readback(applied)
        if not self._has_started:
            self._start(x, applied)
        manual = panel.switch("manual")
        u = wanted = (
            self._step(x, self._feeds.arguments(stamp.timestamp(), measured))
            if self._has_started
            else self._handle.admitted(self._acting)
        )
        if self._has_started and manual == 0:
            self._handle.overrule(u := self._within_rate(u))
            self._send(u)
        else:
            self._is_followed = False
        is_manual = is_connected and manual != 0  # a switch that cannot be read stops the writes too
        status = "fallback" if not self._has_started or np.isnan(manual) else loop.status
        status = panel.status("relaxed" if status == "ok" and not np.allclose(u, wanted) else status)
        is_handed_over = abs(manual) > 0
        panel.show(
            is_handed_over or (self._is_followed and self._handle.sees), None if is_handed_over else status, loop.alarms
        )
        status, raised = panel.status(status), [*loop.alarms, *panel.alarms]
        if self._logbook:
            aims = {
                f"{name} set point": aim
                for name, aim in zip(design.states, self._handle.set_point.tolist(), strict=True)
            }
            values = dict(zip(design.columns, row.tolist(), strict=True)) | aims
            self._logbook.add(
                stamp,
                values,
                "manual" if is_manual else status if self._site.inputs else "advising",
                raised,
                not missed,
            )
        more = {"x": plain(x), "written": self._is_followed, "manual": is_manual, "time": stamp.isoformat()}
        return {"u": u.tolist(), "status": status, "drifting": loop.drifting, "alarms": list(map(vars, raised))} | more

    def step_to_safety(self) -> bool:
        """One move towards actuators.safe, unless an operator has the inputs. Returns whether more are needed."""
        safe = self._handle.design.input_rules.safe
        if not (self._sent and self._panel.read(0) and self._panel.switch("manual") == 0):
            return False
        before = self._sent[-1]
        u = self._within_rate(self._handle.admitted(np.where(np.isnan(safe), before, safe), before))
        self._send(u)
        self._panel.show(False, "fallback")
        return self._is_followed and not np.array_equal(u, before) and bool((np.abs(u - safe) > 0).any())

    def finish(self) -> None:
        if self._logbook:
            self._logbook.finish(dict(zip(self._handle.design.inputs, self._acting.tolist(), strict=True)))
