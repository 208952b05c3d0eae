"""The site file: where the plant is, and which tag holds each column. docs/site.md describes every key."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

from pydantic import Field

from ..errors import InputError, suggestion
from ..loop.design import LoopDesign
from ..problem.file import blaming, read_toml
from ..problem.schema import Keys, parse
from ..support.files import PathLike
from .connection import PASSWORD_VARIABLE, SCHEMES, USER_VARIABLE, Access, Scheme, Tag

log = logging.getLogger("drsls_pyomo")

HEARTBEATS = 2**15  # it counts up to what any 16-bit register holds, and starts again
LEAST_PERIOD, MOST_PERIOD = 0.001, 1e6  # seconds
_FAR = 1.2  # a period this many times the log's step, or a fifth shorter, changes every time constant as much


class SecurityKeys(Keys):
    trust: str | None = None
    certificate: str | None = None
    key: str | None = None
    mode: Literal["sign", "encrypt"] | None = None


class TagKeys(Keys):
    node: str | None = None
    topic: str | None = None
    register_: int | None = Field(None, ge=0, le=65535, alias="register")
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"] | None = None
    table: Literal["holding", "input", "coil", "discrete"] | None = None
    words: Literal["big", "little"] | None = None
    device: int | None = Field(None, ge=0, le=255)
    field: str | None = None
    max_age: float | None = Field(None, gt=0)
    scale: float = 1.0
    offset: float = 0.0


class SiteKeys(Keys):
    url: str
    period: float | None = Field(None, ge=LEAST_PERIOD, le=MOST_PERIOD)
    read: dict[str, Any]
    write: dict[str, Any] = {}
    set_points: dict[str, Any] = {}
    manual: Any = None
    heartbeat: Any = None
    security: SecurityKeys | None = None


@dataclass(frozen=True, eq=False)
class Site:
    access: Access
    period: float
    columns: dict[int, Tag]  # to read, by their place among the outputs, inputs and disturbances
    set_points: dict[int, Tag]
    manual: Tag | None
    inputs: list[Tag]  # to write; none where the run only advises
    heartbeat: Tag | None

    @property
    def reads(self) -> list[Tag]:
        return [*self.columns.values(), *self.set_points.values(), *filter(None, [self.manual])]

    @property
    def writes(self) -> list[Tag]:
        return [*self.inputs, *filter(None, [self.heartbeat])]


def _tag(given: Any, key: str, scheme: Scheme, role: str, ends: tuple[float, float] | None = None) -> Tag:
    """From its address alone, or from a table."""
    address = scheme.keys[0]
    table = given if isinstance(given, dict) else {address: given}
    if foreign := [name for name in table if name not in (*scheme.keys, "scale", "offset")]:
        raise InputError(f"unknown key {key}.{foreign[0]}. {suggestion(foreign[0], [*scheme.keys, 'scale', 'offset'])}")
    keys = parse(TagKeys, table, key)
    if table.get(address, "") == "" or not keys.scale:
        raise InputError(f"{key} needs a {address}, and a scale other than 0")
    least, most = sorted((end - keys.offset) / keys.scale for end in ends or (-float("inf"), float("inf")))
    return Tag(key, table[address], table, role, keys.scale, keys.offset, (least, most))


def _check_names(given: dict[str, Any], table: str, known: tuple[str, ...], needed: tuple[str, ...]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"[{table}] has no place for {unknown[0]!r}. {suggestion(unknown[0], known)}")
    if absent := [name for name in needed if name not in given]:
        raise InputError(f"[{table}] lacks a tag for {absent[0]!r}")


def _access(keys: SiteKeys, folder: Path) -> Access:
    if "@" in keys.url:
        raise InputError(f"url must hold no user or password; set {USER_VARIABLE} and {PASSWORD_VARIABLE} instead")
    try:
        parts = urlsplit(keys.url)
        host, port, scheme = (parts.hostname or "").encode("idna").decode(), parts.port, SCHEMES.get(parts.scheme)
    except ValueError as error:
        raise InputError(f"url is not valid: {error}") from None
    if not (scheme and host):
        raise InputError(f"url must be SCHEME://HOST:PORT, with a scheme out of {list(SCHEMES)}")
    security, is_opc = keys.security or SecurityKeys(), scheme.adapter == "opcua"
    if keys.security and not (scheme.is_secure or is_opc):
        raise InputError("[security] has no effect unless the url begins with mqtts:// or modbus+tls://")
    files = {name: folder / path for name in ("trust", "certificate", "key") if (path := getattr(security, name))}
    for name, path in files.items():
        if not (path.is_file() and os.access(path, os.R_OK)):
            raise InputError(f"security.{name}: cannot read {path}")
    if (is_opc and keys.security and len(files) < 3) or ("key" in files) != ("certificate" in files):
        raise InputError("[security] needs certificate and key together, and for OPC UA both of those and trust")
    if security.mode and not is_opc:
        raise InputError("security.mode belongs to OPC UA")
    user, password = (os.environ.get(name) or None for name in (USER_VARIABLE, PASSWORD_VARIABLE))
    if password and not user:
        raise InputError(f"{PASSWORD_VARIABLE} is set, but {USER_VARIABLE} is not")
    if password and not (scheme.is_secure or keys.security or scheme.adapter == "modbus"):
        log.warning("warning: the connection is not secured, so others on its network may see the password")
    paths = (files.get(name) for name in ("trust", "certificate", "key"))
    return Access(scheme, keys.url, host, port or scheme.port, *paths, security.mode, user, password)  # type: ignore[call-arg]


def _period(stated: float | None, logged: float | None) -> float:
    if stated is None:
        if logged is None or not LEAST_PERIOD <= logged <= MOST_PERIOD:
            raise InputError("period is missing, and the loop's log has no clock in seconds that could stand for it")
        return logged
    if logged and not 1 / _FAR <= stated / logged <= _FAR:
        log.warning(
            "warning: period = %g s, but the model's step is %g in the log's unit of time. Unless those are the same, "
            "the model and the certificate do not hold",
            stated,
            logged,
        )
    return stated


def read_site(path: PathLike, design: LoopDesign, ends: list[tuple[float, float]] | None) -> Site:
    """`ends` are the inputs' ranges, where the run may write."""
    raw = read_toml(Path(path))
    with blaming(Path(path)):
        keys = parse(SiteKeys, raw)
        access, needed = _access(keys, Path(path).parent), design.states + design.inputs
        columns, scheme = needed + design.disturbances, access.scheme
        _check_names(keys.read, "read", columns, columns if keys.read.keys() & design.disturbances else needed)
        _check_names(keys.write, "write", design.inputs, design.inputs if ends else ())
        _check_names(keys.set_points, "set_points", design.states, ())
        roles = ["output"] * design.n + ["setting"] * design.m + ["disturbance"] * len(design.disturbances)
        ranges = dict(zip(design.inputs, ends or (), strict=False))
        writes = {
            name: _tag(given, f"write.{name}", scheme, "setting", ranges.get(name))
            for name, given in keys.write.items()
        }
        heartbeat = (
            None
            if keys.heartbeat is None
            else _tag(keys.heartbeat, "heartbeat", scheme, "setting", (0, HEARTBEATS - 1))
        )
        site = Site(
            access,
            _period(keys.period, design.log_step),
            {
                place: _tag(keys.read[name], f"read.{name}", scheme, roles[place])
                for place, name in enumerate(columns)
                if name in keys.read
            },
            {
                design.states.index(name): _tag(given, f"set_points.{name}", scheme, "setting")
                for name, given in keys.set_points.items()
            },
            None if keys.manual is None else _tag(keys.manual, "manual", scheme, "setting"),
            [writes[name] for name in ranges],
            heartbeat if ends else None,
        )
        _check_apart(site, design)
        return site


def _check_apart(site: Site, design: LoopDesign) -> None:
    """A write must land on nothing but its own input."""

    def place(tag: Tag) -> tuple[Any, ...]:
        return tag.address, tag.table, tag.device

    for u, written in enumerate(site.writes):
        own = site.columns[design.n + u] if u < len(site.inputs) else None
        for other in site.reads + site.writes:
            if other not in (written, own) and place(other) == place(written):
                raise InputError(f"{written} would overwrite {other.key}")
