"""Modbus TCP, through pymodbus."""

import socket
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymodbus import ModbusException
from pymodbus.client import ModbusTcpClient

from ..errors import InputError
from .connection import CONNECT_SECONDS, Tag
from .site_file import Site

_READERS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
_BITS = ("coil", "discrete")


def _kind(tag: Tag) -> np.dtype:
    """There is no default: a register does not say what it holds, and a wrong guess gives a number too."""
    if tag.table in _BITS:
        return np.dtype(bool)
    if "type" not in tag.layout:
        raise InputError(f'{tag} needs a type, as in {{ register = {tag.address}, type = "int16", scale = 0.1 }}')
    return np.dtype(tag.layout["type"]).newbyteorder(">")


def _span(tag: Tag) -> range:
    return range(tag.address, tag.address + max(_kind(tag).itemsize // 2, 1))


def _in_order(tag: Tag, words: list[int]) -> list[int]:
    return words[::-1] if tag.layout.get("words") == "little" else words


class Adapter:
    def __init__(self, site: Site) -> None:
        self._site, access = site, site.access
        self._client = ModbusTcpClient(access.host, port=access.port, retries=0)  # a retry comes late

    def _check_layout(self, tag: Tag) -> None:
        if tag.table not in ("holding", "coil"):
            raise InputError(f"{tag} is in the table {tag.table!r}, which cannot be written")
        tag.check_holds(_kind(tag).type)
        for other in self._site.reads + self._site.writes:
            is_beside = (other.table, other.device) == (tag.table, tag.device)
            if is_beside and other.address != tag.address and set(_span(other)) & set(_span(tag)):
                raise InputError(f"{tag} overlaps {other}")

    def open(self) -> None:
        access = self._site.access
        for tag in self._site.writes:
            self._check_layout(tag)
        context = access.tls() if access.scheme.is_secure else None
        # The socket is ours, since the library neither checks a server's name nor says why it could not connect.
        self._client.socket = link = socket.create_connection((access.host, access.port), CONNECT_SECONDS)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        if context:
            self._client.socket = context.wrap_socket(link, server_hostname=access.host)
        for tag in self._site.reads + self._site.writes:
            if self._value(tag, time.monotonic() + CONNECT_SECONDS) is None:
                raise InputError(f"{tag} is not among the {tag.table} addresses of {access.url}")

    def _call(self, name: str, tag: Tag, deadline: float, *arguments: Any, **keywords: Any) -> Any:
        if (left := deadline - time.monotonic()) <= 0 or not self._client.socket:
            raise TimeoutError
        self._client.comm_params.timeout_connect = self._client.transaction.comm_params.timeout_connect = left
        try:
            return getattr(self._client, name)(tag.address, *arguments, device_id=tag.device, **keywords)
        except ModbusException:
            raise ConnectionError("no answer") from None

    def _value(self, tag: Tag, deadline: float) -> float | None:
        answer = self._call(_READERS[tag.table], tag, deadline, count=len(_span(tag)))
        if answer.isError() or len(answer.bits if tag.table in _BITS else answer.registers) < len(_span(tag)):
            return None
        if tag.table in _BITS:
            return float(answer.bits[0])
        return float(np.array(_in_order(tag, answer.registers), ">u2").view(_kind(tag))[0])

    def read(self, seconds: float) -> list[float]:
        deadline = time.monotonic() + seconds
        return [np.nan if (value := self._value(tag, deadline)) is None else value for tag in self._site.reads]

    def write(self, values: Sequence[tuple[Tag, float]], seconds: float) -> list[Tag]:
        deadline, refused = time.monotonic() + seconds, []
        for tag, raw in values:
            value = tag.fitted(raw, _kind(tag).type)
            if tag.table == "coil":
                answer = self._call("write_coil", tag, deadline, value)
            else:
                words = np.array([value], _kind(tag)).view(">u2").tolist()
                answer = self._call("write_registers", tag, deadline, _in_order(tag, words))
            refused += [tag] * answer.isError()
        return refused

    def close(self) -> None:
        self._client.close()
