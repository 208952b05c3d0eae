"""Play a plant test on site, one tick at a time. It needs no model."""

import json
import logging
import math
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...control.runtime.monitors import ActuatorMonitor
from ...control.runtime.settings import Settings
from ...core.alarm import Alarm
from ...core.experiment import PlantTest
from ...errors import InputError
from ...model.progress import Progress, progress_of
from ...support.arrays import Array, Mask, as_array
from ...support.files import plain, write_json
from .logbook import Logbook
from .panel import Panel
from .site_file import Site

log = logging.getLogger("drsls_pyomo")

_BACK_OFF, _LEAST_SCALE = 0.5, 0.1  # of the test's sizes: after each time past a limit, and at which it is given up
_PATIENCE = 0.25  # of the test's length, for which an output may stay past a limit with the inputs restored
_LOOKS, _LEAST_ROWS = 10, 100  # at the gains, over a whole test
_MOVED = 0.05  # of an input's size in the test: a readback that is further from our last write is an operator's
_WIDE = 20  # sizes from where it began, beyond which a value that looks like an error code is one
_FOLLOWS = 0.25  # of that size, within which a readback has followed


class Player:
    def __init__(self, test: PlantTest, site: Site, panel: Panel, logbook: Logbook, note: Path) -> None:
        """`note` keeps where the inputs began, for a run that follows a kill."""
        self._test = test
        self._site = site
        self._panel = panel
        self._logbook = logbook
        self._note = note
        self._inputs = list(test.added)
        keys = site.keys.experiment
        unwritten = [name for name in site.columns if name not in site.keys.write]
        self._outputs = keys.outputs or [name for name in unwritten if name in site.keys.set_points] or unwritten
        if not self._outputs or set(self._outputs) & set(self._inputs):
            raise InputError("the site file has to read at least one output, and experiment.outputs may name no input")
        self._limits = {
            name: (keys.lower.get(name, -math.inf), keys.upper.get(name, math.inf)) for name in site.columns
        }
        self._sizes = np.array([np.abs(values).max() for values in test.added.values()])
        self._step = site.keys.step or site.period
        self._base, self._last = self._noted_base(), np.full(len(self._inputs), np.nan)
        self._time = 0.0
        self._scale = 1.0
        self._rest = 0.0
        self._waited = 0.0
        self._was_manual = np.zeros(len(self._inputs), dtype=bool)  # since its base was taken
        self._doubt = math.inf
        self._monitors = [ActuatorMonitor() for _ in self._inputs]
        self._applied = np.full(len(self._inputs), np.nan)
        self._written = np.zeros(len(self._inputs), dtype=bool)  # at the last tick
        self._stuck_for = 0.0
        self._rows: list[list[float]] = []
        self._looked_at = 0
        self._look = Future[Progress]()
        self._look.set_result(Progress())
        self.progress, self.ending = Progress(), ""  # and why it has ended: "done", "enough", or a fault

    def _noted_base(self) -> Array | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            noted = json.loads(self._note.read_bytes())
            base = as_array([noted[name] for name in self._inputs], "", (len(self._inputs),))
            log.warning(
                "note: a test was cut off. This one starts from the inputs that it began with, in %s", self._note
            )
            return base
        return None

    def _take_base(self, applied: Array, is_auto: Mask) -> None:
        """At the start, and wherever an operator has left an input."""
        is_back = self._was_manual & is_auto & np.isfinite(applied)
        if not (is_back.any() if self._base is not None else (is_auto & np.isfinite(applied)).all()):
            return
        is_ours = np.abs(applied - self._last) <= _MOVED * self._sizes
        self._base = applied if self._base is None else np.where(is_ours | ~is_back, self._base, applied)
        self._was_manual &= ~is_back
        with suppress(InputError):
            write_json(self._note, dict(zip(self._inputs, self._base.tolist(), strict=True)))

    def _watch_limits(self, values: dict[str, float]) -> None:
        """A limited output that cannot be read makes the test wait too, but at its present size."""
        limited = [name for name, ends in self._limits.items() if name not in self._inputs and np.isfinite(ends).any()]
        past = [
            name for name in limited if values[name] < self._limits[name][0] or values[name] > self._limits[name][1]
        ]
        self._panel.alarms += [Alarm("limit", name, f"{name!r} is past its limit, so the test waits") for name in past]
        if past and not self._rest and self._time:
            self._scale *= _BACK_OFF
            log.warning(
                "alarm: %r is past its limit. The test waits, and goes on at %g of its size", past[0], self._scale
            )
        is_unseen = any(math.isnan(values[name]) for name in limited)
        self._rest = self._test.usual_hold if past else max(self._rest - self._step, self._step * is_unseen)
        self._waited = (self._waited + self._step) * bool(self._rest)
        if self._scale < _LEAST_SCALE or self._waited > _PATIENCE * self._test.length:
            self.ending = f"{(past or limited)[0]!r} does not stay within its limits, or cannot be read"

    def _watch_inputs(self, applied: Array) -> bool:
        """Whether the test has to wait for an input that does not follow."""
        tolerances = _FOLLOWS * self._scale * self._sizes
        for place in np.flatnonzero(self._written & np.isfinite(applied + self._applied)):
            own = self._last[place], applied[place], self._applied[place], tolerances[place]
            self._monitors[place].judge(*own, settings=Settings())
        self._applied = applied
        stuck = [name for name, monitor in zip(self._inputs, self._monitors, strict=True) if monitor.state]
        self._panel.alarms += [
            Alarm("actuator", name, f"{name!r} does not follow the test, which waits") for name in stuck
        ]
        self._stuck_for = self._stuck_for + self._step if stuck else 0.0
        if self._stuck_for > _PATIENCE * self._test.length:
            self.ending = f"{stuck[0]!r} does not follow what is written to it"
        return bool(stuck)

    def _send(self, u: Array) -> None:
        lower, upper = np.array([self._limits[name] for name in self._inputs]).T
        assert self._base is not None
        u = np.clip(u, np.minimum(lower, self._base), np.maximum(upper, self._base))
        self._written = self._panel.send(u, ~self._was_manual).written
        self._last = np.where(self._was_manual, self._last, u)

    def _learn(self, values: dict[str, float], missed: int) -> bool:
        """Beside the clock. Returns whether there is news."""
        if self._rows:
            self._rows[-1][len(self._outputs) :] = [math.nan if missed else values[name] for name in self._inputs]
        self._rows.append([values[name] for name in self._outputs + self._inputs])
        has_news = self._look.done() and self._look.result() is not self.progress and self._looked_at > 0
        if has_news:
            earlier = self.progress
            self.progress = self._look.result()
            self._doubt = max(earlier.doubt, self.progress.doubt)  # one look in ten may be narrow by chance
            log.warning("note: %.0f %% of the test is done. %s", 100 * self._time / self._test.length, self.progress)
        if self._look.done() and len(self._rows) - self._looked_at >= max(
            self._test.length / self._step / _LOOKS, _LEAST_ROWS
        ):
            worker = ThreadPoolExecutor(1)
            self._looked_at = len(self._rows)
            self._look = worker.submit(progress_of, np.array(self._rows[:-1]), self._outputs, self._inputs)
            worker.shutdown(wait=False)
        return has_news

    def _values(self) -> dict[str, float]:
        first = dict(zip(self._outputs + self._inputs, self._rows[0], strict=True)) if self._rows else {}
        usual = {
            name: value + _WIDE * np.array([-1, 1]) * max(abs(value) / _WIDE, self._sizes.max())
            for name, value in first.items()
        }
        return {name: self._panel.value(tag, name, usual.get(name, (0, 0))) for name, tag in self._site.columns.items()}

    def tick(self, stamp: datetime, missed: int, alarms: list[Alarm]) -> dict[str, Any]:
        panel = self._panel
        is_connected = panel.read(missed)
        panel.alarms += alarms
        values = self._values()
        applied = np.array([values[name] for name in self._inputs])
        switches = panel.manual(self._inputs)
        is_handed_over = bool((np.abs(switches) > 0).any())
        self._was_manual |= np.abs(switches) > 0
        self._take_base(applied, switches == 0)
        if is_playing := not (switches.any() or self._was_manual.any()):  # the others rest while one is in manual
            self._watch_limits(values)
        is_stuck = self._watch_inputs(applied)
        self._written[:] = False
        if self._base is not None and (switches == 0).any():
            self._send(self._base + (is_playing and not self._rest) * self._scale * self._test.at(self._time))
        is_written = bool(self._written.all())
        self._time += self._step * (is_written and not self._rest and not is_stuck)
        status = panel.status("fallback" if not is_written else "relaxed" if self._rest or is_stuck else "ok")
        panel.show(is_written or is_handed_over, None if is_handed_over else status)
        self._logbook.add(stamp, values, "manual" if is_handed_over else "test", panel.alarms, not missed)
        news = {"gains": self.progress.gains} if self._learn(values, missed) else {}
        if self._doubt <= (self._site.keys.experiment.enough or -1):
            self.ending = self.ending or "enough"
        if self._time >= self._test.length - self._step / 2:
            self.ending = self.ending or "done"
        line: dict[str, Any] = {
            "u": self._last,
            "status": status,
            "alarms": list(map(vars, panel.alarms)),
            "x": [values[name] for name in self._outputs],
        }
        line |= {"written": is_written, "manual": is_connected and bool(switches.any()), "time": stamp.isoformat()}
        return dict(plain(line | {"done": min(self._time / self._test.length, 1)} | news))

    def restore(self) -> bool:
        """Put the inputs back, unless an operator has them. It waits a while for a connection that is down."""
        base = self._base
        self._logbook.finish(self._values() if self._panel.read(0) else {})
        if base is not None and (left := self._panel.leave(base, lambda _: base, ~self._was_manual)):
            wanted = {name: value for name, value in zip(self._inputs, base.tolist(), strict=True) if name in left}
            log.warning(
                "alarm: the inputs could not be restored. Unless an operator has them, set them by hand: %s", wanted
            )
            return False
        with suppress(OSError):
            self._note.unlink()
        return True

    def conclude(self) -> Progress:
        return (
            progress_of(np.array(self._rows[:-1]), self._outputs, self._inputs)
            if len(self._rows) > _LEAST_ROWS
            else Progress()
        )

    @property
    def roles(self) -> list[str]:
        return ["--outputs", *self._outputs, "--inputs", *self._inputs]
