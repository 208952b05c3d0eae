"""MQTT, through paho-mqtt. Writes go at QoS 0 and are not retained, so that none is ever delivered later."""

import json
import logging
import math
import re
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import numpy as np
from paho.mqtt.client import MQTT_ERR_SUCCESS, Client
from paho.mqtt.enums import CallbackAPIVersion

from ...errors import InputError
from .connection import CONNECT_SECONDS, PASSWORD_VARIABLE, USER_VARIABLE, Unreachable
from .site_file import Site
from .tags import Tag

log = logging.getLogger("drsls_pyomo")

_STALE_PERIODS = 2.5  # one lost message is no alarm
_MOST_BYTES = 2**16
_PROBE = "drsls/probe"  # leaving a topic that we never joined changes nothing, and the broker has to answer
_CONNECTED, _DISCONNECTED = 0, -1  # among the numbers of requests, which count from 1
_SWITCHES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}
_AWAY = (b"offline", b"lost", b"disconnected", b"false", b"0")


@dataclass(frozen=True)
class _Message:
    payload: bytes
    arrival: float
    is_retained: bool


def _within(value: Any, field: str) -> Any:
    """With dots between levels, and an array's index as in a.0 or a[0]."""
    for key in [field] if isinstance(value, dict) and field in value else re.findall(r"[^.\[\]]+", field):
        value = value[int(key) if isinstance(value, list) else key]
    return value


def _number(tag: Tag, payload: bytes) -> float | None:
    """None if the payload holds none where the tag says."""
    with suppress(ValueError, TypeError, LookupError, RecursionError, OverflowError):
        value: Any = payload.decode()
        if tag.layout.keys() & {"field", "index"}:
            value = _within(json.loads(value), tag.layout.get("field", ""))
            value = value[tag.layout["index"]] if "index" in tag.layout and not isinstance(value, str) else value
        chosen = {tag.layout[word].strip().lower(): _SWITCHES[word] for word in ("on", "off") if word in tag.layout}
        return math.nan if value is None else float((_SWITCHES | chosen).get(str(value).strip().lower(), value))
    return None


def _payload(tag: Tag, raw: float) -> str:
    """With chosen payloads, the upper half of its range is on."""
    if "on" in tag.layout:
        least, most = (end if math.isfinite(end) else own for end, own in zip(tag.ends, (0, 1), strict=True))
        is_on = tag.fitted(raw, np.bool_) if tag.role == "heartbeat" else raw > (least + most) / 2
        content: Any = tag.layout["on" if is_on else "off"]
    else:
        content = int(value) if (value := tag.fitted(raw, np.float64)).is_integer() else value
    for key in reversed(tag.layout["field"].split(".") if "field" in tag.layout else []):
        content = {key: content}
    return content if isinstance(content, str) else json.dumps(content)


def _check_layout(site: Site) -> None:
    named = [
        (str(tag), topic) for tag in site.reads + site.writes for topic in (tag.address, tag.layout.get("availability"))
    ]
    for key, topic in [*named, ("mqtt.will", site.access.mqtt.will)]:
        if topic is not None and (not topic or set(topic) & set("+#\0") or len(topic.encode()) >= _MOST_BYTES):
            raise InputError(f"{key} must be one topic, with no wildcard")
    for tag in site.writes:
        if "index" in tag.layout or "[" in tag.layout.get("field", ""):
            raise InputError(f"{tag} names an element of an array, which can only be read")
    for name, tag in site.inputs.items():
        if tag.address == site.columns[name].address:
            log.warning(
                "warning: %s is also the topic of read.%s, so our own echo counts as applied, and a device that does "
                "not follow raises no alarm. Read the device's state topic instead",
                tag,
                name,
            )


