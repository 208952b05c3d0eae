"""A loop's file: its design, its running state and its log."""

from dataclasses import dataclass

from ...core.actuators import Actuators, InputRules
from ...core.curved_rows import Bends
from ...core.estimator import Estimator
from ...core.model import RECORDS as MODEL_RECORDS
from ...core.task import Limit, Rows
from ...solvers.matrix import Matrices
from ...support.arrays import Array
from ...support.files import PathLike
from ...support.records import Format, stored_kind
from ..learning.memory import Memory, Version
from ..runtime import monitors
from ..runtime.design import Backoffs, Baseline, LoopDesign, Scenarios
from ..runtime.estimate import Estimate, Gaps
from ..runtime.planner import Plan
from ..runtime.program import NearestLP, PlanLP, Shape, StepProgram
from ..runtime.schedule import Preview, Schedule
from ..runtime.settings import Settings
from ..runtime.step import State
from ..runtime.supervisor import Monitors, OutputMonitors
from .format_1 import from_format_1
from .format_2 import from_format_2


@dataclass(frozen=True, eq=False)
class Stored:
    design: LoopDesign
    state: State
    log: Array
    memory: Memory | None = None
    origin: str = ""  # a checksum of the file that a run on site began with


RECORDS: dict[str, tuple[type, str]] = {
    **{name: MODEL_RECORDS[name] for name in ("state space", "curves", "curve")},
    "loop": (Stored, "design state log memory origin"),
    "memory": (
        Memory,
        "specification log informative plant asked job_rows job to_beat due excited unkept idle unreviewed interval "
        "steady until_renewal was_troubled changes fallbacks probation age unrenewed square",
    ),
    "version": (Version, "design plant"),
    "design": (
        LoopDesign,
        "states inputs disturbances horizon estimator adapt gains Phi rows limits tolerances actuators input_rules "
        "holds move_charge program lp nearest backoffs baseline sensors settings curves log_step early gain_margin",
    ),
    "estimator": (Estimator, "A B C K centre outputs settled placed loads remembered"),
    "settings": (Settings, " ".join(Settings.__dataclass_fields__)),  # a new one needs a default that changes nothing
    "actuators": (Actuators, "lower upper rate"),
    "input rules": (InputRules, "safe levels dwell least_move exclusive"),
    "rows": (Rows, "slopes on_before offsets roles keys tables owners columns stages follows prices ranges"),
    "limit": (Limit, "name table beta priority is_hard"),
    "backoffs": (
        Backoffs,
        "bound scenarios least_preview sensitivities row_sensitivities distance_weights error_factors gain confidence "
        "assumptions unsupported covered earlier sources groups",
    ),
    "scenarios": (Scenarios, "innovations allowance tail kappa"),
    "baseline": (Baseline, "mean spread ends anchor noise roughness largest resolution"),
    "program": (StepProgram, "equations moves rows row_sizes shapes cost_unit"),
    "shape": (Shape, "kinks slopes"),
    "plan LP": (PlanLP, "matrices fixed signals moves excesses parts solver scripted has_parameters"),
    "nearest LP": (NearestLP, "matrices inputs fixed distances"),
    "matrices": (Matrices, "cost lower upper row_lower row_upper row_starts columns values integers"),
    "state": (
        State,
        "estimate monitors schedule forecast innovations commanded earlier waits set_point plan status is_certified "
        "failure located stepping measuring remembered past",
    ),
    "estimate": (Estimate, "ahead history anchor gaps learnt unproven_rest assumed_steps"),
    "gaps": (Gaps, "steps pulse covariance variance"),
    "monitors": (Monitors, "outputs actuators learnt implausible"),
    "output monitors": (OutputMonitors, "sensor gap swing response drift told_drift is_outside"),
    "sensor monitor": (monitors.SensorMonitor, "state last repeats jumps side recent trend heading"),
    "gap monitor": (monitors.GapMonitor, "state gap usual readings"),
    "swing monitor": (monitors.SwingMonitor, "state side swings since_swing travel heading furthest turns"),
    "response monitor": (monitors.ResponseMonitor, "state pinned strain best level still way_back"),
    "drift monitor": (monitors.DriftMonitor, "state last square bias"),
    "actuator monitor": (monitors.ActuatorMonitor, "state misses"),
    "schedule": (Schedule, "set_points input_references references_advance offsets prices previews actuators"),
    "preview": (Preview, "rows values is_price"),
    "plan": (Plan, "outputs inputs met mode values distances anchor prices actuators carried bends"),
    "bends": (Bends, "pivots inside outside noise"),
}
FORMAT = Format("loop", 3, RECORDS, {1: from_format_1, 2: from_format_2})
_OTHER_FILE = (
    ". A controller file covers one horizon: open it with Controller.load, or build a loop from the problem file"
)


def write_loop(path: PathLike, loop: Stored) -> None:
    FORMAT.write(path, loop)


def is_loop_file(path: PathLike) -> bool:
    return bool(stored_kind(path, "controller or loop") == "loop")


def read_loop(path: PathLike) -> Stored:
    loop: Stored = FORMAT.read(path, _OTHER_FILE)
    return loop
