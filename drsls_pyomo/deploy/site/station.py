"""One tick of a loop on site: read, step, and write if that is allowed."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

import numpy as np

from ...core.alarm import Alarm
from ...core.operated import Operated
from ...errors import InputError
from ...support.arrays import Array, Mask
from ...support.files import plain
from .feeds import Feeds
from .logbook import Logbook
from .panel import Panel
from .site_file import Site

log = logging.getLogger("drsls_pyomo")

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
    def __init__(self, handle: Operated, site: Site, panel: Panel, logbook: Logbook | None) -> None:
        self._handle = handle
        self._loop = handle.loop
        self._wiring = handle.wiring
        self._site = site
        self._panel = panel
        self._logbook = logbook
        self._feeds = Feeds(self._wiring, site, panel)
        self._has_started = False
        self._is_followed = np.zeros(len(self._loop.inputs), dtype=bool)  # whether the last tick wrote that input
        self._lost_ticks = 0
        self._acting = handle.admitted()  # as far as is known
        self._sent: list[Array] = []  # what may be the last of our own writes to have arrived
        self._acknowledged = np.nan

    def _pass_over(self, missed: int) -> None:
        """The model moves on by each missed tick. After a whole horizon, the loop starts again from what it reads."""
        self._has_started &= missed < self._wiring.horizon
        for _ in range(missed * self._has_started):
            self._is_followed[:] = False
            with suppress(InputError):  # it has yet to be given its schedule
                self._handle.tick(np.full(len(self._loop.outputs), np.nan), self._acting, None, False, None)

    def _row(self) -> Array:
        tags = self._site.columns
        return np.array(
            [
                self._panel.value(tags[name], name, *self._wiring.ranges(name)) if name in tags else np.nan
                for name in self._wiring.columns
            ]
        )

    @contextmanager
    def _around(self, is_taken: Mask) -> Iterator[None]:
        """While some inputs are an operator's, the loop plans with those where they stand."""
        stated = self._handle.actuators
        names = self._loop.inputs
        taken = np.flatnonzero(is_taken & ~is_taken.all()).tolist()
        held = {names[u]: self._acting[u] for u in taken}
        if held:
            self._handle.overrule(np.where(is_taken, self._acting, self._handle.commanded))
            with suppress(InputError):  # the operator may break a hard limit, or stand between two levels
                self._loop.set_actuators(held, held)
        try:
            yield
        finally:
            if held:
                self._handle.actuators = stated

    def _step(self, x: Array, arguments: dict[str, Any], stamp: datetime, is_taken: Mask) -> Array:
        acknowledged = self._panel.switch("acknowledge")
        if acknowledged > 0 and self._acknowledged == 0:
            self._loop.acknowledge()
        self._acknowledged = self._acknowledged if np.isnan(acknowledged) else acknowledged
        for kind in ("x_ref", "prices", "limits"):
            try:
                self._handle.schedule_next(**{kind: arguments[kind]})
            except InputError as error:
                self._panel.alarms.append(Alarm("bad value", "", f"{error}, so the earlier values stand"))
        is_followed = bool(self._is_followed.any() and (self._is_followed | is_taken).all())
        now = None if self._site.keys.step else stamp  # with a step of its own, the plant's time is not the clock's
        with self._around(is_taken):
            return self._handle.tick(x, self._acting, arguments["disturbances"], is_followed, now)

    def _within_rate(self, u: Array) -> Array:
        """Of our own last write too, whatever is read back."""
        for before in self._sent:
            if (np.abs(u - before) > self._handle.actuators.rate * (1 + _ROUND_OFF)).any():
                u = self._handle.admitted(u, before)
        return u

    def _take_readback(self, applied: Array) -> None:
        """While we do not write, an operator or the watchdog may have moved an input."""
        self._acting = np.where(np.isnan(applied), self._acting, applied)
        is_theirs = ~self._is_followed & np.isfinite(applied)
        self._sent = [np.where(is_theirs, applied, before) for before in self._sent[-1 if is_theirs.all() else 0 :]]

    def _send(self, u: Array) -> None:
        sent = self._panel.send(u)
        self._is_followed = sent.written
        self._acting = np.where(sent.written, u, self._acting)
        if sent.may_have_arrived:
            earlier = [] if sent.written.all() else [np.where(sent.written, u, before) for before in self._sent]
            self._sent = [*earlier, u][-_MOST_UNKNOWN:]

    def _record(self, stamp: datetime, row: Array, status: str, alarms: list[Alarm], is_next: bool) -> None:
        if self._logbook:
            aims = zip(self._loop.outputs, self._handle.set_point.tolist(), strict=True)
            values = dict(zip(self._wiring.columns, row.tolist(), strict=True))
            self._logbook.add(stamp, values | {f"{name} set point": aim for name, aim in aims}, status, alarms, is_next)

    def tick(self, stamp: datetime, missed: int, alarms: list[Alarm]) -> dict[str, Any]:
        """`alarms` are the program's own. Returns the line to print."""
        panel = self._panel
        loop = self._loop
        self._pass_over(missed)
        is_connected = panel.read(missed)
        panel.alarms += alarms
        if is_connected and self._lost_ticks >= self._wiring.horizon:  # the plant's watchdog may have taken it anywhere
            self._has_started = False
        self._lost_ticks = 0 if is_connected else self._lost_ticks + 1

        row = self._row()
        x, applied, measured = np.split(row, np.cumsum([len(loop.outputs), len(loop.inputs)]))
        self._take_readback(applied)
        if not self._has_started and np.isfinite(x).any() and (np.isfinite(applied).all() or self._sent):
            self._handle.resume(x, self._acting)
            self._has_started = True
        switches = panel.manual(loop.inputs)
        is_taken = switches != 0  # a switch that cannot be read stops the writes too
        u = wanted = self._handle.admitted(self._acting)
        if self._has_started:
            u = wanted = self._step(x, self._feeds.arguments(stamp.timestamp(), measured), stamp, is_taken)
        if self._has_started and self._site.inputs and not is_taken.all():
            self._handle.overrule(u := np.where(is_taken, wanted, self._within_rate(u)))
            self._send(u)
        else:
            self._is_followed[:] = False

        is_written = bool(self._is_followed.any() and (self._is_followed | is_taken).all())
        is_handed_over = bool((np.abs(switches) > 0).all())
        is_manual = is_connected and bool(is_taken.all())
        status = "fallback" if not self._has_started or np.isnan(switches).any() else loop.status
        status = panel.status("relaxed" if status == "ok" and not np.allclose(u, wanted) else status)
        panel.show(
            is_handed_over or (is_written and self._handle.sees), None if is_handed_over else status, loop.alarms
        )
        status = panel.status(status)
        raised = [*loop.alarms, *panel.alarms]
        self._record(
            stamp, row, "manual" if is_manual else status if self._site.inputs else "advising", raised, not missed
        )
        line = {"u": u.tolist(), "status": status, "drifting": loop.drifting, "alarms": list(map(vars, raised))}
        line |= {"x": plain(x), "written": is_written, "manual": is_manual, "time": stamp.isoformat()}
        return line | {
            "in_manual": [name for name, switch in zip(loop.inputs, switches, strict=True) if abs(switch) > 0]
        }

    def stop(self) -> bool:
        """End the record, and go to actuators.safe at the allowed rate. Returns whether nothing was left undone."""
        if self._logbook:
            self._logbook.finish(dict(zip(self._loop.inputs, self._acting.tolist(), strict=True)))
        safe = self._wiring.task.input_rules.safe
        if not self._site.inputs or self._site.keys.safe_on_stop is False:
            return True

        def move(written: Array) -> Array:
            before = np.where(np.isnan(written), self._acting, written)
            u = self._handle.admitted(np.where(np.isnan(safe), before, safe), before)
            return self._within_rate(u) if np.isnan(written).all() else u

        if left := self._panel.leave(safe, move):
            log.warning("alarm: %s could not be brought to actuators.safe. Set that by hand", left)
        return not left
