"""A connection that mends itself beside the clock, and carries values in the user's units."""

import logging
import math
import ssl
import threading
from collections.abc import Sequence

from ..errors import InputError
from .connection import CONNECT_SECONDS, Connection, Tag, adapter_module
from .site_file import Site

log = logging.getLogger("drsls_pyomo")

_CALL_SHARE = 0.4  # of a period, for the read and again for the write, which leaves a fifth for the step
_LEAST_PAUSE, _MOST_PAUSE = 0.2, 5.0  # seconds between two tries, and otherwise one period


def _reason(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see security.trust"
    return "no answer in time" if isinstance(error, TimeoutError) else getattr(error, "strerror", None) or str(error)


class Link:
    def __init__(self, site: Site) -> None:
        """The first connection has to succeed, since a wrong address would otherwise look like a plant that is down."""
        self._site, self._adapter = site, adapter_module(site.access.scheme.adapter, site.access.scheme).Adapter
        self._is_closing, self._mender = threading.Event(), threading.Thread()
        self.fault = ""  # why there is no connection
        try:
            self._connection: Connection | None = self._opened()
        except OSError as error:
            raise InputError(f"cannot connect to {site.access.url}: {_reason(error)}") from None

    def _opened(self) -> Connection:
        connection: Connection = self._adapter(self._site)
        try:
            connection.open()
        except BaseException:
            connection.close()
            raise
        return connection

    def _lose(self, connection: Connection, error: OSError) -> None:
        self._connection, self.fault = None, _reason(error)
        log.warning("alarm: the connection to %s is lost (%s), and is being retried", self._site.access.url, self.fault)
        self._mender = threading.Thread(target=self._mend, args=(connection,), daemon=True)
        self._mender.start()

    def _mend(self, lost: Connection) -> None:
        lost.close()
        while not self._is_closing.is_set():
            try:
                connection = self._opened()
            except Exception as error:  # a server that is starting up may lack its tags, or answer in any way
                self.fault = _reason(error)
                self._is_closing.wait(min(max(self._site.period, _LEAST_PAUSE), _MOST_PAUSE))
            else:
                log.warning("note: the connection to %s is back", self._site.access.url)
                self._connection = connection
                return

    def read(self) -> dict[Tag, float] | None:
        """None without a connection."""
        if connection := self._connection:
            try:
                found = zip(self._site.reads, connection.read(_CALL_SHARE * self._site.period), strict=True)
                return {tag: raw * tag.scale + tag.offset if math.isfinite(raw) else math.nan for tag, raw in found}
            except OSError as error:
                self._lose(connection, error)
        return None

    def write(self, values: Sequence[tuple[Tag, float]]) -> list[Tag] | None:
        """The tags that were refused, or None if it is not known what arrived."""
        if connection := self._connection:
            try:
                raw = [(tag, (value - tag.offset) / tag.scale) for tag, value in values]
                return connection.write(raw, _CALL_SHARE * self._site.period)
            except OSError as error:
                self._lose(connection, error)
        return None

    def close(self) -> None:
        self._is_closing.set()
        if self._mender.is_alive():
            self._mender.join(CONNECT_SECONDS / 5)  # a try that hangs ends with the program
        if self._connection:
            self._connection.close()
