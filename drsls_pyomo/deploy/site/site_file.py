"""The site file: where the plant is, and which tag holds each value."""

import hashlib
import logging
import math
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...core.actuators import Actuators
from ...core.operated import Wiring
from ...errors import InputError, suggestion
from ...spec.file import blaming, read_toml
from ...spec.schema import parse
from ...support.files import PathLike
from .connection import Access, Scheme, read_access
from .keys import LEAST_PERIOD, MOST_PERIOD, SiteKeys, TagKeys
from .tags import Tag
from .targets import Target, targets_of
from .timetable import Timetable, time_zone

log = logging.getLogger("drsls_pyomo")

HEARTBEATS = 2**15  # it counts up to what any 16-bit register holds, and starts again
_SCREEN_ENDS = {"heartbeat": (0, HEARTBEATS - 1), "status": (0, 3), "alarms": (0, 2**15 - 1)}
_FAR = 1.2  # a period this many times the log's step, or a fifth shorter, changes every time constant as much
Ends = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Site:
    keys: SiteKeys
    access: Access
    period: float
    columns: dict[str, Tag]  # to read
    switches: dict[str, Tag]  # to read too: "acknowledge" and "clock"
    manuals: dict[str, Tag]  # and by input, the switch that takes it from us. One may serve several
    inputs: dict[str, Tag]  # to write; none where the run only advises
    screens: dict[str, Tag]  # to write too: "heartbeat", "status" and "alarms"
    feeds: dict[Target, list[Tag]] = field(default_factory=dict)  # each with a tag for each step from now on
    timetable: Timetable | None = None

    @cached_property
    def reads(self) -> list[Tag]:
        return [*self.first_reads, *self.columns.values(), *(tag for tags in self.feeds.values() for tag in tags)]

    @cached_property
    def first_reads(self) -> list[Tag]:
        """Where time is short, these matter most."""
        return list(dict.fromkeys([*self.manuals.values(), *self.switches.values()]))

    def locks(self) -> dict[Path, str]:
        """One for each input that it writes, under a name that every program on this machine arrives at."""
        folder = Path(
            os.environ.get("TMPDIR") or os.environ.get("TEMP") or "/tmp"
        )  # tempfile's own needs a disk with room
        places = {
            (
                self.access.host,
                self.access.port,
                tag.address,
                tag.table,
                tag.device,
                *map(tag.layout.get, ("bit", "index", "field")),
            ): tag
            for tag in self.inputs.values()
        }
        return {
            folder / f"drsls-{hashlib.sha256(repr(place).encode()).hexdigest()[:24]}.lock": f"the input {tag}"
            for place, tag in places.items()
        }

    @cached_property
    def writes(self) -> list[Tag]:
        return [*self.inputs.values(), *self.screens.values()]


def _tag(
    given: Any, key: str, scheme: Scheme, role: str, ends: Ends = (-math.inf, math.inf), more: Sequence[str] = ()
) -> Tag:
    """From its address alone, or from a table."""
    address = scheme.keys[0]
    known = [*scheme.keys, "scale", "offset", *more]
    table = given if isinstance(given, dict) else {address: given}
    if foreign := [name for name in table if name not in known]:
        raise InputError(f"unknown key {key}.{foreign[0]}. {suggestion(foreign[0], known)}")
    keys = parse(TagKeys, table, key)
    if table.get(address, "") == "" or not keys.scale:
        raise InputError(f"{key} needs a {address}, and a scale other than 0")
    if (keys.on is None) != (keys.off is None) or (keys.on is not None and keys.on == keys.off):
        raise InputError(f"{key} needs on and off together, and they must differ")
    least, most = sorted((end - keys.offset) / keys.scale for end in ends)
    return Tag(key, table[address], table, role, keys.scale, keys.offset, (least, most))


