"""A tag: where one number stands on a server, and how it is coded."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError

# The ends of 16- and 32-bit integers, which devices send for "no value". A gateway may have moved the decimal point.
_ERROR_CODES = np.outer([2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1], [1, 0.1, 0.01, 0.001]).ravel()
_FLOAT32_ROUND_OFF = 2e-7


def is_error_code(raw: float) -> bool:
    return bool((np.abs(abs(raw) / _ERROR_CODES - 1) < _FLOAT32_ROUND_OFF).any())


@dataclass(frozen=True, eq=False)
class Tag:
    key: str  # in the site file, such as read.T
    address: Any
    layout: Mapping[str, Any]  # its other keys
    role: str  # "output", "disturbance", "heartbeat", or "setting" for a value that stands until it is changed
    scale: float = 1.0  # value = raw x scale + offset
    offset: float = 0.0
    ends: tuple[float, float] = (-np.inf, np.inf)  # of the raw values that may be written

    def __str__(self) -> str:
        return f"{self.key} ({self.address!r})"

    @property
    def table(self) -> str:
        return str(self.layout.get("table", "holding"))

    @property
    def device(self) -> int:
        return int(self.layout.get("device", 1))

    def shares_place(self, other: "Tag") -> bool:
        """Two bits of a register, elements of an array or fields of a message are apart."""
        parts = [(self.layout.get(key), other.layout.get(key)) for key in ("bit", "index")]
        is_apart = any(None not in pair and pair[0] != pair[1] for pair in parts)
        return (self.address, self.table, self.device) == (other.address, other.table, other.device) and not is_apart

    def raw(self, value: float) -> float:
        return (value - self.offset) / self.scale

    def fitted(self, raw: float, kind: type) -> Any:
        """The nearest number of a NumPy type that stays between the ends. A Boolean heartbeat toggles."""
        least, most = self.ends
        if kind is np.bool_ and self.role == "heartbeat":
            return bool(round(raw) % 2)
        if np.issubdtype(kind, np.floating):
            near = kind(np.clip(raw, np.finfo(kind).min, np.finfo(kind).max))
            inward = kind(np.inf if float(near) < least else -np.inf)
            return float(near if least <= float(near) <= most else np.nextafter(near, inward))
        low, high = (0, 1) if kind is np.bool_ else (np.iinfo(kind).min, np.iinfo(kind).max)
        return kind(np.clip(round(raw), max(np.ceil(least - 1e-9), low), min(np.floor(most + 1e-9), high))).item()

    def check_holds(self, kind: type) -> None:
        for end in filter(np.isfinite, () if kind is np.bool_ and self.role == "heartbeat" else self.ends):
            if abs(self.fitted(end, kind) - end) >= max(1, 1e-6 * abs(end)):
                raise InputError(f"{self} is {np.dtype(kind).name}, which cannot hold {end:g}; see its scale")
