"""What the run asks of a protocol. An adapter moves raw numbers, and knows nothing of loops."""

import logging
import os
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import urlsplit

from ...errors import InputError
from .keys import MqttKeys, SecurityKeys, SerialKeys, SiteKeys
from .tags import Tag

log = logging.getLogger("drsls_pyomo")

USER_VARIABLE = "DRSLS_USER"
PASSWORD_VARIABLE = "DRSLS_PASSWORD"
CONNECT_SECONDS = 5.0  # for each step of connecting, which goes on beside the clock and never holds it up


class Unreachable(InputError):
    """Unlike a wrong tag or password, this may pass by itself."""


@dataclass(frozen=True)
class Scheme:
    adapter: str  # its module here, and the extra that installs its library
    library: str
    port: int | None  # None for a serial line
    keys: tuple[str, ...]  # that a tag may have, beside scale and offset. The first is its address
    is_secure: bool = False


_MODBUS_KEYS = ("register", "type", "table", "words", "bytes", "bit", "function", "device")
_MQTT_KEYS = ("topic", "field", "index", "max_age", "on", "off", "availability")
SCHEMES = {
    "opc.tcp": Scheme("opcua", "asyncua", 4840, ("node", "index", "max_age")),
    "modbus": Scheme("modbus", "pymodbus", 502, _MODBUS_KEYS),
    "modbus+tls": Scheme("modbus", "pymodbus", 802, _MODBUS_KEYS, True),
    "modbus+rtu": Scheme("modbus", "pymodbus", None, _MODBUS_KEYS),
    "mqtt": Scheme("mqtt", "paho", 1883, _MQTT_KEYS),
    "mqtts": Scheme("mqtt", "paho", 8883, _MQTT_KEYS, True),
}


@dataclass(frozen=True)
class Access:
    """Where the server is, and how each side proves who it is."""

    scheme: Scheme
    url: str
    host: str  # or the serial port
    port: int
    files: dict[str, Path]  # "trust", "certificate" and "key", as far as they are given
    mode: str | None
    user: str | None
    password: str | None
    serial: SerialKeys
    mqtt: MqttKeys

    def __repr__(self) -> str:
        return self.url  # and never a password

    def refusal(self, reason: str) -> InputError:
        what = f"{USER_VARIABLE}, {PASSWORD_VARIABLE} and [security]"
        return InputError(f"{self.url} refuses the session ({reason}); check {what}")

    def tls(self) -> ssl.SSLContext:
        """It verifies the server's certificate and its name."""
        try:
            context = ssl.create_default_context(cafile=self.files.get("trust"))
            if "certificate" in self.files:
                context.load_cert_chain(self.files["certificate"], self.files["key"], password="")
        except ssl.SSLError as error:
            raise InputError(f"[security] names a file that is no PEM certificate or key: {error.reason}") from None
        return context


def _located(url: str) -> tuple[Scheme, str, int]:
    if "@" in url:
        raise InputError(f"url must hold no user or password; set {USER_VARIABLE} and {PASSWORD_VARIABLE} instead")
    name, _, rest = url.partition("://")
    if (scheme := SCHEMES.get(name.lower())) and scheme.port is None and rest and "://" not in rest:
        return scheme, rest, 0
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        port = parts.port
    except ValueError as error:
        raise InputError(f"url is not valid: {error}") from None
    if not (scheme and scheme.port and host):
        raise InputError(f"url must be SCHEME://HOST:PORT, with a scheme out of {list(SCHEMES)}")
    return scheme, host, port or scheme.port


def read_access(keys: SiteKeys, folder: Path) -> Access:
    scheme, host, port = _located(keys.url)
    security = keys.security or SecurityKeys()
    is_opc = scheme.adapter == "opcua"
    if keys.security and not (scheme.is_secure or is_opc):
        raise InputError("[security] has no effect unless the url begins with mqtts:// or modbus+tls://")
    if (keys.serial and scheme.port) or (keys.mqtt and scheme.adapter != "mqtt"):
        raise InputError("[serial] belongs to modbus+rtu://, and [mqtt] to mqtt:// and mqtts://")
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
    own = keys.serial or SerialKeys(), keys.mqtt or MqttKeys()
    return Access(scheme, keys.url, host, port, files, security.mode, user, password, *own)


class Connection(Protocol):
    """It outlives its sessions. After any OSError it is closed, and opened again."""

    def open(self) -> None:
        """Begin a session, with whatever tags there are."""

    def check(self) -> None:
        """Once, at the start: raise InputError for a wrong tag, without writing."""

    def read(self, seconds: float) -> list[float]:
        """Each of the tags to read, with NaN for a value that is bad, doubtful or stale."""

    def write(self, values: Sequence[tuple[Tag, float]], seconds: float) -> list[Tag]:
        """Now or never. Returns the tags that the server refused."""

    def close(self) -> None:
        """End the session. It raises nothing."""


def adapter_module(name: str, scheme: Scheme) -> Any:
    try:
        module = import_module(f"{__package__}.{name}")
    except ImportError:
        raise InputError(f'that protocol needs an extra: pip install "drsls-pyomo[{scheme.adapter}]"') from None
    logging.getLogger(scheme.library).setLevel(logging.CRITICAL + 1)  # we say what went wrong, once
    return module
