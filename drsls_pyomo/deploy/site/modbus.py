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

from ...errors import InputError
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
_NO_SUCH_FUNCTION = 1  # exception codes
_NO_SUCH_ADDRESS = 2
_BUSY = (5, 6)
_UNIT_IS_SILENT = (10, 11)
_MOST_READ = 120  # registers in one request
_QUIET_SECONDS = 0.02  # on a serial line, beyond the time that an answer takes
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


def _neighbours(tags: Sequence[Tag]) -> list[list[Tag]]:
    """Runs of tags that one request can read, in the order of their first tags."""
    runs: list[list[Tag]] = []
    for tag in sorted(tags, key=lambda tag: (tag.device, tag.table, tag.address)):
        run = runs[-1] if runs else []
        is_beside = bool(run) and (run[0].device, run[0].table) == (tag.device, tag.table)
        if is_beside and tag.address <= _span(run[-1]).stop and _span(tag).stop - run[0].address <= _MOST_READ:
            run.append(tag)
        else:
            runs.append([tag])
    return sorted(runs, key=lambda run: min(map(tags.index, run)))


def _shares_its_word(site: Site, tag: Tag) -> bool:
    """With a bit that someone else sets."""
    ours = {(one.address, one.device, one.layout.get("bit")) for one in site.writes}
    beside = (one for one in site.reads if (one.address, one.device, one.table) == (tag.address, tag.device, tag.table))
    return any((one.address, one.device, one.layout.get("bit")) not in ours for one in beside)


def _check_layout(site: Site) -> None:
    for tag in site.writes:
        if tag.table not in ("holding", "coil"):
            raise InputError(f"{tag} is in the table {tag.table!r}, which cannot be written")
        tag.check_holds(_kind(tag).type)
        if tag.layout.keys() >= {"bit", "function"} and _shares_its_word(site, tag):
            raise InputError(
                f"{tag} shares its register with a bit that is only read, so it needs a "
                "masked write; leave out function"
            )
        for other in site.reads + site.writes:
            is_beside = (other.table, other.device) == (tag.table, tag.device)
            if is_beside and other.address != tag.address and set(_span(other)) & set(_span(tag)):
                raise InputError(f"{tag} overlaps {other}")


