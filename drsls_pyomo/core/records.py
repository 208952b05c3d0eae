"""The names under which both kinds of loop store their task."""

from .actuators import Actuators, InputRules
from .schedule import Preview, Schedule
from .task import Limit, Rows

TASK_RECORDS: dict[str, tuple[type, str]] = {
    "actuators": (Actuators, "lower upper rate"),
    "input rules": (InputRules, "safe levels dwell least_move exclusive"),
    "rows": (Rows, "slopes on_before offsets roles keys tables owners columns stages follows prices ranges"),
    "limit": (Limit, "name table beta priority is_hard"),
    "schedule": (Schedule, "set_points input_references references_advance offsets prices previews actuators"),
    "preview": (Preview, "rows values is_price"),
}
