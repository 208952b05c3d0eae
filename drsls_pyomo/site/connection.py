"""What the run asks of a protocol. An adapter moves raw numbers, and knows nothing of loops."""

import logging
import ssl
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..errors import InputError

USER_VARIABLE, PASSWORD_VARIABLE = "DRSLS_USER", "DRSLS_PASSWORD"
CONNECT_SECONDS = 5.0  # for each step of connecting, which goes on beside the clock and never holds it up


@dataclass(frozen=True)
class Scheme:
    adapter: str  # its module here, and the extra that installs its library
    library: str
    port: int
    keys: tuple[str, ...]  # that a tag may have, beside scale and offset. The first is its address
    is_secure: bool = False


_MODBUS_KEYS, _MQTT_KEYS = ("register", "type", "table", "words", "device"), ("topic", "field", "max_age")
SCHEMES = {
    "opc.tcp": Scheme("opcua", "asyncua", 4840, ("node", "max_age")),
    "modbus": Scheme("modbus", "pymodbus", 502, _MODBUS_KEYS),
    "modbus+tls": Scheme("modbus", "pymodbus", 802, _MODBUS_KEYS, True),
    "mqtt": Scheme("mqtt", "paho", 1883, _MQTT_KEYS),
    "mqtts": Scheme("mqtt", "paho", 8883, _MQTT_KEYS, True),
}


@dataclass(frozen=True, eq=False)
class Tag:
    key: str  # in the site file, such as read.T
    address: Any
    layout: Mapping[str, Any]  # its other keys
    role: str  # "output", "disturbance", or "setting" for a value that stands until it is changed
    scale: float = 1.0  # value = raw x scale + offset
    offset: float = 0.0
    ends: tuple[float, float] = (-np.inf, np.inf)  # of the raw values that may be written

    def __str__(self) -> str:
        return f"{self.key} ({self.address!r})"

    @property
    def table(self) -> str:
        return str(self.layout.get("table", "holding"))

    @property
    def device(self) -> int:
        return int(self.layout.get("device", 1))

    def fitted(self, raw: float, kind: type) -> Any:
        """The nearest number of a NumPy type that stays between the ends."""
        least, most = self.ends
        if np.issubdtype(kind, np.floating):
            near = kind(np.clip(raw, np.finfo(kind).min, np.finfo(kind).max))
            inward = kind(np.inf if float(near) < least else -np.inf)
            return float(near if least <= float(near) <= most else np.nextafter(near, inward))
        low, high = (0, 1) if kind is np.bool_ else (np.iinfo(kind).min, np.iinfo(kind).max)
        return kind(np.clip(round(raw), max(np.ceil(least - 1e-9), low), min(np.floor(most + 1e-9), high))).item()

    def check_holds(self, kind: type) -> None:
        for end in filter(np.isfinite, self.ends):
            if abs(self.fitted(end, kind) - end) >= max(1, 1e-6 * abs(end)):
                raise InputError(f"{self} is {np.dtype(kind).name}, which cannot hold {end:g}; see its scale")


@dataclass(frozen=True)
class Access:
    """Where the server is, and how each side proves who it is."""

    scheme: Scheme
    url: str
    host: str
    port: int
    trust: Path | None
    certificate: Path | None
    key: Path | None
    mode: str | None
    user: str | None
    password: str | None

    def __repr__(self) -> str:
        return self.url  # and never a password

    def refusal(self, reason: str) -> InputError:
        what = f"{USER_VARIABLE}, {PASSWORD_VARIABLE} and [security]"
        return InputError(f"{self.url} refuses the session ({reason}); check {what}")

    def tls(self) -> ssl.SSLContext:
        """It verifies the server's certificate and its name."""
        try:
            context = ssl.create_default_context(cafile=self.trust)
            if self.certificate:
                context.load_cert_chain(self.certificate, self.key, password="")
        except ssl.SSLError as error:
            raise InputError(f"[security] names a file that is no PEM certificate or key: {error.reason}") from None
        return context


class Connection(Protocol):
    """One session. After any OSError it is closed, and a new one is made.

    `open` raises InputError for what no retry would mend, such as a wrong tag or password.
    """

    def open(self) -> None:
        """Connect, and check every tag without writing."""

    def read(self, seconds: float) -> list[float]:
        """Each of the tags to read, with NaN for a value that is bad, doubtful or stale."""

    def write(self, values: Sequence[tuple[Tag, float]], seconds: float) -> list[Tag]:
        """Now or never. Returns the tags that the server refused."""

    def close(self) -> None:
        """It raises nothing."""


def adapter_module(name: str, scheme: Scheme) -> Any:
    try:
        module = import_module(f"{__package__}.{name}")
    except ImportError:
        raise InputError(f'that protocol needs an extra: pip install "drsls-pyomo[{scheme.adapter}]"') from None
    logging.getLogger(scheme.library).setLevel(logging.CRITICAL + 1)  # we say what went wrong, once
    return module
