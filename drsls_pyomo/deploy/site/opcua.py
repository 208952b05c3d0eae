"""OPC UA, through asyncua."""

import asyncio
import math
import re
import tempfile
import threading
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from ...errors import InputError
from .connection import CONNECT_SECONDS
from .site_file import Site
from .tags import Tag

_KINDS = {
    "Boolean": np.bool_,
    **{"SByte": np.int8, "Int16": np.int16, "Int32": np.int32, "Int64": np.int64},
    **{"Byte": np.uint8, "UInt16": np.uint16, "UInt32": np.uint32, "UInt64": np.uint64},
    **{"Float": np.float32, "Double": np.float64},
}
_POLICIES = (  # the best first
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
    security_policies.SecurityPolicyBasic256Sha256,
)
_MODES = {"sign": ua.MessageSecurityMode.Sign, "encrypt": ua.MessageSecurityMode.SignAndEncrypt}
# A server stamps a value only when it changes, so a steady sensor must not soon count as stale.
_STALE_PERIODS = 25
_LEAST_STALE_SECONDS = 60.0
_MAY_READ, _MAY_WRITE = 1, 2  # bits of a node's access level
_CLOSE_SECONDS = 1.0
_SESSION_SECONDS = 3 * CONNECT_SECONDS  # for which a server keeps a session that was cut off and not resumed
_OF_IDENTITY = re.compile("Identity|User|Certificate|Security|Signature|Nonce")  # in the name of a status code


@dataclass(frozen=True)
class _Variable:
    """What the start found of a tag."""

    kind: Any
    takes_ranges: bool  # whether the server reads and writes one element of an array alone


def _is_good(found: Any) -> bool:
    return found.StatusCode is None or bool(found.StatusCode.is_good())


