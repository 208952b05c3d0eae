"""One tick on site: read, step, and write if that is allowed."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ..loop.guards import Alarm
from ..loop.running import Loop
from ..support.arrays import Array
from .connection import Tag
from .link import Link
from .logbook import Logbook
from .site_file import HEARTBEATS, Site


@dataclass(frozen=True, eq=False)
class Tick:
    x: Array
    u: Array
    status: str
    is_written: bool
    is_manual: bool
    alarms: list[Alarm]  # the site's, beside the loop's own


def recorded_columns(loop: Loop, site: Site) -> list[str]:
    names = loop.states + loop.inputs + loop._design.disturbances
    return [*(names[place] for place in site.columns), *(f"{names[place]} set point" for place in site.set_points)]


class Station:
    def __init__(self, loop: Loop, site: Site, link: Link, logbook: Logbook | None) -> None:
        self._loop, self._site, self._link, self._logbook = loop, site, link, logbook
        self._has_started, self._is_followed, self._beats = False, False, 0
        self._lost_ticks = 0
        self._acting = loop._held_input  # as far as is known
        self._unrecorded: tuple[datetime, Array] | None = None

    def _values(self, found: dict[Tag, float], tags: dict[int, Tag]) -> Array:
        """By column, with NaN for whatever is absent or absurd."""
        baseline = self._loop._design.baseline
        values = np.array(
            [found.get(tags[place], np.nan) if place in tags else np.nan for place in range(len(baseline.mean))]
        )
        return np.where(baseline.is_sane(values), values, np.nan)

    def _pass_over(self, missed: int) -> None:
        """The model moves on by each missed tick. After a whole horizon, the loop starts again from what it reads."""
        self._has_started &= missed < self._loop._design.horizon
        for _ in range(missed * self._has_started):
            self._loop._runtime.advising, self._is_followed = True, False
            self._loop.step(np.full(len(self._loop.states), np.nan), applied=self._acting)

    def _step(self, row: Array, asked: Array) -> Array:
        loop, n, inputs = self._loop, self._loop._design.n, self._loop._design.input_columns
        set_point = np.where(np.isnan(asked), loop._runtime.state.schedule.set_points[0], asked)
        measured = row[inputs.stop :] if np.isfinite(row[inputs.stop :]).any() else None
        loop._runtime.advising = not self._is_followed
        return loop.step(row[:n], set_point if self._site.set_points else None, self._acting, measured)

    def _unread(self, found: dict[Tag, float], row: Array, asked: Array) -> list[Alarm]:
        site, names = self._site, recorded_columns(self._loop, self._site)
        values = [
            *row[list(site.columns)],
            *asked[list(site.set_points)],
            *([found[site.manual]] if site.manual else []),
        ]
        return [
            Alarm("bad value", name, f"{tag} is bad, doubtful or stale, and counts as missing")
            for tag, name, value in zip(site.reads, [*names, ""], values, strict=False)
            if np.isnan(value)
        ]

    def tick(self, stamp: datetime, missed: int) -> Tick:
        loop, site, n, inputs = self._loop, self._site, self._loop._design.n, self._loop._design.input_columns
        self._pass_over(missed)
        found = self._link.read()
        if found and self._lost_ticks >= loop._design.horizon:  # the plant's watchdog may have taken it anywhere
            self._has_started = False
        self._lost_ticks = 0 if found else self._lost_ticks + 1
        row, asked = self._values(found or {}, site.columns), self._values(found or {}, site.set_points)[:n]
        alarms = self._unread(found, row, asked) if found else []
        alarms += [Alarm("late", "", f"{missed} tick(s) were missed")] * bool(missed)
        self._acting = np.where(np.isnan(row[inputs]), self._acting, row[inputs])
        self._record(stamp, np.append(row, asked), is_next=not missed)
        if not self._has_started and np.isfinite(row[: inputs.stop]).all():
            loop._resume(row[:n], row[inputs])
            self._has_started = True
        u = self._step(row, asked) if self._has_started else loop._runtime.admit(self._acting)
        is_manual = bool(found and site.manual and found[site.manual] != 0)  # a switch that cannot be read counts too
        may_write = bool(found and site.writes and self._has_started)
        refused = self._write([] if is_manual else u.tolist()) if may_write else []
        alarms += [Alarm("refused", "", f"the server refused to write {tag}") for tag in refused or ()]
        if found is None or refused is None:
            alarms.append(Alarm("connection", "", f"there is no connection to {site.access.url}: {self._link.fault}"))
        self._is_followed = may_write and not is_manual and refused is not None and not set(refused) & set(site.inputs)
        self._acting = u if self._is_followed else self._acting
        status = loop.status if self._has_started and refused is not None else "fallback"
        return Tick(row[:n], u, status, self._is_followed, is_manual, alarms)

    def _write(self, u: list[float]) -> list[Tag] | None:
        self._beats = (self._beats + 1) % HEARTBEATS
        values = list(zip(self._site.inputs, u, strict=False))
        values += [(self._site.heartbeat, self._beats)] if self._site.heartbeat else []
        return self._link.write(values) if values else []

    def _record(self, stamp: datetime, values: Array, is_next: bool) -> None:
        """A row waits one tick, for the inputs that really acted after its readings."""
        design, site = self._loop._design, self._site
        if self._logbook and self._unrecorded:
            earlier, row = self._unrecorded
            later = [design.n + u for u, delay in enumerate(design.plant.delay) if delay >= 0]  # as the log had them
            row[later] = values[later] if is_next else np.nan
            places = [*site.columns, *(len(design.baseline.mean) + place for place in site.set_points)]
            self._logbook.add(earlier, row[places].tolist())
        self._unrecorded = stamp, values

    def finish(self) -> None:
        if self._unrecorded:
            stamp, values = self._unrecorded
            last = values.copy()
            last[self._loop._design.input_columns] = self._acting
            self._record(stamp, last, is_next=True)