class Adapter:
    def __init__(self, site: Site) -> None:
        _check_layout(site)
        self._site = site
        access = site.access
        line = site.access.serial
        self._is_serial = access.scheme.port is None
        self._one_by_one: set[int] = set()  # the devices that have function 6 only
        self._masking: set[int] = set()  # those that have taken a masked write
        self._owing: set[int] = set()  # and those on a serial line whose answer may yet come
        others = site.reads[len(site.first_reads) :]
        self._requests = [*_neighbours(site.first_reads), *_neighbours(others)]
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
            answer = self._call(
                _READERS[tag.table], tag, time.monotonic() + CONNECT_SECONDS, tag.address, count=len(_span(tag))
            )
            if answer.isError() and answer.exception_code == _NO_SUCH_ADDRESS:
                raise InputError(f"{tag} is not among the {tag.table} addresses of {self._site.access.url}")
            if answer.isError():  # as a device may while it starts
                raise ConnectionError(f"it answers the reading of {tag} with exception {answer.exception_code}")

    def _exchange(self, name: str, tag: Tag, deadline: float, *arguments: Any, **keywords: Any) -> Any:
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
            if self._is_serial:
                self._owing.add(tag.device)
            else:  # or its late answer would be taken for the next one's
                self.close()
            raise TimeoutError from None

    def _ask(self, name: str, tag: Tag, deadline: float, *arguments: Any, **keywords: Any) -> Any:
        """A serial answer does not say what it answers. After a timeout, none is believed until the line is quiet."""
        if tag.device in self._owing:
            start = time.monotonic()
            self._exchange(_READERS[tag.table], tag, deadline, tag.address, count=1)
            quiet = min(time.monotonic() - start, (deadline - time.monotonic()) / 4) + _QUIET_SECONDS
            time.sleep(quiet)
            while self._client.socket.in_waiting:
                self._client.socket.reset_input_buffer()
                time.sleep(quiet)
                if time.monotonic() > deadline:
                    raise TimeoutError
            self._owing.discard(tag.device)
        return self._exchange(name, tag, deadline, *arguments, **keywords)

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

    def _words(self, run: Sequence[Tag], deadline: float) -> dict[Tag, list[int]]:
        """Of those tags of a run that the device gives. Where it refuses the run, each is asked for alone."""
        first = run[0]
        count = max(_span(tag).stop for tag in run) - first.address
        answer = self._call(_READERS[first.table], first, deadline, first.address, count=count)
        found = [] if answer.isError() else answer.bits[:count] if first.table in _BITS else answer.registers
        if len(found) != count:
            return {tag: words for tag in run if len(run) > 1 for words in self._words([tag], deadline).values()}
        parts = {tag: found[tag.address - first.address :][: len(_span(tag))] for tag in run}
        return {tag: words if tag.table in _BITS else _in_order(tag, words) for tag, words in parts.items()}

    def _values(self, run: Sequence[Tag], deadline: float) -> dict[Tag, float]:
        return {
            tag: float(
                words[0] >> tag.layout.get("bit", 0) & 1
                if _kind(tag).type is np.bool_
                else np.array(words, ">u2").view(_kind(tag))[0]
            )
            for tag, words in self._words(run, deadline).items()
        }

    def _put_words(self, tag: Tag, words: list[int], deadline: float) -> bool:
        """The halves of a longer number arrive apart under function 6, so for those it has to be asked for."""
        words = _in_order(tag, words)
        if tag.layout.get("function") != 6 and (len(words) > 1 or tag.device not in self._one_by_one):
            answer = self._call("write_registers", tag, deadline, tag.address, words)
            if not (answer.isError() and answer.exception_code == _NO_SUCH_FUNCTION and len(words) == 1):
                return not answer.isError()
        answers = (self._call("write_register", tag, deadline, *pair) for pair in zip(_span(tag), words, strict=True))
        is_taken = not any(answer.isError() for answer in answers)
        (self._one_by_one.add if is_taken and "function" not in tag.layout else self._one_by_one.discard)(tag.device)
        return is_taken

    def _put_bit(self, tag: Tag, value: bool, deadline: float) -> bool:
        """By a masked write, which leaves the other bits alone. Only a device that lacks it has its word read first."""
        others = 0xFFFF & ~(1 << tag.layout["bit"])
        own = value << tag.layout["bit"]
        if "function" not in tag.layout:
            masks = {"and_mask": _in_order(tag, [others])[0], "or_mask": _in_order(tag, [own])[0]}
            answer = self._call("mask_write_register", tag, deadline, address=tag.address, **masks)
            if not answer.isError():
                self._masking.add(tag.device)
                return True
            if (
                answer.exception_code != _NO_SUCH_FUNCTION
                or tag.device in self._masking
                or _shares_its_word(self._site, tag)
            ):
                return False
        words = self._words([tag], deadline).get(tag)
        return words is not None and self._put_words(tag, [words[0] & others | own], deadline)

    def _put(self, tag: Tag, raw: float, deadline: float) -> bool:
        value = tag.fitted(raw, _kind(tag).type)
        if tag.table == "coil":
            return not self._call("write_coil", tag, deadline, tag.address, value).isError()
        if "bit" in tag.layout:
            return self._put_bit(tag, value, deadline)
        return self._put_words(tag, np.array([value], _kind(tag)).view(">u2").tolist(), deadline)

    def _by_device(self, runs: Sequence[Sequence[Tag]], seconds: float, work: Any) -> dict[Tag, Any]:
        """Each device has its share of the time, so that a silent one does not take the others with it."""
        devices = list(dict.fromkeys(run[0].device for run in runs))
        end = time.monotonic() + seconds
        found: dict[Tag, Any] = {}
        for place, device in enumerate(devices):
            deadline = time.monotonic() + (end - time.monotonic()) / (len(devices) - place)
            try:
                for run in runs:
                    if run[0].device == device:
                        found |= work(run, deadline)
            except TimeoutError:
                if place == len(devices) - 1 and not found:
                    raise
        return found

    def read(self, seconds: float) -> list[float]:
        found = self._by_device(self._requests, seconds, self._values)
        return [found.get(tag, math.nan) for tag in self._site.reads]

    def write(self, values: Sequence[tuple[Tag, float]], seconds: float) -> list[Tag]:
        raws = dict(values)
        taken = self._by_device(
            [[tag] for tag in raws], seconds, lambda run, deadline: {run[0]: self._put(run[0], raws[run[0]], deadline)}
        )
        return [tag for tag in raws if not taken.get(tag)]

    def close(self) -> None:
        self._client.close()