class Adapter:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._events: Any = None
        self._thread = threading.Thread()
        self._client: Any = None
        self._folder = None  # where the library keeps what resumes a session
        with suppress(OSError):  # on a full disk it does without
            self._folder = tempfile.TemporaryDirectory()
        self._first_namespaces: list[str] = []
        self._nodes: dict[Tag, Any] = {}  # of this session. None where the server lacks the namespace
        self._variables: dict[Tag, _Variable] = {}
        self._batch = 0  # nodes in one request, where the server sets a limit

    def _wait(self, work: Coroutine[Any, Any, Any], seconds: float) -> Any:
        try:
            return asyncio.run_coroutine_threadsafe(asyncio.wait_for(work, seconds), self._events).result()
        except (InputError, OSError):
            raise
        except Exception as error:  # the library has many of its own
            raise ConnectionError(str(error) or type(error).__name__) from None

    def open(self) -> None:
        self._events = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._events.run_forever, daemon=True)
        self._thread.start()
        self._wait(self._open(), 4 * CONNECT_SECONDS)

    async def _secure(self) -> None:
        """The server has to show the very certificate that is trusted, and to prove that it holds its key."""
        access = self._site.access
        client = self._client
        files = self._site.access.files
        try:
            trusted, own = [await uacrypto.load_certificate(path) for path in (files["trust"], files["certificate"])]
            await uacrypto.load_private_key(files["key"])
            names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
        except (ValueError, TypeError, IndexError, x509.ExtensionNotFound):
            raise InputError(
                "[security] needs certificates and a key as .der or .pem, and ours has to name a URI"
            ) from None
        mode = _MODES[access.mode or "encrypt"]
        offered = {
            one.SecurityPolicyUri: one
            for one in await client.connect_and_get_server_endpoints()
            if one.SecurityMode == mode
        }
        if not (policy := next((policy for policy in _POLICIES if policy.URI in offered), None)):
            raise InputError(f"{access.url} offers no current policy in the mode {mode.name}")
        if not offered[policy.URI].ServerCertificate.startswith(uacrypto.der_from_x509(trusted)):
            raise InputError(f"the certificate of {access.url} is not the one in security.trust")
        if not trusted.not_valid_before_utc <= datetime.now(UTC) <= trusted.not_valid_after_utc:
            raise InputError(f"the certificate of {access.url} has expired, or is not yet valid")
        await client.set_security(
            policy, files["certificate"], files["key"], server_certificate=files["trust"], mode=mode
        )

    async def _open(self) -> None:
        access = self._site.access
        parts = urlsplit(self._site.access.url)
        url = access.url if parts.port else parts._replace(netloc=f"{parts.netloc.rstrip(':')}:{access.port}").geturl()
        self._client = client = Client(url, CONNECT_SECONDS, watchdog_intervall=CONNECT_SECONDS)
        client.session_timeout = round(1000 * _SESSION_SECONDS)
        client.session_state_path = self._folder and Path(self._folder.name) / "session.json"
        if access.files:
            await self._secure()
        if access.user:
            client.set_user(access.user)
            client.set_password(access.password or "")
        try:
            await client.connect()
        except ua.UaError as error:
            if isinstance(error, ua.UaStatusCodeError) and not _OF_IDENTITY.search(type(error).__name__):
                raise ConnectionError(f"the server answers {type(error).__name__}") from None
            raise access.refusal(type(error).__name__) from None
        namespaces = await client.get_namespace_array()
        self._first_namespaces = self._first_namespaces or namespaces
        self._nodes = {tag: self._node(tag, namespaces) for tag in self._site.reads + self._site.writes}
        if self._variables and None in self._nodes.values():
            raise ConnectionError("the server lacks a namespace that it had")
        ids = ua.ObjectIds
        limits = (
            ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
        )
        stated = [(await client.get_node(limit).read_data_value(raise_on_bad_status=False)).Value for limit in limits]
        self._batch = min(filter(None, [self._batch, *(one and one.Value for one in stated)]), default=0)

    def _node(self, tag: Tag, namespaces: list[str]) -> Any:
        """A namespace goes by its URI, as stated or as its number meant at the start: a restart may renumber them."""
        stated = re.fullmatch(r"nsu=(.*?);([isgb]=.*)", tag.address, re.S)
        try:
            node = ua.NodeId.from_string(stated[2] if stated else tag.address)
            if not stated and node.NamespaceIndex >= len(self._first_namespaces):  # some servers list none
                return self._client.get_node(node)
            uri = (
                stated[1].replace("%3B", ";").replace("%25", "%")
                if stated
                else self._first_namespaces[node.NamespaceIndex]
            )
            return self._client.get_node(ua.NodeId(node.Identifier, namespaces.index(uri)))
        except (ua.UaError, ValueError):
            return None

    def check(self) -> None:
        for tags, right in ((self._site.reads, _MAY_READ), (self._site.writes, _MAY_WRITE)):
            for tag in tags:
                self._variables[tag] = self._wait(self._check(tag, right), 4 * CONNECT_SECONDS)

    async def _check(self, tag: Tag, right: int) -> _Variable:
        absent = InputError(f"{tag} is no variable on {self._site.access.url}")
        index = tag.layout.get("index")
        if (node := self._nodes[tag]) is None:
            raise absent
        try:
            rights = (await node.read_attribute(ua.AttributeIds.UserAccessLevel)).Value.Value
            value = (await node.read_data_value(raise_on_bad_status=False)).Value
            has_value = value is not None and value.Value is not None
            kind = value.VariantType if has_value else await node.read_data_type_as_variant_type()
        except (ua.UaError, ValueError):
            raise absent from None
        if kind.name not in _KINDS or (has_value and value.is_array and index is None):
            raise InputError(f"{tag} does not hold one number" + "; name an element with index" * (kind.name in _KINDS))
        if index is not None and has_value and not (value.is_array and index < len(value.Value)):
            raise InputError(f"{tag} has no element {index}")
        if not rights & right:
            raise InputError(f"{tag} may not be {'read' if right == _MAY_READ else 'written'} by this user")
        tag.check_holds(_KINDS[kind.name])
        if index is None or right == _MAY_READ:
            return _Variable(kind, False)
        part = await node.read_attribute(ua.AttributeIds.Value, str(index), raise_on_bad_status=False)
        takes_ranges = _is_good(part) and isinstance(part.Value.Value, list) and len(part.Value.Value) == 1
        if not takes_ranges and any(switch.address == tag.address for switch in self._site.first_reads):
            raise InputError(
                f"{tag} shares its array with a switch, and this server would have the whole array written back"
            )
        return _Variable(kind, takes_ranges)

    async def _in_batches(self, ask: Any, items: list[Any]) -> list[Any]:
        while True:
            size = self._batch or len(items) or 1
            try:
                return [one for first in range(0, len(items), size) for one in await ask(items[first : first + size])]
            except ua.uaerrors.BadTooManyOperations:  # from a server that does not state its limit
                if size == 1:
                    raise
                self._batch = size // 2

    async def _read(self, nodes: list[Any]) -> dict[Any, Any]:
        distinct = list(dict.fromkeys(nodes))
        return dict(zip(distinct, await self._in_batches(self._client.read_attributes, distinct), strict=True))

    def read(self, seconds: float) -> list[float]:
        tags = self._site.reads
        clock = self._client.get_node(ua.ObjectIds.Server_ServerStatus_CurrentTime)
        found = self._wait(self._read([*map(self._nodes.get, tags), clock]), seconds)
        return [self._number(tag, found[self._nodes[tag]], found[clock].Value.Value) for tag in tags]

    def _number(self, tag: Tag, found: Any, now: datetime | None) -> float:
        """Its age goes by the server's own clock."""
        usual = max(_STALE_PERIODS * self._site.period, _LEAST_STALE_SECONDS) if tag.role == "output" else math.inf
        age = (now - found.SourceTimestamp).total_seconds() if now and found.SourceTimestamp else 0.0
        value = (
            found.Value.Value if _is_good(found) and age <= tag.layout.get("max_age", usual) and found.Value else None
        )
        if (index := tag.layout.get("index")) is not None:
            value = value[index] if isinstance(value, list) and index < len(value) else None
        return float(value) if isinstance(value, int | float) else math.nan

    async def _write(self, values: Sequence[tuple[Tag, float]]) -> list[Tag]:
        """Where a server knows no ranges, the whole array is read and written back."""
        whole = [tag for tag, _ in values if "index" in tag.layout and not self._variables[tag].takes_ranges]
        arrays = await self._read([self._nodes[tag] for tag in whole])
        items = {}
        for tag, raw in values:
            variable = self._variables[tag]
            node = self._nodes[tag]
            index = tag.layout.get("index", 0)
            value = tag.fitted(raw, _KINDS[variable.kind.name])
            if tag in whole:
                array = arrays[node].Value.Value if _is_good(arrays[node]) else None
                if not (isinstance(array, list) and index < len(array)):
                    continue
                array[index], value = value, array
            # Many servers refuse a write that carries a status code or a time.
            bare = ua.DataValue(ua.Variant([value] if variable.takes_ranges else value, variable.kind), None)
            items[tag] = ua.WriteValue(
                node.nodeid, ua.AttributeIds.Value, str(index) if variable.takes_ranges else None, bare
            )
        codes = await self._in_batches(
            lambda some: self._client.uaclient.write(ua.WriteParameters(some)), list(items.values())
        )
        taken = {tag for tag, code in zip(items, codes, strict=True) if code.is_good()}
        return [tag for tag, _ in values if tag not in taken]

    def write(self, values: Sequence[tuple[Tag, float]], seconds: float) -> list[Tag]:
        return list(self._wait(self._write(values), seconds))

    async def _close(self) -> None:
        """A session that was cut off cannot be closed. The next connection resumes it."""
        with suppress(Exception):
            kept = self._client.session_state_path
            self._client.session_state_path = None
            if self._client.uaclient.protocol and self._client.uaclient.protocol.transport:
                await asyncio.wait_for(self._client.nodes.server_state.read_value(), _CLOSE_SECONDS / 4)
                await asyncio.wait_for(self._client.disconnect(), _CLOSE_SECONDS)
                kept.unlink()
        with suppress(Exception):
            self._client.disconnect_socket()
        for task in (tasks := asyncio.all_tasks() - {asyncio.current_task()}):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def close(self) -> None:
        if not self._thread.is_alive():
            return
        with suppress(OSError):
            asyncio.run_coroutine_threadsafe(self._close(), self._events).result(2 * _CLOSE_SECONDS)
        self._events.call_soon_threadsafe(self._events.stop)
        self._thread.join()
        self._events.close()
