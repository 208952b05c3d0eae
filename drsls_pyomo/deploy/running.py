"""Keep a loop that runs as a program: save it now and then, and end between two steps when a signal comes."""

import logging
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..core.face import Loop, is_loop_file
from ..core.operated import Operated
from ..errors import InputError
from ..support.files import FULL_DISK, clear_scratch, starts_as_json

log = logging.getLogger("drsls_pyomo")

# A power cut loses no more than this, unless saving would then take over a tenth of the time.
_SAVE_SECONDS = 30.0
_SAVE_STEPS = 200
_SAVE_SHARE = 0.1
_WAKE_SECONDS = 1.0
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def open_loop(path: str) -> Loop:
    """From a saved loop, or from a problem file."""
    if starts_as_json(path):
        return Loop.load(path)
    from ..stating import load_problem

    return Loop(load_problem(path))


def operated(loop: Loop) -> Operated:
    """Each is loaded on first use, so that a saved controller needs nothing of the planner."""
    if loop.KIND == "loop":
        from ..control.handle import Handle

        return Handle(loop)
    from ..planning.handle import PlanHandle

    return PlanHandle(loop)  # type: ignore[arg-type]


def check_save_path(path: str | None) -> None:
    if path and Path(path).is_file():
        with suppress(InputError):
            if is_loop_file(path):
                return
        raise InputError(f"{path} exists and is no saved loop; choose another name for --save")


def lock_beside(path: str) -> Path:
    return Path(path).resolve().with_name(f".{Path(path).resolve().name}.lock")


def _remove(lock: Path) -> None:
    with suppress(OSError):  # some systems keep a file that is open
        lock.unlink()


@contextmanager
def claiming(locks: Mapping[Path, str]) -> Iterator[None]:
    """Refuse a second program with the same claim. Each lock has what it stands for, and the system frees it."""
    with ExitStack() as stack:
        for lock, what in locks.items():
            from filelock import FileLock, Timeout

            try:
                stack.enter_context(FileLock(lock, timeout=0, mode=0o666))
                stack.callback(_remove, lock)
            except Timeout:
                raise InputError(f"another copy of drsls is running with {what}; stop that one first") from None
            except OSError as error:
                if error.errno not in FULL_DISK:  # which is no reason not to start
                    raise InputError(f"cannot lock {lock} against a second copy: {error.strerror}") from None
        yield


class Interrupts:
    """Signals end a run only while it waits, so that nothing is left half way through a step."""

    def __init__(self) -> None:
        self._asked_to_stop = self._is_waiting = False

    def _on_signal(self, *_: object) -> None:
        self._asked_to_stop = True
        if self._is_waiting:
            self._is_waiting = False
            raise KeyboardInterrupt

    def _wake(self, is_over: threading.Event) -> None:
        """Python would not handle a signal that came just before a read began to block, until that read ended."""
        while not is_over.wait(_WAKE_SECONDS):
            if self._is_waiting:
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self._is_waiting = True
        try:
            if self._asked_to_stop:
                raise KeyboardInterrupt
            yield
        finally:
            self._is_waiting = False

    @contextmanager
    def heard(self) -> Iterator[None]:
        """A signal ends the block quietly. One that the parent has switched off, as nohup does, stays off."""
        may_listen = threading.current_thread() is threading.main_thread()
        kinds = [kind for kind in _SIGNALS if may_listen and signal.getsignal(kind) != signal.SIG_IGN]
        earlier = {kind: signal.signal(kind, self._on_signal) for kind in kinds}
        is_over = threading.Event()
        if kinds and hasattr(signal, "pthread_kill"):
            earlier[signal.SIGURG] = signal.signal(signal.SIGURG, lambda *_: None)
            threading.Thread(target=self._wake, args=(is_over,), daemon=True).start()
        try:
            with suppress(KeyboardInterrupt):
                yield
        finally:
            is_over.set()
            for kind, handler in earlier.items():
                signal.signal(kind, handler)


class Checkpointer(Interrupts):
    def __init__(self, loop: Loop, path: str | None) -> None:
        super().__init__()
        self.loop = loop
        self._path = path
        self._saved_at = 0.0
        self._save_took = 0.0
        self._steps = 0
        self.fault = ""  # why the last save failed
        self.has_failed = False  # and whether it was for anything but a full disk

    @contextmanager
    def running(self) -> Iterator[None]:
        """Saves at the start, and at the end however that comes. Afterwards `has_failed` says whether that failed."""
        with self.heard():
            if self._path:
                clear_scratch(self._path)
            self._save(is_needed=True)
            try:
                yield
            finally:
                self._save()

    def _save(self, is_needed: bool = False) -> None:
        """A full disk is no reason to stop controlling the plant, and once it runs nothing is."""
        start = time.monotonic()
        fault = ""
        self.has_failed = False
        try:
            if self._path:
                self.loop.save(self._path)
        except InputError as error:
            self.has_failed = getattr(getattr(error, "cause", error.__context__), "errno", None) not in FULL_DISK
            if is_needed and self.has_failed:
                raise
            if (fault := str(error)) != self.fault:
                log.warning("warning: %s", fault)
        self._saved_at = time.monotonic()
        self._steps = 0
        self.fault = fault
        self._save_took = self._saved_at - start

    def stepped(self) -> None:
        self._steps = self._steps + 1
        age = time.monotonic() - self._saved_at
        if (age > _SAVE_SECONDS or self._steps >= _SAVE_STEPS) and self._save_took < _SAVE_SHARE * age:
            self._save()
