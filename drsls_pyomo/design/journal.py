"""The clock, the progress line and the table of LPs that all stages of one `solve` share.

The table is only ever added to, and no search reads it.
"""

import math
import sys
import threading
import time
from dataclasses import asdict, dataclass, fields
from typing import Any

from tqdm import tqdm

_REDRAW_SECONDS = 0.5


class OutOfTimeError(Exception):
    """The time limit has passed."""


@dataclass(frozen=True)
class Row:
    """One LP, or one gamma that needed none."""

    gamma: float | None
    status: str
    objective: float | None = None
    seconds: float = 0.0
    stage: str = ""
    lp_value: float | None = None
    solver: str | None = None


COLUMNS = tuple(field.name for field in fields(Row))


class Journal:
    def __init__(self, time_limit: float | None = None, progress: bool = False) -> None:
        self._started = time.monotonic()
        self._deadline = math.inf if time_limit is None else self._started + time_limit
        self._rows: list[Row] = []
        self._closed = threading.Event()
        shown = progress and sys.stderr.isatty()
        self._bar = tqdm(
            disable=not shown, leave=False, delay=_REDRAW_SECONDS, bar_format="{n} LPs in {elapsed}: {desc}"
        )
        if shown:
            threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        """Keep the elapsed time running inside a long LP."""
        while not self._closed.wait(_REDRAW_SECONDS):
            self._bar.miniters = 0
            self._bar.update(0)

    def close(self) -> None:
        self._closed.set()
        self._bar.close()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def remaining(self) -> float | None:
        if (left := self._deadline - time.monotonic()) <= 0:
            raise OutOfTimeError
        return None if math.isinf(left) else left

    def announce(self, text: str) -> None:
        self._bar.set_description_str(text, refresh=False)

    def add(self, row: Row) -> None:
        self._rows.append(row)
        self._bar.update(row.solver is not None)

    @property
    def table(self) -> list[dict[str, Any]]:
        return [asdict(row) for row in self._rows]

    @property
    def last_solver(self) -> str | None:
        return next((row.solver for row in reversed(self._rows) if row.solver), None)
