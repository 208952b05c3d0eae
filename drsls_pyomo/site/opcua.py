"""OPC UA, through asyncua."""

import asyncio
import math
import threading
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from ..errors import InputError
from .connection import CONNECT_SECONDS, Tag
from .site_file import Site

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
_STALE_PERIODS, _LEAST_STALE_SECONDS = 25, 60.0
_MAY_READ, _MAY_WRITE = 1, 2  # bits of a node's access level
_CLOSE_SECONDS = 1.0


class Adapter:
    def __init__(self, site: Site) -> None:
        self._site, self._events = site, asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._events.run_forever, daemon=True)
        self._client: Any = None
        self._nodes: dict[Tag, Any] = {}
        self._types: dict[Tag, Any] = {}
        self._thread.start()

    def _wait(self, work: Coroutine[Any, Any, Any], seconds: float) -> Any:
        try:
            return asyncio.run_coroutine_threadsafe(asyncio.wait_for(work, seconds), self._events).result()
        except (InputError, OSError):
            raise
        except Exception as error:  # the library has many of its own
            raise ConnectionError(str(error) or type(error).__name__) from None

    def open(self) -> None:
        self._wait(self._open(), 4 * CONNECT_SECONDS)

    async def _secure(self) -> None:
        """The server has to show the very certificate that is trusted, and to prove that it holds its key."""
        access, client = self._site.access, self._client
        try:
            trusted, own = [await uacrypto.load_certificate(path) for path in (access.trust, access.certificate)]
            await uacrypto.load_private_key(access.key)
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
        await client.set_security(policy, access.certificate, access.key, server_certificate=access.trust, mode=mode)

    async def _open(self) -> None:
        access = self._site.access
        self._client = client = Client(access.url, CONNECT_SECONDS, watchdog_intervall=CONNECT_SECONDS)
        if access.trust:
            await self._secure()
        if access.user:
            client.set_user(access.user)
            client.set_password(access.password or "")
        try:
            await client.connect()
        except ua.UaError as error:
            raise access.refusal(type(error).__name__) from None
        for tags, right in ((self._site.reads, _MAY_READ), (self._site.writes, _MAY_WRITE)):
            for tag in tags:
                await self._check(tag, right)

    async def _check(self, tag: Tag, right: int) -> None:
        try:
            node = self._nodes[tag] = self._client.get_node(tag.address)
            rights = (await node.read_attribute(ua.AttributeIds.UserAccessLevel)).Value.Value
            value = (await node.read_data_value(raise_on_bad_status=False)).Value
            has_value = value is not None and value.Value is not None
            kind = self._types[tag] = value.VariantType if has_value else await node.read_data_type_as_variant_type()
        except (ua.UaError, ValueError):
            raise InputError(f"{tag} is no variable on {self._site.access.url}") from None
        if kind.name not in _KINDS or (has_value and value.is_array):
            raise InputError(f"{tag} does not hold one number")
        if not rights & right:
            raise InputError(f"{tag} may not be {'read' if right == _MAY_READ else 'written'} by this user")
        tag.check_holds(_KINDS[kind.name])

    def read(self, seconds: float) -> list[float]:
        tags, clock = self._site.reads, self._client.get_node(ua.ObjectIds.Server_ServerStatus_CurrentTime)
        *found, now = self._wait(self._client.read_attributes([*map(self._nodes.get, tags), clock]), seconds)
        return [self._number(tag, one, now.Value.Value) for tag, one in zip(tags, found, strict=True)]

    def _number(self, tag: Tag, found: Any, now: datetime | None) -> float:
        """Its age goes by the server's own clock."""
        usual = max(_STALE_PERIODS * self._site.period, _LEAST_STALE_SECONDS) if tag.role == "output" else math.inf
        age = (now - found.SourceTimestamp).total_seconds() if now and found.SourceTimestamp else 0.0
        is_good = (found.StatusCode is None or found.StatusCode.is_good()) and age <= tag.layout.get("max_age", usual)
        value = found.Value.Value if is_good and found.Value else None
        return float(value) if isinstance(value, int | float) else math.nan

    def write(self, values: Sequence[tuple[Tag, float]], seconds: float) -> list[Tag]:
        tags = [tag for tag, _ in values]
        typed = [
            ua.DataValue(ua.Variant(tag.fitted(raw, _KINDS[self._types[tag].name]), self._types[tag]))
            for tag, raw in values
        ]
        codes = self._wait(self._client.write_values(map(self._nodes.get, tags), typed, False), seconds)
        return [tag for tag, code in zip(tags, codes, strict=True) if not code.is_good()]

    async def _close(self) -> None:
        with suppress(Exception):
            await asyncio.wait_for(self._client.disconnect(), _CLOSE_SECONDS)
        with suppress(Exception):
            self._client.disconnect_socket()
        for task in (tasks := asyncio.all_tasks() - {asyncio.current_task()}):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def close(self) -> None:
        with suppress(OSError):
            asyncio.run_coroutine_threadsafe(self._close(), self._events).result(2 * _CLOSE_SECONDS)
        self._events.call_soon_threadsafe(self._events.stop)
        self._thread.join()
        self._events.close()
