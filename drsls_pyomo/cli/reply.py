"""What a command hands back, and the exit codes."""

from typing import Any, NamedTuple

DONE, BAD_INPUT, INFEASIBLE, FAILED = 0, 2, 3, 4


class Reply(NamedTuple):
    content: dict[str, Any]  # for --json
    text: str
    code: int = DONE
