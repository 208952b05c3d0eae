"""A loop's file: its blueprint, its running state and its log, as JSON with a checksum."""

import dataclasses
import hashlib
import json
import math
import sys
from typing import Any

import numpy as np

from ..actuators import Actuators
from ..dynamics import Dynamics
from ..errors import InputError
from ..solvers.matrix import Matrices
from ..support.files import PathLike, read_stored, write_text
from .blueprint import Baseline, Blueprint, Limit, PlanLP, Protection, Rows, Sample
from .observer import Observer
from .pilot import State
from .planner import Plan

FORMAT_VERSION = 1
# These classes' names and fields are the format: a change to one needs a new version, and a migration.
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        Actuators,
        Baseline,
        Blueprint,
        Dynamics,
        Limit,
        Matrices,
        Observer,
        Plan,
        PlanLP,
        Protection,
        Rows,
        Sample,
        State,
    )
}


def _packed(value: Any) -> Any:
    """In strict JSON's types, with every digit. A number that is not finite becomes its name."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: _packed(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"record": type(value).__name__, **fields}
    if isinstance(value, np.ndarray):
        numbers = [number if math.isfinite(number) else str(number) for number in value.ravel().tolist()]
        return {"shape": value.shape, "whole": value.dtype.kind == "i", "numbers": numbers}
    if isinstance(value, tuple):
        return [_packed(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_unpacked, value))
    if not isinstance(value, dict):
        return value
    if "record" in value:
        return _RECORDS[value["record"]](**{key: _unpacked(item) for key, item in value.items() if key != "record"})
    return np.array(value["numbers"], dtype=np.intp if value["whole"] else float).reshape(value["shape"])


def _checksum(content: Any) -> str:
    """The same however the JSON is laid out, and whether it writes 1 or 1.0."""
    canonical = json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def write_loop(path: PathLike, parts: tuple[Any, ...]) -> None:
    content = _packed(parts)
    stored = {"format_version": FORMAT_VERSION, "kind": "loop", "sha256": _checksum(content), "content": content}
    write_text(path, json.dumps(stored, allow_nan=False, separators=(",", ":")) + "\n")


def is_loop_file(path: PathLike) -> bool:
    return read_stored(path, "controller or loop", sys.maxsize).get("kind") == "loop"


def read_loop(path: PathLike) -> tuple[Any, ...]:
    if not is_loop_file(path):
        raise InputError(
            f"{path} is not a saved loop. A controller file covers one horizon: open it with Controller.load, "
            "or build a loop from the problem file"
        )
    stored = read_stored(path, "loop", FORMAT_VERSION)
    try:
        if _checksum(stored["content"]) == stored["sha256"]:
            return tuple(_unpacked(stored["content"]))
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        pass
    raise InputError(f"{path} is damaged, or was edited: its content does not match its checksum")
