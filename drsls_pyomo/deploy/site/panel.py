"""What every run on site shares: the tags' values, the one gate for every input, the way out, and the screens."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...control.runtime.supervisor import ALARM_BITS
from ...core.alarm import STATUSES, Alarm, Status
from ...support.arrays import Array, Mask
from ...support.words import counted
from .connection import CONNECT_SECONDS
from .link import Link
from .site_file import HEARTBEATS, Site
from .tags import Tag, is_error_code

# In the alarm word, above the loop's own.
SITE_ALARM_BITS = {
    "bad value": 2048,
    "schedule": 2048,
    "refused": 4096,
    "connection": 4096,
    "late": 8192,
    "disk": 16384,
    "output": 16384,
    "limit": 1024,
    **dict.fromkeys(("season", "short history"), ALARM_BITS["drift"]),
    "inexact": ALARM_BITS["no plan"],
}
_RETRY_SECONDS = 0.1
_MANUAL = len(STATUSES)  # in the status word


@dataclass(frozen=True)
class Sent:
    written: Mask  # by input
    may_have_arrived: bool


class Panel:
    def __init__(self, site: Site, link: Link) -> None:
        self._site = site
        self._link = link
        self._beats = 0
        self._found: dict[Tag, float] | None = None
        self._manual: dict[Tag, float] = {}
        self.alarms: list[Alarm] = []  # of this tick

    def read(self, missed: int) -> bool:
        """Begin a tick. Returns whether there is a connection."""
        self._found = self._link.read()
        self.alarms = [Alarm("late", "", f"the run has missed {counted(missed, 'tick')}")] if missed else []
        if self._found is None:
            self._report_lost()
        self._manual = {tag: self.value(tag, "") for tag in dict.fromkeys(self._site.manuals.values())}
        return self._found is not None

    def _report_lost(self) -> None:
        self.alarms.append(
            Alarm("connection", "", f"there is no connection to {self._site.access.url}: {self._link.fault}")
        )

    def value(self, tag: Tag, column: str, usual: Any = (0, 0), most: Any = (-math.inf, math.inf)) -> float:
        """NaN, with an alarm, if it is bad, outside the `most` that it can be, or an error code outside the `usual`."""
        if self._found is None:
            return math.nan
        value = (raw := self._found[tag]) * tag.scale + tag.offset
        if most[0] <= value <= most[1] and (usual[0] <= value <= usual[1] or not is_error_code(raw)):
            return value
        fault = "is bad, doubtful or stale" if math.isnan(raw) else f"holds {raw:g}, which cannot be right"
        self.alarms.append(Alarm("bad value", column, f"{tag} {fault}, and counts as missing"))
        return math.nan

    def switch(self, name: str) -> float:
        """0 where the site has none."""
        return self.value(self._site.switches[name], "") if name in self._site.switches else 0.0

    def manual(self, names: Sequence[str]) -> Array:
        """By input, its switch: 0 where it is ours, and NaN where that cannot be read."""
        unswitched = math.nan if self._found is None else 0.0
        return np.array([self._manual[tag] if (tag := self._site.manuals.get(name)) else unswitched for name in names])

    def send(self, u: Array, wanted: Mask | bool = True) -> Sent:
        """The one way to an input. It is written only if its switch has just read 0."""
        is_ours = (self.manual(list(self._site.inputs)) == 0) & wanted
        tags = list(self._site.inputs.values())
        values = [(tags[place], float(u[place])) for place in np.flatnonzero(is_ours)]
        refused = self._write(values) if values and self._found is not None else tags
        written = is_ours & [refused is not None and tag not in refused for tag in tags]
        return Sent(written, refused is None or bool(written.any()))

    def leave(self, ends: Array, move: Callable[[Array], Array], may_move: Mask | bool = True) -> list[str]:
        """The one way out: bring the inputs to their `ends`, but for those that are NaN, or an operator's.

        `move` gives the next inputs from the last ones that were written, which begin as NaN. Returns those
        that could not be brought there in a while.
        """
        names = list(self._site.inputs)
        is_due = np.isfinite(ends) & may_move
        deadline = time.monotonic() + 2 * CONNECT_SECONDS
        last = np.full(len(names), np.nan)
        while is_due.any() and time.monotonic() < deadline:
            self.read(0)
            is_due &= ~(np.abs(self.manual(names)) > 0)
            u = move(last)
            written = self.send(u, is_due).written
            self.show(False, "fallback")
            is_due &= ~(written & ((u == ends) | (u == last)))
            last = np.where(written, u, last)
            if (written & is_due).any():  # at its rate limit
                time.sleep(self._site.period)
                deadline = time.monotonic() + 2 * CONNECT_SECONDS
            elif is_due.any():
                time.sleep(_RETRY_SECONDS)
        return [name for name, is_left in zip(names, is_due, strict=True) if is_left]

    def _write(self, values: list[tuple[Tag, float]]) -> list[Tag] | None:
        if (refused := self._link.write(values)) is None:
            self._found = None
            self._report_lost()
        self.alarms += [Alarm("refused", "", f"the server refused to write {tag}") for tag in refused or ()]
        return refused

    def status(self, status: Status) -> Status:
        """That one, or a worse one where this tick's alarms call for it."""
        kinds = {alarm.kind for alarm in self.alarms}
        own: Status = (
            "fallback"
            if kinds & {"connection", "refused"}
            else "relaxed"
            if kinds & {"bad value", "schedule"}
            else "ok"
        )
        return max(status, own, key=STATUSES.index)

    def show(self, is_alive: bool, status: Status | None, alarms: Sequence[Alarm] = ()) -> None:
        """The heartbeat, only while control is alive; and the screens' words. A status of None stands for manual."""
        bits = {(ALARM_BITS | SITE_ALARM_BITS)[alarm.kind] for alarm in [*alarms, *self.alarms]}
        words = {"status": _MANUAL if status is None else STATUSES.index(status), "alarms": sum(bits)}
        if is_alive:
            self._beats = words["heartbeat"] = (self._beats + 1) % HEARTBEATS
        if self._found is not None:
            self._write(
                [(self._site.screens[name], word) for name, word in words.items() if name in self._site.screens]
            )
