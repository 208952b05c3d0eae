"""What every run on site shares: the tags' values, the manual switch, the heartbeat and the plant's own screens."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..loop.runtime.supervisor import ALARM_BITS, STATUSES, Alarm, Status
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
}
_MANUAL = len(STATUSES)  # in the status word


@dataclass(frozen=True)
class Sent:
    is_written: bool  # whether every input was taken
    may_have_arrived: bool


class Panel:
    def __init__(self, site: Site, link: Link) -> None:
        self._site, self._link, self._beats = site, link, 0
        self._found: dict[Tag, float] | None = None
        self.alarms: list[Alarm] = []  # of this tick

    def read(self, missed: int) -> bool:
        """Begin a tick. Returns whether there is a connection."""
        self._found = self._link.read()
        self.alarms = [Alarm("late", "", f"{missed} tick(s) were missed")] * bool(missed)
        if self._found is None:
            self._report_lost()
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

    def send(self, inputs: Mapping[str, float]) -> Sent:
        if self._found is None or not inputs:
            return Sent(False, False)
        refused = self._write([(self._site.inputs[name], value) for name, value in inputs.items()])
        return Sent(refused == [], refused is None or len(refused) < len(inputs))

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
