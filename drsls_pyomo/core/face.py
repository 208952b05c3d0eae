"""The loop as users hold it. The problem decides whether the planner or the controller stands behind it."""

import logging
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Self

from numpy.typing import ArrayLike

from ..errors import InputError
from ..support.arrays import Array
from ..support.files import PathLike
from ..support.records import stored_kind
from .alarm import Alarm, Status
from .schedule import Schedule, Scheduler

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("drsls_pyomo")

Vector = ArrayLike | Mapping[str, Any]
Levels = float | ArrayLike | Mapping[str, Any]
HOMES = {"loop": "control.api", "planning loop": "planning.loop"}  # by the kind of its file. Each has a LOOP


def _class_of(kind: str) -> type["Loop"]:
    """Loaded on first use, so that a saved controller needs nothing of the planner."""
    found: type[Loop] = import_module(f"..{HOMES[kind]}", __package__).LOOP
    return found


class Loop:
    """A policy without end, which solves one LP at each step.

    From a history it plans over scenarios of its own forecast. From a log it is model predictive control.
    At each step with the status "ok", each limit is met in the CVaR sense at the first reading
    that this step's input can move, under the assumptions that `certificate()` lists.

    Args:
        problem: From `load_problem` or `make_problem`. Its `cost.x_ref` is the first set point.
        solver: The solver of each step. A loop from a log takes HiGHS, unless it has an `instance`.
        instance: From `build_plan(problem)`, with your own rows. Its mutable parameters are read at every step,
            and it holds each plan's values afterwards.
        estimator: For a loop from a log, your own in place of the one that it would design.

    Example:
        >>> loop = drsls.Loop(problem)
        >>> loop.reset([0.0, 0.0], [0.0])
        >>> u = loop.step([0.0, 0.0], x_ref=[0.2, 0.0])
        >>> loop.status, loop.certificate().certified, bool(u[0] > 0)
        ('ok', True, True)
    """

    KIND: ClassVar[str]
    _announced: frozenset[tuple[str, str]] = frozenset()  # the last step's alarms, by kind and column

    def __new__(cls, problem: Any = None, solver: str = "auto", instance: Any = None, estimator: Any = None) -> Self:
        if cls is not Loop:
            return super().__new__(cls)
        if getattr(problem, "LOOP_KIND", None) not in HOMES:
            raise InputError("a loop needs a problem from load_problem(...) or make_problem(...)")
        return super().__new__(_class_of(problem.LOOP_KIND))  # type: ignore[return-value]

    def __init__(self, problem: Any, solver: str = "auto", instance: Any = None, estimator: Any = None) -> None:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<Loop: outputs={list(self.outputs)}, inputs={list(self.inputs)}, status={self.status!r}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __copy__(self) -> Self:
        raise NotImplementedError

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names, in the order of a reading."""
        raise NotImplementedError

    @property
    def states(self) -> tuple[str, ...]:
        """The same as `outputs`."""
        return self.outputs

    @property
    def inputs(self) -> tuple[str, ...]:
        """The inputs' names, in the order of what `step` returns."""
        raise NotImplementedError

    @property
    def status(self) -> Status:
        """Of the last step: "ok"; "relaxed" if its plan is not certified; "fallback" with no reading or no plan."""
        raise NotImplementedError

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """What is wrong now. Each has a `kind`, a `column` and a `message`."""
        raise NotImplementedError

    @property
    def drifting(self) -> bool:
        """Whether its recent errors no longer look like the earlier ones."""
        raise NotImplementedError

    @property
    def plan(self) -> Any:
        """The latest plan, with its `inputs` and `outputs`."""
        raise NotImplementedError

    @property
    def adapt(self) -> float:
        """The share of a lasting load that a controller's estimator takes up in a step: as stated, or as tuned."""
        return 0.0

    @property
    def move_charge(self) -> float:
        """The move suppression that a controller chose; 0 where `cost.move` is given."""
        return 0.0

    @property
    def learns(self) -> bool:
        """Whether it fits its model again as it runs, under `loop.learn`."""
        return False

    @property
    def model_changes(self) -> int:
        """How often it has taken a new model, under `loop.learn`."""
        return 0

    @property
    def stability(self) -> Any:
        """The margins that a controller reached, and its inputs' travel. Simulated on first use, in a few seconds."""
        raise InputError("a plan on exact equations has no stability margins; `backtest` shows how it does")

    def idle(self, seconds: float = 0.1) -> None:
        """Under `loop.learn`, do the learning now, for about that long, so that the next step need not.

        No input depends on whether this is called.
        """

    def reset(self, x: Vector, u: Vector | None = None) -> None:
        """Start afresh from a plant that is at rest. The set point, the limits, the forecasts and the log stay.

        Args:
            x: The measured outputs.
            u: The input that holds them there, by default the latest one. Or a row for each earlier step, the
                oldest first: what is in transit.
        """
        raise NotImplementedError

    def acknowledge(self) -> None:
        """End a fallback that only a person should end: the next reading is believed, and says where the plant is."""
        raise NotImplementedError

    def step(
        self,
        x: Vector,
        x_ref: Vector | None = None,
        applied: Vector | None = None,
        disturbances: Vector | None = None,
        *,
        prices: Mapping[str, Any] | None = None,
        limits: Mapping[str, Any] | None = None,
        u_ref: Levels | None = None,
        time: Any = None,
        seen: Vector | None = None,
        open_orders: Any = None,
    ) -> Array:
        """The input to apply now, always inside the actuators' limits. A call that raises changes nothing.

        Call it once for each step of the model: the time between the data's rows, times `data.downsample`.
        A dict or a Series is read by its labels. A preview has an entry for each step from now on.
        It advances by itself, and its last entry stays. The last three arguments are for a loop from a history.

        Args:
            x: The measured outputs. NaN stands for a missing reading.
            x_ref: The set point, or a preview of it.
            applied: The input that really acted since the last call, where that was not ours. Pass it in manual
                mode, and the switch back makes no bump.
            disturbances: The measured ones now, or a forecast with a row for each step from now on. Beside a history,
                NaN keeps the loop's own forecast, and a dated frame is read by its dates.
            prices: By column, a number or a preview. An output's entry 0 is for the next reading.
            limits: By name and side, the same: {"band": {"lower": {"room": [17, 21]}}, "fuse": {"at_most": 80}}.
            u_ref: The reference of `cost.R`, or a preview of it.
            time: Of this step. The same time again replaces that step, and a later one skips those between.
            seen: By disturbance, what the last step brought. Without it, that is read off the outputs.
            open_orders: A frame with `due` and a column for each input: all that is on its way, in place of the
                loop's own record. What is overdue is due now.
        """
        raise NotImplementedError

    def certificate(self) -> Any:
        """The latest plan's bounds, recomputed apart from the solver."""
        raise NotImplementedError

    def _only_from_a_history(self, what: str) -> InputError:
        return InputError(f"{what} is for a loop that plans from a history, and this one controls from a log")

    def forecast(self) -> "pd.DataFrame":
        """The disturbances ahead, by time and column, with their mean and quantiles."""
        raise self._only_from_a_history("forecast()")

    def to_frame(self) -> "pd.DataFrame":
        """The planned run, in the same way."""
        raise self._only_from_a_history("to_frame()")

    @property
    def shadow_prices(self) -> "pd.Series":
        """By limit: how much the latest plan's cost changes when that limit's levels are raised by one."""
        raise self._only_from_a_history("shadow_prices")

    @property
    def _scheduler(self) -> Scheduler:
        raise NotImplementedError

    @property
    def _schedule(self) -> Schedule:
        raise NotImplementedError

    def _reschedule(self, schedule: Schedule) -> None:
        """Take it, or raise and change nothing."""
        raise NotImplementedError

    def set_limits(
        self,
        name: str,
        upper: Levels | None = None,
        lower: Levels | None = None,
        *,
        at_least: Levels | None = None,
        at_most: Levels | None = None,
    ) -> None:
        """Move a limit, from the next step on. A list goes by place in the plan, and does not advance.

        Args:
            name: Of its [[constraints]] table.
            upper, lower: A table by column, as in the problem file; or a number, if it limits one column.
            at_least, at_most: The ends of its weighted sum.
        """
        given = {"upper": upper, "lower": lower, "at_least": at_least, "at_most": at_most}
        sides = {side: level for side, level in given.items() if level is not None}
        schedule = self._scheduler.with_limits(self._schedule, {str(name): sides}, advancing=False)
        if not sides:
            raise InputError("set_limits needs upper, lower or both")
        self._reschedule(schedule)

    def set_actuators(self, lower: Levels | None = None, upper: Levels | None = None) -> None:
        """Move an actuator's range, from the next step on. Equal ends take it out of service.

        Args:
            lower, upper: A table by input; or a number, if there is one input.
        """
        if not (sides := {side: ends for side, ends in (("lower", lower), ("upper", upper)) if ends is not None}):
            raise InputError("set_actuators needs lower, upper or both")
        self._reschedule(self._scheduler.with_range(self._schedule, sides))

    def _announce(self) -> None:
        """Log each alarm once, when it begins."""
        for alarm in self.alarms:
            if (alarm.kind, alarm.column) not in self._announced:
                log.warning("alarm: %s", alarm.message)
        self._announced = frozenset((alarm.kind, alarm.column) for alarm in self.alarms)

    def log(self) -> "pd.DataFrame":
        """The latest steps, as a frame that `read_logs` takes.

        It has the outputs, the inputs, the disturbances and the `status`. A loop from a log keeps 50,000 steps, with
        each output's set point as `NAME_ref` and a row of NaN at each reset. One from a history keeps 5,000, with the
        flows and the `time`.
        """
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write the loop with its running state and its log, so that `Loop.load` continues from here."""
        raise NotImplementedError

    @classmethod
    def load(cls, path: PathLike, instance: Any = None) -> "Loop":
        """Open a saved loop. Its next step is the one that would have followed the save.

        Args:
            path: From `save`.
            instance: For a loop that ran one, the same built again. Without it, the loop keeps the instance's rows,
                with its mutable parameters as they last stood.
        """
        kind = stored_kind(path, "loop")
        return _class_of(kind if kind in HOMES else "loop")._load(path, instance)

    @classmethod
    def _load(cls, path: PathLike, instance: Any) -> "Loop":
        raise NotImplementedError


def is_loop_file(path: PathLike) -> bool:
    return stored_kind(path, "controller or loop") in HOMES
