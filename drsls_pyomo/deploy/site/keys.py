"""The keys of a site file. docs/reference/site-file.md describes each."""

from typing import Any, Literal

from pydantic import Field

from ...spec.schema import Keys

LEAST_PERIOD, MOST_PERIOD = 0.001, 1e6  # seconds
MOST_COUNT = 2000


class SecurityKeys(Keys):
    trust: str | None = None
    certificate: str | None = None
    key: str | None = None
    mode: Literal["sign", "encrypt"] | None = None


class SerialKeys(Keys):
    baud: int = Field(default=19200, gt=0, le=10**7)
    parity: Literal["none", "even", "odd"] = "even"
    stop_bits: Literal[1, 2] = 1


class MqttKeys(Keys):
    client_id: str | None = None
    will: str | None = None  # the topic that says whether this program is there
    online: str = "online"
    offline: str = "offline"


class ScheduleKeys(Keys):
    file: str
    timezone: str
    clock: Any = None
    step: float | None = Field(default=None, gt=0, le=1e8)


class ExperimentKeys(Keys):
    outputs: list[str] | None = None
    lower: dict[str, float] = {}
    upper: dict[str, float] = {}
    enough: float | None = Field(default=None, gt=0, lt=1)


class TagKeys(Keys):
    node: str | None = None
    topic: str | None = None
    register_: int | None = Field(default=None, ge=0, le=65535, alias="register")
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"] | None = None
    table: Literal["holding", "input", "coil", "discrete"] | None = None
    words: Literal["big", "little"] | None = None
    bytes: Literal["big", "little"] | None = None
    bit: int | None = Field(default=None, ge=0, le=15)
    function: Literal[6, 16] | None = None
    device: int | None = Field(default=None, ge=0, le=255)
    field: str | None = None
    on: str | None = None
    off: str | None = None
    availability: str | None = None
    index: int | None = Field(default=None, ge=0, le=10**6)
    count: int | None = Field(default=None, ge=1, le=MOST_COUNT)
    max_age: float | None = Field(default=None, gt=0)
    scale: float = 1.0
    offset: float = 0.0


class SiteKeys(Keys):
    url: str
    period: float | None = Field(default=None, ge=LEAST_PERIOD, le=MOST_PERIOD)
    step: float | None = Field(default=None, gt=0)
    read: dict[str, Any]
    write: dict[str, Any] = {}
    set_points: dict[str, Any] = {}
    prices: dict[str, Any] = {}
    limits: dict[str, dict[str, Any]] = {}
    forecasts: dict[str, Any] = {}
    manual: Any = None
    acknowledge: Any = None
    heartbeat: Any = None
    status: Any = None
    alarms: Any = None
    safe_on_stop: bool | None = None  # by default, wherever actuators.safe is stated
    schedule: ScheduleKeys | None = None
    experiment: ExperimentKeys = ExperimentKeys()
    security: SecurityKeys | None = None
    serial: SerialKeys | None = None
    mqtt: MqttKeys | None = None
