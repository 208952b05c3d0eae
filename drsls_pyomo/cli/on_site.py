"""`drsls run --site`: the paced run of a loop or of a plant test, and what it keeps on disk."""

import hashlib
import json
import logging
import shlex
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import IO, Any

from ..core.alarm import Alarm
from ..core.experiment import PlantTest
from ..core.face import Loop
from ..core.operated import Operated
from ..data.decode import read_text
from ..deploy.running import Checkpointer, Interrupts, claiming, open_loop, operated
from ..deploy.site.clock import Clock
from ..deploy.site.connection import CONNECT_SECONDS, Unreachable
from ..deploy.site.link import Link
from ..deploy.site.logbook import Logbook
from ..deploy.site.outbox import Outbox
from ..deploy.site.panel import Panel
from ..deploy.site.player import Player
from ..deploy.site.site_file import Site, read_site, read_test_site
from ..deploy.site.station import Station, recorded_columns
from ..errors import InputError
from .reply import DONE, FAILED, Reply

log = logging.getLogger("drsls_pyomo")

Ticker = Callable[[datetime, int, list[Alarm]], dict[str, Any]]


def _opened(path: str, saved: str | None) -> Operated:
    """The same command resumes from what it has saved, unless its file has changed since."""
    if saved and Path(saved).is_file() and Path(path).is_file() and Path(saved).samefile(path):
        return operated(Loop.load(path))
    origin = hashlib.sha256(Path(path).read_bytes()).hexdigest() if Path(path).is_file() else ""
    if not (saved and origin and Path(saved).is_file()):
        (handle := operated(open_loop(path))).origin = origin
    elif (handle := operated(Loop.load(saved))).origin != origin:
        raise InputError(
            f"{saved} was not saved from {path} as that now stands; remove it to start afresh, or run {saved} itself"
        )
    return handle


def _connected(site: Site, is_patient: bool) -> Link:
    said = ""
    while True:
        try:
            return Link(site)
        except Unreachable as error:
            if not is_patient:
                raise
            if str(error) != said:
                log.warning("note: %s. Waiting for it", said := str(error))
            time.sleep(min(site.period, CONNECT_SECONDS))


@contextmanager
def _unblocked_messages() -> Iterator[None]:
    """Standard error may be as unread as standard output."""
    with ExitStack() as stack:
        for handler in log.handlers:
            if isinstance(handler, logging.StreamHandler):
                outbox = stack.enter_context(closing(Outbox(handler.stream)))
                stack.callback(handler.setStream, handler.setStream(outbox))
        yield


def _ticks(
    tick: Ticker, site: Site, steps: int | None, interrupts: Interrupts, out: IO[str], faults: Callable[[], list[str]]
) -> Iterator[Clock]:
    """Yields after each tick. `faults` says what cannot be written to disk."""
    with closing(Outbox(out)) as outbox:
        clock = Clock(site.period)
        was_losing = False
        for _ in count() if steps is None else range(steps):
            with interrupts.waiting():
                missed = clock.wait()
            alarms = [Alarm("disk", "", fault) for fault in faults() if fault]
            if fault := outbox.fault:
                alarms.append(Alarm("output", "", f"lines of standard output are being lost: {fault}"))
                if not was_losing:
                    log.warning("alarm: %s", alarms[-1].message)
            was_losing = bool(fault)
            outbox.write(json.dumps(tick(clock.stamp, missed, alarms)) + "\n")
            yield clock


def _control(options: Namespace, out: IO[str]) -> Reply:
    handle = _opened(options.file, options.save)
    wiring = handle.wiring
    keeper = Checkpointer(handle.loop, options.save)
    site = read_site(options.site, wiring, handle.actuators if options.write else None)
    later = [name for u, name in enumerate(wiring.inputs) if u not in wiring.early]  # as the log had them
    is_safe = False
    with claiming(site.locks()), closing(_connected(site, options.wait)) as link, _unblocked_messages():
        logbook = Logbook(options.record, recorded_columns(site), later, site.period) if options.record else None
        station = Station(handle, site, Panel(site, link), logbook)
        ticks = _ticks(
            station.tick, site, options.steps, keeper, out, lambda: [keeper.fault, logbook.fault if logbook else ""]
        )
        with keeper.running(), closing(ticks):  # type: ignore[type-var]
            try:
                for clock in ticks:
                    keeper.stepped()
                    handle.loop.idle(clock.left / 2)
            finally:
                is_safe = station.stop()
    return Reply({}, "", DONE if is_safe and not keeper.has_failed else FAILED)


def _experiment(options: Namespace, out: IO[str]) -> Reply:
    path = Path(options.experiment)
    record = Path(options.record)
    interrupts = Interrupts()
    test = PlantTest.parse(path, read_text(path))
    site = read_test_site(options.site, list(test.added), test.step)
    if (site.keys.step or site.period) > test.usual_hold:
        raise InputError(f"{options.site}: the period is longer than the holds of {path}; see its keys period and step")
    with claiming(site.locks()), closing(_connected(site, options.wait)) as link, _unblocked_messages():
        logbook = Logbook(
            options.record, list(site.columns), [name for name in site.columns if name in site.keys.write], site.period
        )
        player = Player(test, site, Panel(site, link), logbook, record.with_name(f"{record.name}.base.json"))
        ticks = _ticks(player.tick, site, options.steps, interrupts, out, lambda: [logbook.fault])
        is_restored = False
        with interrupts.heard(), closing(ticks):  # type: ignore[type-var]
            try:
                for clock in ticks:
                    if player.ending:
                        with interrupts.waiting():
                            time.sleep(max(clock.left, 0))  # the last row's input acts for its whole step
                        break
            finally:
                is_restored = player.restore()
    if player.ending not in ("", "done", "enough"):
        log.warning("drsls: error: the test was given up, since %s", player.ending)
    elif player.ending:
        log.warning("The test is over. %s", player.conclude())
        log.warning("Next: %s", shlex.join(["drsls", "init", options.record, *player.roles]))
    return Reply({}, "", DONE if is_restored and player.ending in ("", "done", "enough") else FAILED)


def run_on_site(options: Namespace, out: IO[str]) -> Reply:
    return _experiment(options, out) if options.experiment else _control(options, out)
