"""`--record`: a CSV that gains one whole row a step, and that `drsls init` reads."""

import csv
import io
import logging
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

from ..errors import InputError
from ..support.files import inert

log = logging.getLogger("drsls_pyomo")

_LONGEST_ROW = 2**16  # bytes
_SYNC_SECONDS = 1.0  # with a shorter period, forcing each row onto the disk would miss ticks


def _line(cells: Sequence[object]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


class Logbook:
    def __init__(self, path: str, columns: Sequence[str], period: float) -> None:
        clock = next(name for name in ("time", "time (UTC)", "_".join(["time", *columns])) if name not in columns)
        self._path, self._syncs, self._is_failing = path, period >= _SYNC_SECONDS, False
        header = _line([clock, *map(inert, columns)])
        try:
            self._file = open(path, "a+b", buffering=0)  # noqa: SIM115, PTH123
            self._begin(header)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def _begin(self, header: bytes) -> None:
        size = self._file.seek(0, os.SEEK_END)
        self._file.seek(0)
        if not header.startswith(self._file.read(len(header))):
            self.close()
            raise InputError(f"{self._path} exists, and has other columns; choose another name for --record")
        self._file.seek(max(size - _LONGEST_ROW, 0))
        if torn := self._file.read().rpartition(b"\n")[2]:  # its last number may lack digits
            log.warning(
                "note: %s ended in half a row, which is cut off: %r", self._path, torn[:200].decode(errors="replace")
            )
            self._file.truncate(size := size - len(torn))
        if not size:
            self._file.write(header)

    def add(self, stamp: datetime, values: Sequence[float]) -> None:
        """A full disk is no reason to stop controlling the plant."""
        row = _line(
            [stamp.isoformat(timespec="microseconds"), *("" if math.isnan(value) else value for value in values)]
        )
        end = self._file.seek(0, os.SEEK_END)
        try:
            if self._file.write(row) < len(row):
                raise OSError(0, "the disk is full")
            if self._syncs:
                os.fsync(self._file.fileno())
            self._is_failing = False
        except OSError as error:
            with suppress(OSError):
                self._file.truncate(end)
            if not self._is_failing:
                log.warning("warning: cannot write %s, so rows are being lost: %s", self._path, error.strerror)
            self._is_failing = True

    def close(self) -> None:
        self._file.close()
