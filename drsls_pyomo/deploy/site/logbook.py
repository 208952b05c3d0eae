"""`--record`: a CSV that gains one whole row a step, and that `drsls init` reads."""

import csv
import errno
import io
import logging
import math
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from ...core.alarm import Alarm
from ...errors import InputError
from ...support.files import FULL_DISK, inert

log = logging.getLogger("drsls_pyomo")

_LONGEST_ROW = 2**16  # bytes
_SYNC_SECONDS = 1.0  # with a shorter period, forcing each row onto the disk would miss ticks


def _line(cells: Sequence[object]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(inert, cells))
    return text.getvalue().encode()


def _unused(name: str, columns: Sequence[str]) -> str:
    return next(
        own
        for own in (name, f"{name} (UTC)" if name == "time" else f"loop {name}", "_".join([name, *columns]))
        if own not in columns
    )


class Logbook:
    def __init__(self, path: str, columns: Sequence[str], later: Collection[str], period: float) -> None:
        """A row waits one tick for the columns in `later`: the inputs that really acted after its readings."""
        self._path = Path(path)
        self._columns = columns
        self._later = later
        self._syncs = period >= _SYNC_SECONDS
        self._names = [_unused("time", columns), *columns, _unused("status", columns), _unused("alarms", columns)]
        self._waiting: tuple[datetime, dict[str, float], list[str]] | None = None
        self.fault = ""  # why rows are being lost
        try:
            self._resume()
            self._append(b"")
        except OSError as error:
            if error.errno not in FULL_DISK:
                raise InputError(f"cannot write {path}: {error.strerror}") from None
            self._lose(error)

    def _resume(self) -> None:
        """A record that began without the status and the alarms goes on without them."""
        if not self._path.is_file():
            return
        with self._path.open("r+b") as stream:
            begun = stream.readline(_LONGEST_ROW)
            if begun == _line(self._names[:-2]):
                del self._names[-2:]
            if not _line(self._names).startswith(begun):
                raise InputError(f"{self._path} exists, and has other columns; choose another name for --record")
            size = stream.seek(0, os.SEEK_END)
            stream.seek(max(size - _LONGEST_ROW, 0))
            if torn := stream.read().rpartition(b"\n")[2]:  # its last number may lack digits
                log.warning(
                    "note: %s ended in half a row, which is cut off: %r",
                    self._path,
                    torn[:200].decode(errors="replace"),
                )
                stream.truncate(size - len(torn))

    def _append(self, row: bytes) -> None:
        with self._path.open("ab", buffering=0) as stream:
            end = stream.seek(0, os.SEEK_END)
            text = row if end else _line(self._names) + row
            try:
                if stream.write(text) < len(text):
                    raise OSError(errno.ENOSPC, "the disk is full")
                if self._syncs:
                    os.fsync(stream.fileno())
            except OSError:
                with suppress(OSError):
                    stream.truncate(end)
                raise

    def _lose(self, error: OSError) -> None:
        """A full disk is no reason to stop controlling the plant."""
        fault = f"cannot write {self._path}, so rows are being lost: {error.strerror}"
        if not self.fault:
            log.warning("alarm: %s", fault)
        self.fault = fault

    def add(
        self, stamp: datetime, values: Mapping[str, float], status: str, alarms: Sequence[Alarm], is_next: bool
    ) -> None:
        self.finish(values if is_next else {})
        raised = "; ".join(dict.fromkeys(f"{alarm.kind}: {alarm.column}".removesuffix(": ") for alarm in alarms))
        self._waiting = stamp, dict(values), [status, " ".join(raised.split())]

    def finish(self, acted: Mapping[str, float]) -> None:
        """Write the row that waits."""
        if self._waiting is None:
            return
        (stamp, values, words) = self._waiting
        self._waiting = None
        values |= {name: acted.get(name, math.nan) for name in self._later}
        numbers = ["" if math.isnan(values[name]) else values[name] for name in self._columns]
        try:
            self._append(_line([stamp.isoformat(timespec="microseconds"), *numbers, *words][: len(self._names)]))
            self.fault = ""
        except OSError as error:
            self._lose(error)
