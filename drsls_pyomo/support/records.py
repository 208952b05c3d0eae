"""Frozen values in a JSON file with a checksum: how models and loops are stored."""

import hashlib
import json
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from .files import PathLike, read_stored, write_text

_TYPES = {"f": float, "i": np.intp, "b": bool, "U": str}
_SPARSE = 0.25  # an array with fewer of its entries other than 0 is stored by their places


def _checksum(content: Any) -> str:
    """The same however the JSON is laid out, and whether it writes 1 or 1.0."""
    canonical = json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _packed_array(array: np.ndarray) -> dict[str, Any]:
    entries = array.ravel()
    packed: dict[str, Any] = {"shape": array.shape, "type": array.dtype.kind}
    if array.dtype.kind != "f":
        return packed | {"numbers": entries.tolist()}
    if np.count_nonzero(entries) < _SPARSE * entries.size:
        packed["places"] = np.flatnonzero(entries).tolist()
        entries = entries[packed["places"]]
    if np.isfinite(entries).all():
        return packed | {"numbers": entries.tolist()}
    return packed | {"numbers": [number if math.isfinite(number) else str(number) for number in entries.tolist()]}


def _with_arrays(value: Any) -> Any:
    """Records are still dictionaries, as a migration takes them."""
    if isinstance(value, list):
        return tuple(map(_with_arrays, value))
    if not isinstance(value, dict):
        return value
    if "record" in value:
        return {key: _with_arrays(item) for key, item in value.items()}
    if "number" in value:
        return float(value["number"])
    kind = value["type"] if "type" in value else "i" if value["whole"] else "f"
    if "places" not in value:
        return np.array(value["numbers"], dtype=_TYPES[kind]).reshape(value["shape"])
    array = np.zeros(value["shape"])
    array.flat[value["places"]] = np.array(value["numbers"], dtype=float)
    return array


def stored_kind(path: PathLike, what: str) -> Any:
    return read_stored(path, what, sys.maxsize).get("kind")


@dataclass(frozen=True)
class StoredFormat:
    """`records` has each record's name in the file, the class that holds it today, and its keys.

    Classes may be renamed freely, and so may a field, by writing "key:field". Only a change to a name or a key needs
    a new version, and a migration to it from the one before.
    """

    kind: str
    version: int
    records: Mapping[str, tuple[type, str]]
    migrations: Mapping[int, Callable[[Any], Any]] = field(default_factory=dict)  # by the version that each reads

    @cached_property
    def _names(self) -> dict[type, str]:
        return {holder: name for name, (holder, _) in self.records.items()}

    def fields_by_key(self, record: str) -> dict[str, str]:
        return {entry.split(":")[0]: entry.split(":")[-1] for entry in self.records[record][1].split()}

    def _packed(self, value: Any) -> Any:
        """In strict JSON's types, with every digit. A number that is not finite becomes its name."""
        if name := self._names.get(type(value)):
            fields = self.fields_by_key(name)
            return {"record": name, **{key: self._packed(getattr(value, own)) for key, own in fields.items()}}
        if isinstance(value, np.ndarray):
            return _packed_array(value)
        if isinstance(value, tuple):
            return [self._packed(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return {"number": str(value)} if isinstance(value, float) and not math.isfinite(value) else value

    def _with_classes(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(self._with_classes, value))
        if not isinstance(value, dict):
            return value
        fields = self.fields_by_key(value["record"])
        holder = self.records[value["record"]][0]
        return holder(**{fields[key]: self._with_classes(value[key]) for key in value.keys() - {"record"}})

    def write(self, path: PathLike, value: Any) -> None:
        content = self._packed(value)
        stored = {"format_version": self.version, "kind": self.kind, "sha256": _checksum(content), "content": content}
        write_text(path, json.dumps(stored, allow_nan=False, separators=(",", ":")) + "\n")

    def read(self, path: PathLike, advice: str = "") -> Any:
        stored = read_stored(path, self.kind, sys.maxsize)
        if stored.get("kind") != self.kind:
            raise InputError(f"{path} is not a saved {self.kind}{advice}")
        if stored["format_version"] > self.version:
            read_stored(path, self.kind, self.version)  # which refuses it
        try:
            if _checksum(stored["content"]) == stored["sha256"]:
                content = _with_arrays(stored["content"])
                for version in range(stored["format_version"], self.version):
                    content = self.migrations[version](content)
                return self._with_classes(content)
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError, AttributeError, IndexError):
            pass
        raise InputError(f"{path} is damaged, or was edited: its content does not match its checksum")
