"""`drsls run --site`: the paced run, and what it keeps on disk."""

import hashlib
from argparse import Namespace
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path
from typing import IO

from ..errors import InputError
from ..loop.keeping import Keeper, open_loop
from ..loop.running import Loop
from ..loop.settings import WORK_SECONDS
from ..site.clock import Clock
from ..site.link import Link
from ..site.logbook import Logbook
from ..site.site_file import read_site
from ..site.station import Station, recorded_columns
from ..support.arrays import as_count
from ..support.files import plain
from .serve import reply_to, say


def _opened(path: str, saved: str | None) -> Loop:
    """The same command resumes from what it has saved, unless its file has changed since."""
    if saved and Path(saved).is_file() and Path(path).is_file() and Path(saved).samefile(path):
        return Loop.load(path)
    origin = hashlib.sha256(Path(path).read_bytes()).hexdigest() if Path(path).is_file() else ""
    if not (saved and origin and Path(saved).is_file()):
        (loop := open_loop(path))._origin = origin
    elif (loop := Loop.load(saved))._origin != origin:
        raise InputError(
            f"{saved} was not saved from {path} as that now stands; remove it to start afresh, or run {saved} itself"
        )
    return loop


def run_on_site(options: Namespace, out: IO[str]) -> None:
    if options.steps is not None:
        as_count(options.steps, "--steps")
    loop = _opened(options.file, options.save)
    limits = loop._runtime.state.schedule.actuators
    site = read_site(
        options.site, loop._design, list(zip(limits.lower, limits.upper, strict=True)) if options.write else None
    )
    with ExitStack() as stack:
        link = stack.enter_context(closing(Link(site)))
        logbook = Logbook(options.record, recorded_columns(loop, site), site.period) if options.record else None
        if logbook:
            stack.callback(logbook.close)
        station, keeper = Station(loop, site, link, logbook), Keeper(loop, options.save)
        stack.callback(station.finish)
        stack.enter_context(keeper.running())
        clock = Clock(site.period)
        for _ in count() if options.steps is None else range(options.steps):
            with keeper.waiting():
                missed = clock.wait()
            tick = station.tick(clock.stamp, missed)
            reply = reply_to(loop, tick.u)
            reply["alarms"] += map(vars, tick.alarms)
            more = {"status": tick.status, "x": plain(tick.x), "written": tick.is_written, "manual": tick.is_manual}
            say(keeper, reply | more | {"time": clock.stamp.isoformat()}, out)
            keeper.stepped()
            loop.idle(max(clock.left / 2 - WORK_SECONDS, min(clock.left, WORK_SECONDS)))
