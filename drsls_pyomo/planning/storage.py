"""A planning loop's file. Its forecasters are stored as what they have seen, and learn that again when it is opened."""

from dataclasses import dataclass, replace

from ..core.alarm import Alarm
from ..core.balances import Balances
from ..core.records import TASK_RECORDS
from ..core.task import Task
from ..core.terms import Signals
from ..data.calendar import Calendar
from ..solvers.matrix import MATRIX_RECORDS
from ..solvers.scenario_matrices import ScenarioMatrices
from ..support.arrays import Array
from ..support.files import PathLike
from ..support.records import StoredFormat
from .brief import Brief
from .forecaster import Setup
from .forecasts import Forecasts, Sighting
from .position import Entry, Position
from .radius import Ledger


@dataclass(frozen=True, eq=False)
class StoredPlan:
    brief: Brief
    scatter: Array
    solver: str
    script: ScenarioMatrices | None  # the LP with the user's rows
    setups: tuple[Setup, ...]
    position: Position
    before: Position | None  # from which the latest step can be taken again
    origin: str = ""  # a checksum of the file that a run on site began with


FORMAT = StoredFormat(
    "planning loop",
    1,
    {
        **TASK_RECORDS,
        **MATRIX_RECORDS,
        "planning loop": (StoredPlan, "brief scatter solver script setups position before origin"),
        "brief": (
            Brief,
            "balances task calendar start size rates days packs fixed seen_first sensors shared kappa confidence "
            "time_limit ignored",
        ),
        "balances": (Balances, "outputs inputs flows disturbances taps constants owners senses bills bill_factors"),
        "task": (Task, "signals rows limits reference actuators input_rules"),
        "signals": (Signals, "n m horizon"),
        "calendar": (Calendar, "unit origin step offset zone cycle open"),
        "script": (ScenarioMatrices, "base rows columns entries factors packs count"),
        "setup": (Setup, "horizon cover periods size is_signed profile"),
        "position": (
            Position,
            "tick past late told stays schedule forecasts waits unread doubted decisions knows_time errors errors_age "
            "held ledgers scatters status alarms log",
        ),
        "forecasts": (Forecasts, "calendar forecasters sightings"),
        "sighting": (Sighting, "tick low high told"),
        "ledger": (Ledger, "losses recent"),
        "alarm": (Alarm, "kind column message"),
        "entry": (Entry, "tick row status"),
    },
)


def write_plan(path: PathLike, stored: StoredPlan) -> None:
    def bare(position: Position) -> Position:
        return replace(position, forecasts=replace(position.forecasts, forecasters=()))

    FORMAT.write(path, replace(stored, position=bare(stored.position), before=stored.before and bare(stored.before)))


def read_plan(path: PathLike) -> StoredPlan:
    stored: StoredPlan = FORMAT.read(path)

    def learnt(position: Position) -> Position:
        blank = Forecasts.blank(stored.brief.calendar, stored.setups)
        return replace(position, forecasts=blank.after(position.forecasts.sightings))

    return replace(stored, position=learnt(stored.position), before=stored.before and learnt(stored.before))