def _preview_tags(given: Any, key: str, scheme: Scheme) -> list[Tag]:
    """From one tag, a list of them, or one with a `count` of elements or values that follow each other."""
    if isinstance(given, list) and given:
        return [_tag(one, f"{key}[{place}]", scheme, "setting") for place, one in enumerate(given)]
    first = _tag(given, key, scheme, "setting", more=["count"])
    if "count" not in first.layout:
        return [first]
    if "index" in scheme.keys:
        indices = first.layout.get("index", 0) + np.arange(first.layout["count"])
        return [replace(first, layout={**first.layout, "index": index}) for index in indices.tolist()]
    width = max(np.dtype(first.layout.get("type", bool)).itemsize // 2, 1)
    if first.address + width * first.layout["count"] > 2**16:
        raise InputError(f"{key}.count runs past the last register")
    return [replace(first, address=first.address + width * k) for k in range(first.layout["count"])]


def _check_names(given: Collection[str], table: str, known: Collection[str], needed: Collection[str] = ()) -> None:
    if unknown := [name for name in given if name not in known]:
        advice = suggestion(unknown[0], known) if known else "The problem states nothing of that kind"
        raise InputError(f"[{table}] has no place for {unknown[0]!r}. {advice}")
    if absent := [name for name in needed if name not in given]:
        raise InputError(f"[{table}] lacks a tag for {absent[0]!r}")


def _leaves(given: Any, path: tuple[str, ...], known: Collection[Target]) -> Iterator[tuple[Target, Any]]:
    """Down the tables of the site file, to each target's tag."""
    below = [target for target in known if target.path[: len(path)] == path]
    if below and below[0].path == path:
        yield below[0], given
        return
    names = list(dict.fromkeys(target.path[len(path)] for target in below))
    if not isinstance(given, dict):
        raise InputError(f"{'.'.join(path)} must be a table, with keys out of {names}")
    _check_names(given, ".".join(path), names)
    for name, item in given.items():
        yield from _leaves(item, (*path, name), below)


def _period(keys: SiteKeys, logged: float | None) -> float:
    if keys.period is None:
        if logged is None or not LEAST_PERIOD <= logged <= MOST_PERIOD:
            raise InputError(
                "period is missing, and the log or the plan has no clock in seconds that could stand for it"
            )
        return logged
    return keys.period


def _check_pace(keys: SiteKeys, logged: float | None) -> None:
    stated = [step for step in (keys.period, keys.step) if step]
    if not logged or not stated or any(1 / _FAR <= step / logged <= _FAR for step in stated):
        return
    fault = f"period = {stated[0]:g} s, but the model's step is {logged:g} in its data's unit of time"
    if keys.step is None:
        raise InputError(
            f"{fault}, so the model and the certificate would not hold. If the two are "
            f"the same, state step = {logged:g}"
        )
    log.warning("warning: %s. Unless those are the same, the model and the certificate do not hold", fault)


def _manuals(given: Any, inputs: Collection[str], scheme: Scheme) -> dict[str, Tag]:
    """From one tag for all inputs, or a table of tags by input."""
    if given is None:
        return {}
    if not isinstance(given, dict) or (given.keys() & set(scheme.keys) and not given.keys() <= set(inputs)):
        return dict.fromkeys(inputs, _tag(given, "manual", scheme, "setting"))
    _check_names(given, "manual", inputs)
    return {name: _tag(tag, f"manual.{name}", scheme, "setting") for name, tag in given.items()}


def _site(
    keys: SiteKeys, folder: Path, roles: Mapping[str, str], written: Mapping[str, Ends], step: float | None
) -> Site:
    """`roles` has the columns that may be read, and `written` the inputs to write, with their ranges."""
    access = read_access(keys, folder)
    scheme = access.scheme
    clock = keys.schedule and keys.schedule.clock
    switches = {"acknowledge": keys.acknowledge, "clock": clock}
    writes = {
        name: _tag(given, f"write.{name}", scheme, "setting", *[written[name]] if name in written else ())
        for name, given in keys.write.items()
    }
    screens = {
        name: _tag(given, name, scheme, "heartbeat" if name == "heartbeat" else "setting", ends)
        for name, ends in _SCREEN_ENDS.items()
        if (given := getattr(keys, name)) is not None
    }
    return Site(
        keys,
        access,
        _period(keys, step),
        {
            name: _tag(keys.read[name], f"read.{name}", scheme, role)
            for name, role in roles.items()
            if name in keys.read
        },
        {name: _tag(given, name, scheme, "setting") for name, given in switches.items() if given is not None},
        _manuals(keys.manual, [name for name, role in roles.items() if role == "setting"], scheme),
        {name: writes[name] for name in written},
        screens if written else {},
    )


def _apart(site: Site) -> Site:
    """A write must land on nothing but its own input."""
    readbacks = {tag: site.columns[name] for name, tag in site.inputs.items()}
    for written in site.writes:
        for other in site.reads + site.writes:
            if other not in (written, readbacks.get(written)) and other.shares_place(written):
                raise InputError(f"{written} would overwrite {other.key}")
    return site


def _timetable(site: Site, folder: Path, known: Collection[Target]) -> Timetable | None:
    if not (keys := site.keys.schedule):
        return None
    timetable = Timetable.read(folder / keys.file, time_zone(keys.timezone), known)
    if twice := [target for target in timetable.columns if target in site.feeds]:
        raise InputError(f"{twice[0]} has both a tag and a column in {keys.file}; leave out one of the two")
    return timetable


def read_site(path: PathLike, wiring: Wiring, actuators: Actuators | None) -> Site:
    """For a loop. `actuators` are given where the run may write."""
    raw = read_toml(Path(path))
    folder = Path(path).parent
    with blaming(Path(path)):
        keys = parse(SiteKeys, raw)
        needed = wiring.outputs + wiring.inputs
        _check_names(
            keys.read, "read", wiring.columns, wiring.columns if keys.read.keys() & wiring.disturbances else needed
        )
        _check_names(keys.write, "write", wiring.inputs, wiring.inputs if actuators else ())
        if keys.safe_on_stop and np.isnan(wiring.task.input_rules.safe).all():
            raise InputError("safe_on_stop needs actuators.safe in the problem")
        roles = (
            ["output"] * len(wiring.outputs)
            + ["setting"] * len(wiring.inputs)
            + ["disturbance"] * len(wiring.disturbances)
        )
        ranges = (
            zip(wiring.inputs, zip(actuators.lower, actuators.upper, strict=True), strict=True) if actuators else ()
        )
        site = _site(keys, folder, dict(zip(wiring.columns, roles, strict=True)), dict(ranges), wiring.step)
        _check_pace(keys, wiring.step)
        known = targets_of(wiring)
        tables = ("set_points", "prices", "limits", "forecasts")
        given = (leaf for table in tables for leaf in _leaves(getattr(keys, table), (table,), known))
        site = replace(
            site, feeds={target: _preview_tags(tags, str(target), site.access.scheme) for target, tags in given}
        )
        site = replace(site, timetable=_timetable(site, folder, known))
        foreseen = {
            target.path[1]
            for target in [*site.feeds, *(site.timetable.columns if site.timetable else ())]
            if target.path[0] == "forecasts"
        }
        if foreseen and not keys.read.keys() & wiring.disturbances:
            _check_names(foreseen, "forecasts", wiring.disturbances, wiring.disturbances)
        return _apart(site)


def read_test_site(path: PathLike, moved: Sequence[str], step: float) -> Site:
    """For a plant test, which has no model. It reads every column, and writes those that it moves."""
    raw = read_toml(Path(path))
    with blaming(Path(path)):
        keys = parse(SiteKeys, raw)
        for table, given in (("read", keys.read), ("write", keys.write)):
            _check_names(given, table, given, moved)
        limits = keys.experiment
        _check_names([*limits.lower, *limits.upper, *(limits.outputs or ())], "experiment", keys.read)
        ranges = {name: (limits.lower.get(name, -math.inf), limits.upper.get(name, math.inf)) for name in keys.read}
        if crossed := [name for name, (lower, upper) in ranges.items() if not lower < upper]:
            raise InputError(f"experiment: the lower limit of {crossed[0]!r} is not below its upper limit")
        roles = {name: "setting" if name in keys.write else "output" for name in keys.read}
        site = _site(keys, Path(path).parent, roles, {name: ranges[name] for name in moved}, step)
        return _apart(
            replace(site, switches={}, manuals={name: site.manuals[name] for name in moved if name in site.manuals})
        )
