"""A connection that mends itself, and carries values in the user's units."""

import logging
import math
import ssl
import threading
import time
from collections.abc import Sequence

from .connection import CONNECT_SECONDS, Connection, Unreachable, adapter_module
from .site_file import Site
from .tags import Tag

log = logging.getLogger("drsls_pyomo")

_CALL_SHARE = 0.4  # of a period, for the reads and again for the writes, which leaves a fifth for the step
_LEAST_PAUSE, _MOST_PAUSE = 0.05, 5.0  # seconds between two tries, and otherwise half a period


def _reason(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see security.trust"
    return "no answer in time" if isinstance(error, TimeoutError) else getattr(error, "strerror", None) or str(error)


class Link:
    def __init__(self, site: Site) -> None:
        """The first connection has to succeed, since a wrong address would otherwise look like a plant that is down."""
        self._site = site
        self._seconds = _CALL_SHARE * site.period
        self._connection: Connection = adapter_module(site.access.scheme.adapter, site.access.scheme).Adapter(site)
        self._is_up = threading.Event()
        self._is_closing = threading.Event()
        self._mender = threading.Thread()
        self.fault = ""  # why there is no connection
        try:
            self._connection.open()
            self._connection.check()
        except BaseException as error:
            self._connection.close()
            if isinstance(error, OSError):
                raise Unreachable(f"cannot connect to {site.access.url}: {_reason(error)}") from None
            raise
        self._is_up.set()

    def _lose(self, error: OSError) -> None:
        self._is_up.clear()
        self.fault = _reason(error)
        log.warning("alarm: the connection to %s is lost (%s), and is being retried", self._site.access.url, self.fault)
        self._mender = threading.Thread(target=self._mend, daemon=True)
        self._mender.start()

    def _mend(self) -> None:
        """Beside the clock, which it never holds up."""
        self._connection.close()
        while not self._is_closing.is_set():
            try:
                self._connection.open()
            except Exception as error:  # a server that is starting up may answer in any way
                self.fault = _reason(error)
                self._connection.close()
                self._is_closing.wait(min(max(self._site.period / 2, _LEAST_PAUSE), _MOST_PAUSE))
            else:
                log.warning("note: the connection to %s is back", self._site.access.url)
                self._is_up.set()
                return

    def read(self) -> dict[Tag, float] | None:
        """Raw values, or None without a connection. One that ended since the last tick is mended within this one."""
        deadline = time.monotonic() + self._seconds
        for is_second_try in (False, True):
            if not self._is_up.wait(is_second_try * (deadline - time.monotonic()) / 2):
                return None
            try:
                found = self._connection.read(deadline - time.monotonic())
                return {
                    tag: raw if math.isfinite(raw) else math.nan
                    for tag, raw in zip(self._site.reads, found, strict=True)
                }
            except OSError as error:
                self._lose(error)
        return None

    def write(self, values: Sequence[tuple[Tag, float]]) -> list[Tag] | None:
        """The tags that were refused, or None if it is not known what arrived."""
        if not self._is_up.is_set():
            return None
        try:
            return (
                self._connection.write([(tag, tag.raw(value)) for tag, value in values], self._seconds)
                if values
                else []
            )
        except OSError as error:
            self._lose(error)
            return None

    def close(self) -> None:
        self._is_closing.set()
        if self._mender.is_alive():
            self._mender.join(CONNECT_SECONDS / 5)  # a try that hangs ends with the program
        if self._is_up.is_set():
            self._connection.close()
