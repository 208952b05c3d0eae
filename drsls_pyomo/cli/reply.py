"""What a command hands back, and the exit codes."""

from typing import Any, NamedTuple

DONE = 0
BAD_INPUT = 2
INFEASIBLE = 3
FAILED = 4


class Reply(NamedTuple):
    content: dict[str, Any]  # for --json
    text: str
    code: int = DONE
