"""What a loop says of each step."""

from dataclasses import dataclass
from typing import Literal, get_args

Status = Literal["ok", "relaxed", "fallback"]
STATUSES: tuple[Status, ...] = get_args(Status)  # from the best to the worst


@dataclass(frozen=True)
class Alarm:
    """Something that a person should look at.

    Attributes:
        kind: One of those that docs/reference/alarms.md lists, such as "rejected", "no reading" or "limit".
        column: The column or the limit that it is about. Empty for "no plan".
        message: The same in a sentence, with what ends it.
    """

    kind: str
    column: str
    message: str