class Adapter:
    def __init__(self, site: Site) -> None:
        _check_layout(site)
        self._site = site
        self._news = threading.Condition()
        self._messages: dict[str, _Message] = {}  # they outlast a broker that restarts with none retained
        self._retained: set[str] = set()
        self._answers: dict[int, Any] = {}  # by the number of the request
        self._client_id = site.access.mqtt.client_id or f"drsls{uuid4().hex[:18]}"  # 23 letters suit every broker
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._will = site.access.mqtt.will if site.writes else None  # a run that only advises says nothing

    def _note(self, table: dict[Any, Any], key: Any, value: Any) -> None:
        with self._news:
            table[key] = value
            self._news.notify_all()

    def _on_message(self, _: Any, __: Any, message: Any) -> None:
        if message.retain:
            self._retained.add(message.topic)
        self._note(
            self._messages,
            message.topic,
            _Message(bytes(message.payload[:_MOST_BYTES]), time.monotonic(), message.retain),
        )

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

    def _new_client(self) -> Client:
        access = self._site.access
        answers = self._answers
        client = Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        client.on_connect = lambda _, __, flags, reason, properties: self._note(answers, _CONNECTED, [reason])
        client.on_subscribe = client.on_unsubscribe = lambda _, __, number, reasons, properties: self._note(
            answers, number, reasons
        )
        client.on_disconnect = lambda *_: self._note(answers, _DISCONNECTED, [])
        client.on_message = self._on_message
        client.on_socket_open = lambda _, __, link: link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)  # type: ignore[attr-defined]
        if access.scheme.is_secure:
            client.tls_set_context(access.tls())
        if self._will:
            client.will_set(self._will, access.mqtt.offline, retain=True)
        client.username_pw_set(access.user, access.password)
        client.connect_timeout = CONNECT_SECONDS
        return client

    def open(self) -> None:
        access = self._site.access
        self._answers = {}
        client = self._client = self._new_client()
        client.connect(access.host, access.port, keepalive=round(CONNECT_SECONDS))  # which limits the handshake too
        client.loop_start()
        try:
            (reason,) = self._answer((MQTT_ERR_SUCCESS, _CONNECTED), CONNECT_SECONDS)
            refusal = str(reason) if reason.is_failure else ""
        except ConnectionError:  # as a proxy does whose broker is down, and some brokers at a wrong password
            raise ConnectionError(
                f"it hangs up. If that lasts, check {USER_VARIABLE} and {PASSWORD_VARIABLE}"
            ) from None
        if "unavailable" in refusal:
            raise ConnectionError(refusal.lower())
        if "identifier" in refusal:
            raise InputError(f"{access.url} refuses the client id {self._client_id!r}; set mqtt.client_id")
        if refusal:
            raise access.refusal(refusal)
        topics = {
            tag.layout["availability"]: tag
            for tag in self._site.reads + self._site.writes
            if "availability" in tag.layout
        }
        for topic, tag in (topics | {tag.address: tag for tag in self._site.reads}).items():
            if self._answer(client.subscribe(topic), CONNECT_SECONDS)[0].is_failure:
                raise InputError(f"{tag} may not be read by this user")
        if self._will:
            client.publish(self._will, access.mqtt.online, retain=True)

    def check(self) -> None:
        """A broker takes any topic, so only a message shows that it is right."""
        start = time.monotonic()
        may_be_quiet = self._site.switches.get("acknowledge")
        for tag in self._site.reads:
            patience = max(tag.layout.get("max_age", _STALE_PERIODS * self._site.period), CONNECT_SECONDS)

            def is_known(tag: Tag = tag) -> bool:
                return tag.address in self._messages or self._is_away(tag) or tag is may_be_quiet

            if not self._until(is_known, start + patience - time.monotonic()):
                raise Unreachable(f"{tag} has had no message in {patience:g} s; check the topic, or raise its max_age")
            payload = self._messages[tag.address].payload if tag.address in self._messages else b""
            if _number(tag, payload) is None and payload.lstrip().startswith((b"{", b"[")):
                raise InputError(f"{tag} holds JSON; name the number in it with field")

    def read(self, seconds: float) -> list[float]:
        # A frozen broker would take writes, and pass them on late.
        self._answer(self._client.unsubscribe(_PROBE), seconds)
        found = [self._latest(tag) for tag in self._site.reads]
        button = self._site.switches.get("acknowledge")
        if button and not any(tag is not button and tag.address == button.address for tag in self._site.reads):
            self._messages.pop(button.address, None)  # each message is one press
        return found

    def _is_away(self, tag: Tag) -> bool:
        """By a plain word, or by JSON such as {"state": "offline"}."""
        message = self._messages.get(tag.layout.get("availability", ""))
        return bool(message and (message.payload.strip().lower() in _AWAY or b'"offline"' in message.payload.lower()))

    def _latest(self, tag: Tag) -> float:
        """A retained reading may be of any age. A setting that the broker retains stands, whatever its age."""
        if (message := self._messages.get(tag.address)) is None or self._is_away(tag):
            return 0.0 if tag is self._site.switches.get("acknowledge") else math.nan
        is_setting = tag.role == "setting"
        most = tag.layout.get("max_age", math.inf if is_setting else _STALE_PERIODS * self._site.period)
        age = math.inf if message.is_retained else time.monotonic() - message.arrival
        value = _number(tag, message.payload) if age <= most or (is_setting and tag.address in self._retained) else None
        return math.nan if value is None else value

    def write(self, values: Sequence[tuple[Tag, float]], seconds: float) -> list[Tag]:
        refused = [tag for tag, _ in values if self._is_away(tag)]
        for tag, raw in values:
            if tag not in refused and self._client.publish(tag.address, _payload(tag, raw)).rc != MQTT_ERR_SUCCESS:
                raise ConnectionError("the broker is gone")
        self._answer(self._client.unsubscribe(_PROBE), seconds)
        return refused

    def close(self) -> None:
        with suppress(OSError):
            if self._will:  # a broker sends no will after an orderly end
                self._client.publish(self._will, self._site.access.mqtt.offline, retain=True)
            self._client.disconnect()
            self._client.loop_stop()
