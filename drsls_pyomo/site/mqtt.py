"""MQTT, through paho-mqtt. Writes go at QoS 0 and are not retained, so that none is ever delivered later."""

import json
import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from paho.mqtt.client import MQTT_ERR_SUCCESS, Client
from paho.mqtt.enums import CallbackAPIVersion

from ..errors import InputError
from .connection import CONNECT_SECONDS, Tag
from .site_file import Site

_STALE_PERIODS = 2.5  # one lost message is no alarm
_MOST_BYTES = 2**16
_PROBE = "drsls/probe"  # leaving a topic that we never joined changes nothing, and the broker has to answer
_CONNECTED, _DISCONNECTED = 0, -1  # among the numbers of requests, which count from 1
_SWITCHES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class _Message:
    payload: bytes
    arrival: float
    is_retained: bool


def _number(tag: Tag, payload: bytes) -> float | None:
    """The payload, or the field of a JSON object that the tag names, with dots between levels. None if it has none."""
    with suppress(ValueError, TypeError, KeyError, RecursionError, OverflowError):
        value: Any = payload.decode()
        if "field" in tag.layout:
            value = json.loads(value)
            for key in [tag.layout["field"]] if tag.layout["field"] in value else tag.layout["field"].split("."):
                value = value[key]
        return math.nan if value is None else float(_SWITCHES.get(str(value).strip().lower(), value))
    return None


class Adapter:
    def __init__(self, site: Site) -> None:
        self._site, self._news = site, threading.Condition()
        self._messages: dict[str, _Message] = {}
        self._answers: dict[int, Any] = {}  # by the number of the request
        client = self._client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.on_connect = lambda _, __, flags, reason, properties: self._note(self._answers, _CONNECTED, [reason])
        client.on_subscribe = client.on_unsubscribe = lambda _, __, number, reasons, properties: self._note(
            self._answers, number, reasons
        )
        client.on_disconnect = lambda *_: self._note(self._answers, _DISCONNECTED, [])
        client.on_message = lambda _, __, message: self._note(
            self._messages,
            message.topic,
            _Message(bytes(message.payload[:_MOST_BYTES]), time.monotonic(), message.retain),
        )

    def _note(self, table: dict[Any, Any], key: Any, value: Any) -> None:
        with self._news:
            table[key] = value
            self._news.notify_all()

    def _until(self, is_done: Callable[[], bool], seconds: float) -> bool:
        with self._news:
            self._news.wait_for(lambda: is_done() or _DISCONNECTED in self._answers, seconds)
            if not is_done() and _DISCONNECTED in self._answers:
                raise ConnectionError("the broker has closed the connection")
            return is_done()

    def _answer(self, request: tuple[Any, int | None], seconds: float) -> Any:
        if request[0] != MQTT_ERR_SUCCESS:
            raise ConnectionError("the broker is gone")
        if not self._until(lambda: request[1] in self._answers, seconds):
            raise TimeoutError
        return self._answers.pop(request[1] or _CONNECTED)

    def _max_age(self, tag: Tag) -> float:
        return float(
            tag.layout.get("max_age", math.inf if tag.role == "setting" else _STALE_PERIODS * self._site.period)
        )

    def open(self) -> None:
        access, client = self._site.access, self._client
        for tag in self._site.reads + self._site.writes:
            if set(tag.address) & set("+#\0") or len(tag.address.encode()) >= _MOST_BYTES:
                raise InputError(f"{tag} must be one topic, with no wildcard")
        if access.scheme.is_secure:
            client.tls_set_context(access.tls())
        client.username_pw_set(access.user, access.password)
        client.connect_timeout = CONNECT_SECONDS
        client.connect(access.host, access.port, keepalive=round(CONNECT_SECONDS))  # which limits the handshake too
        client.loop_start()
        try:
            (reason,) = self._answer((MQTT_ERR_SUCCESS, _CONNECTED), CONNECT_SECONDS)
            refusal = str(reason) if reason.is_failure else ""
        except ConnectionError:  # some brokers give no reason
            refusal = "it hangs up"
        if refusal:
            raise access.refusal(refusal)
        for tag in self._site.reads:
            if self._answer(client.subscribe(tag.address), CONNECT_SECONDS)[0].is_failure:
                raise InputError(f"{tag} may not be read by this user")
        start = time.monotonic()
        for tag in self._site.reads:  # a broker takes any topic, so only a message shows that it is right
            patience = max(tag.layout.get("max_age", _STALE_PERIODS * self._site.period), CONNECT_SECONDS)
            if not self._until(lambda: tag.address in self._messages, start + patience - time.monotonic()):  # noqa: B023
                raise InputError(f"{tag} has had no message in {patience:g} s; check the topic, or raise its max_age")
            payload = self._messages[tag.address].payload
            if _number(tag, payload) is None and payload.lstrip().startswith(b"{"):
                raise InputError(f"{tag} holds JSON; name the number in it with field")

    def read(self, seconds: float) -> list[float]:
        # A frozen broker would take writes, and pass them on late.
        self._answer(self._client.unsubscribe(_PROBE), seconds)
        return [self._latest(tag) for tag in self._site.reads]

    def _latest(self, tag: Tag) -> float:
        """A retained message may be of any age."""
        message, most = self._messages[tag.address], self._max_age(tag)
        age = math.inf if message.is_retained else time.monotonic() - message.arrival
        value = _number(tag, message.payload) if age <= most else None
        return math.nan if value is None else value

    def write(self, values: Sequence[tuple[Tag, float]], seconds: float) -> list[Tag]:
        for tag, raw in values:
            value = tag.fitted(raw, np.float64)
            content = int(value) if value.is_integer() else value
            for key in reversed(tag.layout["field"].split(".") if "field" in tag.layout else []):
                content = {key: content}
            if self._client.publish(tag.address, json.dumps(content)).rc != MQTT_ERR_SUCCESS:
                raise ConnectionError("the broker is gone")
        self._answer(self._client.unsubscribe(_PROBE), seconds)
        return []

    def close(self) -> None:
        with suppress(OSError):
            self._client.disconnect()
            self._client.loop_stop()
