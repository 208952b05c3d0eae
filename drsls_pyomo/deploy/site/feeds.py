"""From tags and a schedule file to the arguments of a step."""

import math
from typing import Any

import numpy as np

from ...core.alarm import Alarm
from ...core.operated import Wiring
from ...errors import InputError
from ...support.arrays import Array
from .panel import Panel
from .site_file import Site
from .targets import Target

_LATEST = 2.0**37  # seconds since 1970, which is past the year 6000


class Feeds:
    def __init__(self, wiring: Wiring, site: Site, panel: Panel) -> None:
        self._wiring = wiring
        self._site = site
        self._panel = panel
        self._timetable = site.timetable
        self._step = (site.keys.schedule and site.keys.schedule.step) or site.period

    def _from_tags(self) -> dict[Target, Array]:
        """Each preview counts up to its first bad value."""
        found = {}
        for target, tags in self._site.feeds.items():
            is_of_column = target.path[0] in ("set_points", "forecasts")
            ranges = self._wiring.ranges(target.path[1]) if is_of_column else ()
            values = list[float]()
            for tag in tags:
                if math.isnan(value := self._panel.value(tag, str(target), *ranges)):
                    break
                values.append(value)
            found[target] = np.array(values)
        return found

    def _from_timetable(self, now: float) -> dict[Target, Array]:
        if self._timetable is None:
            return {}
        try:
            self._timetable = self._timetable.refreshed()
        except InputError as error:
            self._panel.alarms.append(Alarm("schedule", "", f"the earlier schedule stands: {error}"))
        if "clock" in self._site.switches:
            now = self._panel.value(self._site.switches["clock"], "", most=(0, _LATEST))
        if math.isnan(now):
            return {}
        steps = np.arange(self._wiring.horizon + 1)
        table = self._timetable
        middles = now + self._step * (steps + 0.5)  # so that a step takes the row which covers most of it
        found = {target: table.preview(target, middles + self._step * target.lead) for target in table.columns}
        if not all(map(len, found.values())):
            self._panel.alarms.append(
                Alarm("schedule", "", f"{table.path} has no row for this time, so its last values stand")
            )
        return found

    def _forecast(self, previews: dict[str, Array], measured: Array) -> Array | None:
        """A disturbance that has no forecast stays as it is, and a measured value goes before a forecast of it."""
        rows = np.tile(measured, (min(map(len, previews.values()), default=1), 1))
        for place, name in enumerate(self._wiring.disturbances):
            if name in previews:
                rows[:, place] = previews[name][: len(rows)]
        rows[0] = np.where(np.isnan(measured), rows[0], measured)
        return rows if np.isfinite(rows[0]).any() else None

    def arguments(self, now: float, measured: Array) -> dict[str, Any]:
        """Of `Loop.step`. Whatever is not among them goes on as it was."""
        tables: dict[str, Any] = {}
        for target, preview in (self._from_tags() | self._from_timetable(now)).items():
            table = tables
            for key in target.path[:-1] if len(preview) else ():
                table = table.setdefault(key, {})
            if len(preview):
                table[target.path[-1]] = preview
        return {
            "x_ref": tables.get("set_points"),
            "prices": tables.get("prices"),
            "limits": tables.get("limits"),
            "disturbances": self._forecast(tables.get("forecasts", {}), measured),
        }
