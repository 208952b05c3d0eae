"""The keys of a problem file. Array shapes depend on the data, so they are checked later."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..errors import InputError, suggestion

DEFAULT_TIME_LIMIT = 10.0  # seconds for one step of a loop: thousands of times what an LP takes
DEFAULT_GAIN_MARGIN = 2.0  # what process engineers ask of a PI loop

ByColumn = Annotated[
    dict[str, Any], BeforeValidator(lambda value: value.to_dict() if hasattr(value, "to_dict") else value)
]
Monitor = Literal[
    "rejected", "frozen", "actuator", "oscillation", "no response", "saturated", "outside the log", "drift"
]


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class DataKeys(Keys):
    files: Any = None
    states: list[Any] | None = None
    outputs: list[Any] | None = None
    inputs: list[Any] = []
    set_points: ByColumn | None = None
    forecasts: ByColumn | None = None
    forecast_lead: int = Field(default=1, ge=1)
    aggregate: Any = None
    missing: str | None = None
    available: Any = None
    item: Any = None
    run: Any = None
    time: Any = None
    disturbances: list[Any] = []
    downsample: int = Field(default=1, ge=1)
    stride: int | None = Field(default=None, ge=1)
    scale: Any = None
    max_samples: int | None = Field(default=None, ge=1)
    seed: int = Field(default=0, ge=0)
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = Field(default=None, ge=0)
    sheet: str | None = None
    time_format: str | None = None
    step: Any = None
    start: Any = None
    end: Any = None
    tag: Any = None
    value: Any = None
    keep: dict[str, Any] | None = None
    outliers: str | None = None


class ModelKeys(Keys):
    A: Any = None
    B: Any = None
    system: Any = None
    error_A: Any = None
    error_B: Any = None
    fit: bool = False
    lags: Any = None
    delay: Any = 0
    confidence: float | None = Field(default=None, gt=0, le=0.999)
    curves: Any = "none"
    signs: dict[str, ByColumn] = {}
    file: Any = None
    F: Any = None
    equations: dict[str, str] | None = None
    flows: dict[str, str] | None = None
    seen_first: list[str] | None = None
    inputs: list[str] | None = None
    outputs: list[str] | None = None


class KappaKeys(Keys):
    eta: float
    c1: float
    c2: float
    a: float


class AmbiguityKeys(Keys):
    kappa: Any = None
    bound: str | None = None


class CostKeys(Keys):
    Q: Any = None
    R: Any = None
    x_ref: Any = None
    u_ref: Any = None
    move: Any = None
    a: Any = None
    b: Any = None
    price: ByColumn = {}
    above: ByColumn = {}
    below: ByColumn = {}
    final: ByColumn = {}
    fixed: ByColumn = {}
    squared: bool = False
    squared_range: float | None = Field(default=None, gt=0)


class ConstraintKeys(Keys):
    name: str | None = None
    beta: float | None = Field(default=None, gt=0, le=1)
    per_step: bool = False
    upper: ByColumn = {}
    lower: ByColumn = {}
    rate: ByColumn = {}
    c: Any = None
    d: Any = None
    weights: ByColumn = {}
    at_least: Any = None
    at_most: Any = None
    hard: bool = False
    priority: int = 0
    shared: bool = False


class PlantKeys(Keys):
    A: Any
    B: Any
    noise_std: Any
    offset: Any = None
    delay: Any = 0
    noise: Literal["gaussian", "student-t"] = "gaussian"
    curves: ByColumn = {}


class ActuatorKeys(Keys):
    lower: ByColumn = {}
    upper: ByColumn = {}
    rate: ByColumn = {}
    safe: ByColumn = {}
    levels: ByColumn = {}
    dwell: ByColumn = {}
    least_move: ByColumn = {}
    exclusive: list[list[str]] = []
    multiple: ByColumn = {}
    days: ByColumn = {}


class SensorKeys(Keys):
    lower: ByColumn = {}
    upper: ByColumn = {}


class FeedbackKeys(Keys):
    time_invariant: bool | None = None
    memory: int | None = Field(default=None, ge=0)
    reads: ByColumn = {}


class LoopKeys(Keys):
    adapt: Any = "auto"
    gain_margin: float | None = Field(default=None, ge=1, le=10)
    learn: bool = False
    ignore: list[Monitor] = []
    time_limit: float = Field(default=DEFAULT_TIME_LIMIT, gt=0)


class FileKeys(Keys):
    format_version: int = Field(default=1, ge=1, le=1)
    horizon: int = Field(ge=1)
    x0: Any = None
    u0: Any = None
    items: str | None = None
    data: DataKeys
    model: ModelKeys
    ambiguity: AmbiguityKeys = AmbiguityKeys()
    cost: CostKeys
    constraints: list[ConstraintKeys] = []
    plant: PlantKeys | None = None
    actuators: ActuatorKeys | None = None
    feedback: FeedbackKeys | None = None
    loop: LoopKeys | None = None
    sensors: SensorKeys | None = None


K = TypeVar("K", bound=Keys)


def _native(value: Any) -> Any:
    """Python's own types in place of NumPy's scalars and of other mappings, which strict checks refuse."""
    if isinstance(value, Mapping):
        return {key: _native(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def parse(schema: type[K], values: Any, prefix: str = "") -> K:
    """Validate a table, and report everything that is wrong with it at once."""
    try:
        return schema.model_validate(_native(values))
    except RecursionError:
        raise InputError(f"{prefix or 'the file'} is nested too deeply") from None
    except ValidationError as error:
        raise InputError("; ".join(_explain(schema, prefix, dict(item)) for item in error.errors())) from None


def _explain(schema: type[Keys], prefix: str, item: dict[str, Any]) -> str:
    path = item["loc"]
    key = (prefix + "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)).lstrip(".")
    if item["type"] == "missing":
        return f"{key} is missing"
    if item["type"] == "model_type":
        return f"{key} must be a table"
    if item["type"] != "extra_forbidden":
        return f"{key} {item['msg'].removeprefix('Input ')}, not {item['input']!r:.80}"
    for part in path[:-1]:
        if isinstance(part, str):
            annotation: Any = schema.model_fields[part].annotation
            schema = (get_args(annotation) or (annotation,))[0]
    return f"unknown key {key}. {suggestion(path[-1], schema.model_fields)}"
