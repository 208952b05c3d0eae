"""Modbus over TCP or a serial line, through pymodbus."""

import math
import socket
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymodbus import ModbusException
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException

from ..errors import InputError
from .connection import CONNECT_SECONDS
from .site_file import Site
from .tags import Tag

_READERS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
_BITS = ("coil", "discrete")
_NO_SUCH_FUNCTION, _BUSY, _UNIT_IS_SILENT = 1, (5, 6), (10, 11)  # exception codes
_BUSY_SECONDS = 0.01  # before a busy device is asked again


def _kind(tag: Tag) -> np.dtype:
    """There is no default: a register does not say what it holds, and a wrong guess gives a number too."""
    if "bit" in tag.layout and (tag.table in _BITS or tag.layout.get("type", "uint16") not in ("int16", "uint16")):
        raise InputError(f"{tag}: bit counts from 0 to 15 within one 16-bit register")
    if tag.table in _BITS or "bit" in tag.layout:
        return np.dtype(bool)
    if "type" not in tag.layout:
        raise InputError(f'{tag} needs a type, as in {{ register = {tag.address}, type = "int16", scale = 0.1 }}')
    return np.dtype(tag.layout["type"]).newbyteorder(">")


def _span(tag: Tag) -> range:
    return range(tag.address, tag.address + max(_kind(tag).itemsize // 2, 1))


def _in_order(tag: Tag, words: Sequence[int]) -> list[int]:
    """From the device's order of words and bytes to the big-endian one, or back."""
    ordered = np.array(words[:: -1 if tag.layout.get("words") == "little" else 1], np.uint16)
    return list((ordered.byteswap() if tag.layout.get("bytes") == "little" else ordered).tolist())


def _check_layout(site: Site) -> None:
    for tag in site.writes:
        if tag.table not in ("holding", "coil"):
            raise InputError(f"{tag} is in the table {tag.table!r}, which cannot be written")
        tag.check_holds(_kind(tag).type)
        for other in site.reads + site.writes:
            is_beside = (other.table, other.device) == (tag.table, tag.device)
            if is_beside and other.address != tag.address and set(_span(other)) & set(_span(tag)):
                raise InputError(f"{tag} overlaps {other}")


class Adapter:
    def __init__(self, site: Site) -> None:
        _check_layout(site)
        self._site, access, line = site, site.access, site.access.serial
        self._is_serial = access.scheme.port is None
        self._one_by_one: set[int] = set()  # the devices that have function 6 only
        if self._is_serial:  # on either, the library's own retry would come late
            framing = {"baudrate": line.baud, "parity": line.parity[0].upper(), "stopbits": line.stop_bits}
            self._client: Any = ModbusSerialClient(access.host, retries=0, **framing)
        else:
            self._client = ModbusTcpClient(access.host, port=access.port, retries=0)

    def open(self, seconds: float = CONNECT_SECONDS) -> None:
        """The socket or port is ours, since the library neither checks a server's name nor says why it failed."""
        access = self._site.access
        if self._is_serial:
            import serial

            line = self._client.comm_params
            try:
                self._client.socket = serial.Serial(
                    access.host, line.baudrate, 8, line.parity, line.stopbits, seconds, exclusive=True
                )
            except Exception as error:  # it passes on the terminal driver's own
                raise ConnectionError(str(error)) from None
            return
        context = access.tls() if access.scheme.is_secure else None
        self._client.socket = link = socket.create_connection((access.host, access.port), seconds)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        if context:
            self._client.socket = context.wrap_socket(link, server_hostname=access.host)

    def check(self) -> None:
        for tag in self._site.reads + self._site.writes:
            if self._words(tag, time.monotonic() + CONNECT_SECONDS) is None:
                raise InputError(f"{tag} is not among the {tag.table} addresses of {self._site.access.url}")

    def _ask(self, name: str, tag: Tag, deadline: float, *arguments: Any, **keywords: Any) -> Any:
        if (left := deadline - time.monotonic()) <= 0:
            raise TimeoutError
        if not self._client.socket:
            self.open(left)
        self._client.comm_params.timeout_connect = self._client.transaction.comm_params.timeout_connect = left
        try:
            return getattr(self._client, name)(*arguments, device_id=tag.device, **keywords)
        except (ConnectionException, ConnectionError):
            self.close()
            raise ConnectionResetError("the server has closed the connection") from None
        except ModbusException:
            if not self._is_serial:  # or its late answer would be taken for the next one's
                self.close()
            raise TimeoutError from None

    def _call(self, name: str, tag: Tag, deadline: float, *arguments: Any, **keywords: Any) -> Any:
        """A gateway may have closed an idle socket, and a device may be busy. Every request can be sent twice."""
        try:
            answer = self._ask(name, tag, deadline, *arguments, **keywords)
        except ConnectionResetError:
            answer = self._ask(name, tag, deadline, *arguments, **keywords)
        while answer.isError() and answer.exception_code in _BUSY:
            time.sleep(_BUSY_SECONDS)
            if time.monotonic() + _BUSY_SECONDS >= deadline:
                raise TimeoutError(0, f"device {tag.device} stays busy")
            answer = self._ask(name, tag, deadline, *arguments, **keywords)
        if answer.isError() and answer.exception_code in _UNIT_IS_SILENT:
            raise TimeoutError(0, f"device {tag.device} does not answer its gateway")
        return answer

    def _words(self, tag: Tag, deadline: float) -> list[int] | None:
        count = len(_span(tag))
        answer = self._call(_READERS[tag.table], tag, deadline, tag.address, count=count)
        if answer.isError() or len(found := answer.bits if tag.table in _BITS else answer.registers) < count:
            return None
        return [found[0]] if tag.table in _BITS else _in_order(tag, found[:count])

    def _value(self, tag: Tag, deadline: float) -> float:
        if (words := self._words(tag, deadline)) is None:
            return math.nan
        if _kind(tag).type is np.bool_:
            return float(words[0] >> tag.layout.get("bit", 0) & 1)
        return float(np.array(words, ">u2").view(_kind(tag))[0])

    def _put(self, tag: Tag, raw: float, deadline: float) -> bool:
        value = tag.fitted(raw, _kind(tag).type)
        if tag.table == "coil":
            return not self._call("write_coil", tag, deadline, tag.address, value).isError()
        if "bit" not in tag.layout:
            words = np.array([value], _kind(tag)).view(">u2").tolist()
        elif words := self._words(tag, deadline):
            words = [words[0] & ~(1 << tag.layout["bit"]) | value << tag.layout["bit"]]
        else:
            return False
        words = _in_order(tag, words)
        if tag.layout.get("function") != 6 and tag.device not in self._one_by_one:
            answer = self._call("write_registers", tag, deadline, tag.address, words)
            # The halves of a longer number arrive apart under function 6, so that has to be asked for.
            if not (answer.isError() and answer.exception_code == _NO_SUCH_FUNCTION and len(words) == 1):
                return not answer.isError()
            self._one_by_one.add(tag.device)
        if len(words) > 1 and tag.layout.get("function") != 6:
            return False
        answers = (self._call("write_register", tag, deadline, *pair) for pair in zip(_span(tag), words, strict=True))
        return not any(answer.isError() for answer in answers)

    def _by_device(self, tags: Sequence[Tag], seconds: float, work: Any) -> dict[Tag, Any]:
        """Each device has its share of the time, so that a silent one does not take the others with it."""
        devices, end, found = list(dict.fromkeys(tag.device for tag in tags)), time.monotonic() + seconds, {}
        for place, device in enumerate(devices):
            deadline = time.monotonic() + (end - time.monotonic()) / (len(devices) - place)
            try:
                for tag in tags:
                    if tag.device == device:
                        found[tag] = work(tag, deadline)
            except TimeoutError:
                if place == len(devices) - 1 and not found:
                    raise
        return found

    def read(self, seconds: float) -> list[float]:
        found = self._by_device(self._site.reads, seconds, self._value)
        return [found.get(tag, math.nan) for tag in self._site.reads]

    def write(self, values: Sequence[tuple[Tag, float]], seconds: float) -> list[Tag]:
        raws = dict(values)
        taken = self._by_device(list(raws), seconds, lambda tag, deadline: self._put(tag, raws[tag], deadline))
        return [tag for tag in raws if not taken.get(tag)]

    def close(self) -> None:
        self._client.close()
