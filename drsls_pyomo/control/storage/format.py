"""A loop's file: its design, its running state and its log."""

from dataclasses import dataclass

from ...core.curved_rows import Bends
from ...core.estimator import Estimator
from ...core.model import RECORDS as MODEL_RECORDS
from ...core.records import TASK_RECORDS
from ...solvers.matrix import MATRIX_RECORDS
from ...support.arrays import Array
from ...support.files import PathLike
from ...support.records import StoredFormat
from ..learning.memory import Memory, Version
from ..runtime import monitors
from ..runtime.blocks import Blocks
from ..runtime.design import Backoffs, Baseline, LoopDesign, Scenarios
from ..runtime.estimate import Estimate, Gaps
from ..runtime.planner import Plan
from ..runtime.program import NearestLP, PlanLP, Shape, StepProgram
from ..runtime.settings import Settings
from ..runtime.step import State
from ..runtime.supervisor import Monitors, OutputMonitors
from .format_1 import from_format_1
from .format_2 import from_format_2
from .format_3 import from_format_3


@dataclass(frozen=True, eq=False)
class Stored:
    design: LoopDesign
    state: State
    log: Array
    memory: Memory | None = None
    origin: str = ""  # a checksum of the file that a run on site began with


RECORDS: dict[str, tuple[type, str]] = {
    **{name: MODEL_RECORDS[name] for name in ("state space", "curves", "curve")},
    **TASK_RECORDS,
    **MATRIX_RECORDS,
    "loop": (Stored, "design state log memory origin"),
    "memory": (
        Memory,
        "specification log informative plant asked job_rows job to_beat due excited unkept idle unreviewed interval "
        "steady until_renewal was_troubled changes fallbacks probation age unrenewed",
    ),
    "version": (Version, "design plant"),
    "design": (
        LoopDesign,
        "states inputs disturbances horizon estimator adapt gains Phi rows limits tolerances actuators input_rules "
        "move_charge program lp nearest backoffs baseline sensors settings curves log_step early gain_margin",
    ),
    "estimator": (Estimator, "A B C K centre outputs settled placed loads remembered"),
    "settings": (Settings, " ".join(Settings.__dataclass_fields__)),  # a new one needs a default that changes nothing
    "backoffs": (
        Backoffs,
        "bound scenarios sensitivities row_sensitivities distance_weights error_factors gain confidence "
        "assumptions unsupported covered earlier sources groups",
    ),
    "scenarios": (Scenarios, "innovations allowance tail kappa"),
    "baseline": (Baseline, "mean spread ends anchor noise roughness largest resolution"),
    "program": (StepProgram, "equations moves rows row_sizes shapes cost_unit blocks"),
    "blocks": (Blocks, "starts outputs weights"),
    "shape": (Shape, "kinks slopes"),
    "plan LP": (PlanLP, "matrices fixed signals moves excesses parts solver scripted has_parameters"),
    "nearest LP": (NearestLP, "matrices inputs fixed distances scripted"),
    "state": (
        State,
        "estimate monitors schedule forecast innovations commanded earlier sound_inputs "
        "waits set_point plan status is_certified "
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
    "plan": (Plan, "outputs inputs met mode values distances anchor prices actuators carried bends"),
    "bends": (Bends, "pivots inside outside noise"),
}
FORMAT = StoredFormat("loop", 4, RECORDS, {1: from_format_1, 2: from_format_2, 3: from_format_3})
_OTHER_FILE = (
    ". A controller file covers one horizon: open it with Controller.load, or build a loop from the problem file"
)


def write_loop(path: PathLike, loop: Stored) -> None:
    FORMAT.write(path, loop)


def read_loop(path: PathLike) -> Stored:
    loop: Stored = FORMAT.read(path, _OTHER_FILE)
    return loop
