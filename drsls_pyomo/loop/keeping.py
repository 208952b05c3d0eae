"""Keep a loop that runs as a program: save it now and then, and end between two steps when a signal comes."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError
from ..support.files import clear_scratch, starts_as_json
from .running import Loop
from .storage import is_loop_file

log = logging.getLogger("drsls_pyomo")

# A power cut loses no more than this, unless saving would then take over a tenth of the time.
_SAVE_SECONDS, _SAVE_STEPS, _SAVE_SHARE = 30.0, 200, 0.1
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def open_loop(path: str) -> Loop:
    """From a saved loop, or from a problem file."""
    if starts_as_json(path):
        return Loop.load(path)
    from ..problem.file import load_problem

    return Loop(load_problem(path))


def check_save_path(path: str | None) -> None:
    if path and Path(path).is_file():
        with suppress(InputError):
            if is_loop_file(path):
                return
        raise InputError(f"{path} exists and is no saved loop; choose another name for --save")


class Keeper:
    def __init__(self, loop: Loop, path: str | None) -> None:
        self.loop, self._path = loop, path
        self._asked_to_stop, self._is_waiting = False, False
        self._saved_at, self._save_took, self._steps = 0.0, 0.0, 0

    def _on_signal(self, *_: object) -> None:
        self._asked_to_stop = True
        if self._is_waiting:
            self._is_waiting = False
            raise KeyboardInterrupt

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Only here may a signal end the run, so that a loop is never saved half way through a step."""
        self._is_waiting = True
        try:
            if self._asked_to_stop:
                raise KeyboardInterrupt
            yield
        finally:
            self._is_waiting = False

    @contextmanager
    def running(self) -> Iterator[None]:
        """Saves at the start, and at the end however that comes."""
        may_listen = threading.current_thread() is threading.main_thread()
        kinds = [kind for kind in _SIGNALS if may_listen and signal.getsignal(kind) != signal.SIG_IGN]
        earlier = {kind: signal.signal(kind, self._on_signal) for kind in kinds}
        try:
            if self._path:
                clear_scratch(self._path)
            self._save()
            try:
                with suppress(KeyboardInterrupt):
                    yield
            finally:
                self._save()
        finally:
            for kind, handler in earlier.items():
                signal.signal(kind, handler)

    def _save(self) -> None:
        start = time.monotonic()
        if self._path:
            self.loop.save(self._path)
        self._saved_at, self._steps = time.monotonic(), 0
        self._save_took = self._saved_at - start

    def stepped(self) -> None:
        self._steps, age = self._steps + 1, time.monotonic() - self._saved_at
        if (age > _SAVE_SECONDS or self._steps >= _SAVE_STEPS) and self._save_took < _SAVE_SHARE * age:
            try:
                self._save()
            except InputError as error:  # a full disk is no reason to stop controlling the plant
                self._saved_at, self._steps = time.monotonic(), 0
                log.warning("warning: %s", error)
