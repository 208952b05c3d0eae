"""Ticks at whole multiples of a period on the monotonic clock, so that lateness never adds up."""

import math
import time
from datetime import UTC, datetime, timedelta

_SET_SECONDS = 1.0
_LATE = 0.5  # of a period: a tick that could only begin later than this is missed


class Clock:
    def __init__(self, period: float) -> None:
        self._period = period
        self._start = time.monotonic()
        self._wall_start = datetime.now(UTC)
        self.tick = -1

    @property
    def left(self) -> float:
        """Seconds until the next tick."""
        return self._start + (self.tick + 1) * self._period - time.monotonic()

    @property
    def stamp(self) -> datetime:
        """Of this tick. Stamps are evenly spaced, but follow a wall clock that is set."""
        start = datetime.now(UTC) - timedelta(seconds=time.monotonic() - self._start)
        if abs((start - self._wall_start).total_seconds()) > _SET_SECONDS:
            self._wall_start = start
        return self._wall_start + timedelta(seconds=self.tick * self._period)

    def wait(self) -> int:
        """Until the next tick that can be kept. Returns how many were missed."""
        last = self.tick
        while (left := self.left) > 0 or -left > _LATE * self._period:
            time.sleep(max(left, 0))
            self.tick += max(math.ceil(-self.left / self._period - _LATE), 0)
        self.tick += 1
        return self.tick - last - 1
