"""A loop's file: its design, its running state and its log, as JSON with a checksum."""

import hashlib
import json
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.actuators import Actuators, InputRules
from ..core.curves import Curve, Curves
from ..core.dynamics import Dynamics
from ..errors import InputError
from ..core.curved_rows import Bends
from ..core.task import Limit, Rows
from ..solvers.matrix import Matrices
from ..support.arrays import Array
from ..support.files import PathLike, read_stored, write_text
from .design import Baseline, LoopDesign, NearestLP, PlanLP, Scenarios, Tightening
from .format_1 import from_format_1
from .guards import ActuatorGuard, Guards, InnovationGuard, SensorGuard
from .memory import Memory
from .observer import Observer
from .planner import Plan
from .runtime import State
from .schedule import Preview, Schedule

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False)
class Stored:
    design: LoopDesign
    state: State
    log: Array
    memory: Memory | None = None
    origin: str = ""  # a checksum of the file that a run on site began with


# The format: each record's name in the file, the class that holds it today, and its keys. Classes may be renamed
# freely, and so may a field, by writing "key:field". Only a change to a name or a key needs a new version.
RECORDS: dict[str, tuple[type, str]] = {
    "loop": (Stored, "design state log memory origin"),
    "memory": (
        Memory,
        "recipe log lessons asked job_rows job to_beat due lively unkept idle unreviewed patience steady "
        "until_renewal was_troubled changes",
    ),
    "design": (
        LoopDesign,
        "states inputs disturbances horizon plant actuators input_rules sensors gains adapt move_charge rows limits "
        "tolerances tightening baseline lp nearest time_limit curves log_step",
    ),
    "dynamics": (Dynamics, "A B delay"),
    "actuators": (Actuators, "lower upper rate"),
    "input rules": (InputRules, "safe levels dwell"),
    "rows": (Rows, "slopes on_before offsets roles keys tables owners columns stages follows prices ranges"),
    "limit": (Limit, "name table beta priority"),
    "tightening": (
        Tightening,
        "bound scenarios sensitivities row_sensitivities distance_weights error_factors gain confidence assumptions "
        "unsupported",
    ),
    "scenarios": (Scenarios, "innovations allowance tail kappa"),
    "baseline": (Baseline, "mean spread residual anchor noise largest rarely_repeats"),
    "plan LP": (
        PlanLP,
        "matrices fixed signals moves excesses rows row_sizes cost_unit move_prices solver scripted has_parameters "
        "parts",
    ),
    "nearest LP": (NearestLP, "matrices inputs fixed distances"),
    "matrices": (Matrices, "cost lower upper row_lower row_upper row_starts columns values integers"),
    "state": (
        State,
        "observer guards schedule forecast innovations handed earlier usual waits set_point plan blind status "
        "failure located stepping measuring",
    ),
    "observer": (Observer, "history disturbance anchor gaps learnt unproven_rest assumed_steps"),
    "guards": (Guards, "sensors innovations actuators calm oscillating"),
    "sensor guard": (SensorGuard, "verdict last jumps recent repeats unmoved state_before disturbance_before"),
    "innovation guard": (
        InnovationGuard,
        "last square bias drifting side swings since_swing travel heading furthest turns",
    ),
    "actuator guard": (ActuatorGuard, "misses stuck"),
    "schedule": (Schedule, "set_points input_references references_advance offsets prices previews actuators"),
    "preview": (Preview, "rows values is_price"),
    "plan": (Plan, "outputs inputs met disturbance:load scenarios:mode values distances anchor prices actuators bends"),
    "bends": (Bends, "pivots inside outside noise"),
    "curves": (Curves, "each"),
    "curve": (Curve, "column knots values noise"),
}
_NAMES = {holder: name for name, (holder, _) in RECORDS.items()}
_TYPES = {"f": float, "i": np.intp, "b": bool, "U": str}


def fields_by_key(record: str) -> dict[str, str]:
    return {entry.split(":")[0]: entry.split(":")[-1] for entry in RECORDS[record][1].split()}


def _packed(value: Any) -> Any:
    """In strict JSON's types, with every digit. A number that is not finite becomes its name."""
    if name := _NAMES.get(type(value)):
        return {"record": name, **{key: _packed(getattr(value, field)) for key, field in fields_by_key(name).items()}}
    if isinstance(value, np.ndarray):
        entries = value.ravel().tolist()
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            entries = [number if math.isfinite(number) else str(number) for number in entries]
        return {"shape": value.shape, "type": value.dtype.kind, "numbers": entries}
    if isinstance(value, tuple):
        return [_packed(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return {"number": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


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
    return np.array(value["numbers"], dtype=_TYPES[kind]).reshape(value["shape"])


def _with_classes(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_with_classes, value))
    if not isinstance(value, dict):
        return value
    fields = fields_by_key(value["record"])
    return RECORDS[value["record"]][0](**{fields[key]: _with_classes(value[key]) for key in value.keys() - {"record"}})


def _checksum(content: Any) -> str:
    """The same however the JSON is laid out, and whether it writes 1 or 1.0."""
    canonical = json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def write_loop(path: PathLike, loop: Stored) -> None:
    content = _packed(loop)
    stored = {"format_version": FORMAT_VERSION, "kind": "loop", "sha256": _checksum(content), "content": content}
    write_text(path, json.dumps(stored, allow_nan=False, separators=(",", ":")) + "\n")


def is_loop_file(path: PathLike) -> bool:
    return read_stored(path, "controller or loop", sys.maxsize).get("kind") == "loop"


def read_loop(path: PathLike) -> Stored:
    if not is_loop_file(path):
        raise InputError(
            f"{path} is not a saved loop. A controller file covers one horizon: open it with Controller.load, "
            "or build a loop from the problem file"
        )
    stored = read_stored(path, "loop", FORMAT_VERSION)
    try:
        if _checksum(stored["content"]) == stored["sha256"]:
            content = _with_arrays(stored["content"])
            loop: Stored = _with_classes(from_format_1(*content) if stored["format_version"] == 1 else content)
            return loop
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError, AttributeError):
        pass
    raise InputError(f"{path} is damaged, or was edited: its content does not match its checksum")
