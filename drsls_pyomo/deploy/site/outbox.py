"""Text for a stream that nobody may be reading. A stalled reader loses lines, and never holds up control."""

import os
import queue
import threading
from contextlib import suppress
from typing import IO

_MOST_LINES = 200  # that wait, beside what the pipe itself holds
_LAST_SECONDS = 2.0


class Outbox:
    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream
        self._lines = queue.Queue[str | None](_MOST_LINES)
        self.fault = ""  # why lines are being lost
        self._writer = threading.Thread(target=self._pass_on, daemon=True)
        self._writer.start()

    def write(self, text: str) -> None:
        try:
            self._lines.put_nowait(text)
        except queue.Full:
            self.fault = "nothing reads it"

    def flush(self) -> None:
        """Each line goes as soon as it can."""

    def _put_out(self, text: str) -> None:
        try:
            descriptor = self._stream.fileno()
        except (OSError, ValueError):  # it is no file
            self._stream.write(text)
            return
        left = text.encode(errors="backslashreplace")
        while left:  # past Python's buffer, whose lock a stalled thread would still hold at the program's end
            left = left[os.write(descriptor, left) :]

    def _pass_on(self) -> None:
        while (text := self._lines.get()) is not None:
            try:
                self._put_out(text)
                self.fault = "" if self._lines.empty() else self.fault
            except OSError as error:
                self.fault = str(error.strerror)

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put(None, timeout=_LAST_SECONDS)
            self._writer.join(_LAST_SECONDS)
