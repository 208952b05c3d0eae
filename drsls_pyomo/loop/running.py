"""The loop as users hold it. Once saved, it runs on NumPy and highspy alone."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..bounds.record import Certificate
from ..errors import InputError, UnsatisfiableError
from ..core.task import HARD
from ..support.arrays import Array, as_array
from ..support.files import PathLike
from .arguments import checked, checked_disturbances, with_input_reference
from .design import LoopDesign
from .guards import Alarm
from .memory import Memory
from .planner import Plan
from .recorder import Recorder, as_logged
from .runtime import Runtime, Status
from .schedule import Schedule, Scheduler
from .settings import WORK_SECONDS
from .storage import Stored, read_loop, write_loop

if TYPE_CHECKING:
    import pandas as pd

    from ..problem.definition import Problem
    from ..solvers.protocol import Instance
    from .learner import Learner
    from .scripted import Link

log = logging.getLogger("drsls_pyomo")

Levels = float | ArrayLike | Mapping[str, Any]
DRIFT_WARNING = "recent residuals no longer look like the log's, so the margins may be too small"
_DRIFT_ADVICE = ". If that lasts, set loop.learn = true, or fit again with loop.log() added to the data"


class Loop:
    """A controller that runs without end: gains designed once, and then one small LP a step.

    At each step with the status "ok", the next outputs meet their CVaR limits, under the assumptions that
    `certificate()` lists. docs/loop.md says what that does and does not promise.

    Args:
        problem: From `load_problem` or `make_problem`. Its `cost.x_ref` is the first set point.
        solver: For the design of the gains, as in `solve`; each step's LP then goes to HiGHS. With `instance`,
            the solver of each step.
        instance: From `build_plan(problem)`, with your own rows. Its mutable parameters are read at every step,
            and it holds each plan's values afterwards.

    Example:
        >>> loop = drsls.Loop(problem)
        >>> loop.reset([0.0, 0.0], [0.0])
        >>> u = loop.step([0.0, 0.0], x_ref=[0.2, 0.0])
        >>> loop.status, loop.certificate().certified, bool(u[0] > 0)
        ('ok', True, True)
    """

    def __init__(self, problem: "Problem", solver: str = "auto", instance: "Instance" = None) -> None:
        from .build import build
        from .review import first_memory
        from .scripted import Link

        link = None if instance is None else Link(instance, solver, problem)
        built = link.built if link else build(problem, solver)
        design = link.refreshed(built.design) if link else built.design
        assert design is not None
        schedule = Schedule.stated(design, built.problem.stated.task.reference)
        runtime = Runtime.start(design, problem.x0, built.problem.stated.resting_input, schedule)
        learns = problem.statement and problem.statement.to_learn
        self._take(runtime, np.zeros((0, len(runtime.now))), link, first_memory(problem) if learns else None)
        self._check_hard_limits(schedule)
        if runtime.state.plan is None and "unbounded" in runtime.state.failure:
            raise InputError(
                "the cost has no lower bound. If some input lowers cost.a or a price without end, "
                "add cost.R or [actuators]"
            )
        if runtime.state.plan is None:
            log.warning("warning: there is no plan from x0: %s", runtime.state.failure)
        elif self.status != "ok" and not design.tightening.unsupported:
            broken = [risk.name for risk in self.certificate().constraints if not risk.met]
            advice = "" if problem.bound == "sampled" else ' If that lasts, try ambiguity.bound = "sampled"'
            log.warning("warning: from x0 no plan meets %r, so the loop starts relaxed.%s", broken[0], advice)

    def _take(self, runtime: Runtime, rows: Array, link: "Link | None", memory: Memory | None) -> None:
        self._runtime, self._recorder, self._link = runtime, Recorder(rows), link
        self._scheduler = Scheduler(runtime.design)
        self._learner: Learner | None = None
        self._origin = ""
        if memory:
            from . import learner  # which needs the whole package, as no other loop does once it is saved

            self._learner = learner.Learner(memory)

    @property
    def _design(self) -> LoopDesign:
        return self._runtime.design

    @property
    def _held_input(self) -> Array:
        """The latest input, as far as it is allowed."""
        return self._runtime.admit(self._runtime.acting)

    def _double(self, x: Array, u: Array, learns: bool = True) -> "Loop":
        """The same loop with the same limits, placed at (x, u) for a trial. This one is left as it is."""
        schedule = self._runtime.state.schedule
        runtime = Runtime.start(self._design, x, u, replace(schedule, set_points=schedule.set_points[-1:], previews=()))
        twin, memory = Loop.__new__(Loop), self._memory if learns else None
        fresh = memory and Memory.start(memory.recipe, memory.log, memory.lessons)
        twin._take(runtime, self._recorder.latest(0), None, fresh)
        return twin

    @property
    def _memory(self) -> Memory | None:
        return self._learner.memory if self._learner else None

    def _trial_step(self, reading: Array, set_points: Array) -> tuple[Array, str]:
        self._runtime.state.schedule = replace(self._runtime.state.schedule, set_points=set_points)
        return self._advance(reading, None, np.full(len(self._design.disturbances), np.nan), None)[0], self.status

    @property
    def states(self) -> tuple[str, ...]:
        return self._design.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._design.inputs

    @property
    def adapt(self) -> float:
        """How fast its disturbance estimate follows: as stated or as chosen, or calmer after an oscillation."""
        return self._runtime.adapt

    @property
    def move_charge(self) -> float:
        """The charge on moves that it chose; 0 where `cost.move` is given. An oscillation raises it."""
        return self._runtime.move_charge

    @property
    def status(self) -> Status:
        """Of the last step: "ok"; "relaxed" if its plan is not certified; "fallback" with no reading or no plan."""
        return self._runtime.state.status

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """What is wrong now. Each has a `kind`, a `column` and a `message`."""
        return self._runtime.alarms()

    @property
    def drifting(self) -> bool:
        """Whether recent residuals no longer look like the log's."""
        return self._runtime.state.guards.drifting

    @property
    def model_changes(self) -> int:
        """How often it has taken a new model, under `loop.learn`."""
        return self._learner.memory.changes if self._learner else 0

    def idle(self, seconds: float = WORK_SECONDS) -> None:
        """Under `loop.learn`, do the learning now, for about that long, so that the next step need not.

        No input depends on whether this is called.
        """
        if self._learner:
            self._learner.work(self._design, float(as_array(seconds, "seconds", (), finite=False)))

    @property
    def plan(self) -> Plan:
        """The latest plan, with its `inputs` and `outputs`."""
        if self._runtime.state.plan is None:
            raise InputError(f"there is no plan yet: {self._runtime.state.failure}")
        return self._runtime.state.plan

    def _read_instance(self) -> None:
        planner = self._runtime.planner
        try:
            if self._link and (design := self._link.refreshed(self._design)):
                planner.use(design)
            planner.impossible = ""
        except UnsatisfiableError as error:
            planner.impossible = str(error)

    def reset(self, x: ArrayLike, u: ArrayLike | None = None) -> None:
        """Start afresh from a plant that is at rest. The set point, the limits and the log stay.

        Args:
            x: The measured outputs.
            u: The input that holds them there. By default, the latest one.
        """
        design, inputs = self._design, self._design.input_columns
        held = self._runtime.acting if u is None else checked(design, u, "u", inputs)[0]
        start = checked(design, x, "x", slice(design.n))[0]
        self._read_instance()
        self._runtime.reset(start, held)
        self._recorder.mark_break()

    def _resume(self, x: Array, u: Array) -> None:
        """As `reset`, but a loop that has had to turn calmer stays so."""
        calm = self._runtime.state.guards.calm
        self.reset(x, u)
        self._runtime.state.guards.calm = calm

    def _check_hard_limits(self, schedule: Schedule) -> None:
        design, gate = self._design, self._runtime.planner.gate
        for offsets in self._scheduler.hard_courses(schedule) if design.nearest else ():
            if gate.refuge(schedule.actuators, offsets, self._runtime.state.handed) is None:
                names = list(dict.fromkeys(design.rows.tables[design.rows.roles == HARD].tolist()))
                raise InputError(
                    f"the hard limits {names} contradict each other or the actuators: no input keeps them all"
                )

    def _scheduled(self, x_ref: Any, u_ref: Any, prices: Any, limits: Any) -> Schedule:
        design, schedule = self._design, self._runtime.state.schedule
        if x_ref is not None:
            schedule = replace(schedule, set_points=checked(design, x_ref, "x_ref", slice(design.n), many=True))
        if u_ref is not None:
            schedule = with_input_reference(design, schedule, u_ref)
        if prices is not None:
            schedule = self._scheduler.with_prices(schedule, prices)
        if limits is not None:
            schedule = self._scheduler.with_limits(schedule, limits, advancing=True)
            self._check_hard_limits(schedule)
        return schedule

    def step(
        self,
        x: ArrayLike,
        x_ref: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        disturbances: ArrayLike | None = None,
        *,
        prices: Mapping[str, Any] | None = None,
        limits: Mapping[str, Any] | None = None,
        u_ref: Levels | None = None,
    ) -> Array:
        """The input to apply now, always inside the actuators' limits. A call that raises changes nothing.

        A preview has an entry for each step from now on. It advances by itself, and its last entry stays.

        Args:
            x: The measured outputs. NaN stands for a missing reading.
            x_ref: The set point, or a preview of it.
            applied: The input that really acted since the last call, where that was not ours.
            disturbances: The measured ones now, or a forecast with a row for each step from now on.
            prices: By column, a number or a preview. An output's entry 0 is for the next reading.
            limits: By name and side, the same: {"band": {"lower": {"room": [17, 21]}}, "fuse": {"at_most": 80}}.
            u_ref: The reference of `cost.R`, or a preview of it.
        """
        design, runtime = self._design, self._runtime
        reading = checked(design, x, "x", slice(design.n), gaps=True)[0]
        acted = None if applied is None else checked(design, applied, "applied", design.input_columns)[0]
        measured, forecast = np.full(len(design.disturbances), np.nan), None
        if disturbances is not None:
            measured, forecast = checked_disturbances(design, disturbances)
        schedule = self._scheduled(x_ref, u_ref, prices, limits)
        self._read_instance()

        was_drifting, earlier = self.drifting, {(alarm.kind, alarm.column) for alarm in self._alarms_to_log()}
        runtime.state.schedule = schedule
        u, news = self._advance(reading, acted, measured, forecast)
        if news:
            log.warning("note: the loop has taken %s", news)
        if self._link and runtime.planner.solution is not None and not runtime.state.failure:
            self._link.show(runtime.planner.solution, runtime.now[: design.n])
        for alarm in self._alarms_to_log():
            if (alarm.kind, alarm.column) not in earlier:
                log.warning("alarm: %s", alarm.message)
        if self.drifting and not was_drifting:
            log.warning("warning: %s%s", DRIFT_WARNING, "" if self._learner else _DRIFT_ADVICE)
        return u

    def _advance(
        self, reading: Array, acted: Array | None, measured: Array, forecast: Array | None
    ) -> tuple[Array, str]:
        news = ""
        if self._learner:
            self._runtime, news = self._learner.before_step(self._runtime, self._recorder)
        u, believed = self._runtime.step(reading, acted, forecast)
        self._record(believed, u, acted, measured)
        if self._learner:
            self._learner.after_step(self._runtime, self._recorder)
        return u, news

    def _alarms_to_log(self) -> tuple[Alarm, ...]:
        return () if self.status == "ok" else self.alarms

    def _record(self, reading: Array, u: Array, acted: Array | None, measured: Array) -> None:
        if acted is not None:
            self._recorder.correct(self._design.input_columns, acted)
        for output, guard in enumerate(self._runtime.state.guards.sensors):
            if guard.verdict == "frozen" and self._runtime.state.observer.gaps[output] == 1:
                self._recorder.blank(output, guard.repeats)
        self._recorder.add(np.concatenate([reading, u, measured]))

    def certificate(self) -> Certificate:
        """The latest plan's bounds, recomputed from it and the gains, apart from the solver."""
        found, count = self._runtime.certificate(self.plan), self.model_changes
        learnt = (f"the model is the one that the loop has learnt, after {count} change(s)",) * bool(count)
        return replace(found, assumptions=found.assumptions + learnt)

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
        schedule = self._scheduler.with_limits(self._runtime.state.schedule, {str(name): sides}, advancing=False)
        if not sides:
            raise InputError("set_limits needs upper, lower or both")
        self._check_hard_limits(schedule)
        self._runtime.state.schedule = schedule

    def set_actuators(self, lower: Levels | None = None, upper: Levels | None = None) -> None:
        """Move an actuator's range, from the next step on. Equal ends take it out of service.

        Args:
            lower, upper: A table by input; or a number, if there is one input.
        """
        if not (sides := {side: ends for side, ends in (("lower", lower), ("upper", upper)) if ends is not None}):
            raise InputError("set_actuators needs lower, upper or both")
        schedule = self._scheduler.with_range(self._runtime.state.schedule, sides)
        self._check_hard_limits(schedule)
        self._runtime.state.schedule = schedule

    def log(self) -> "pd.DataFrame":
        """The latest 50,000 steps, as a frame that `read_logs` takes. A row of NaN stands at each reset."""
        import pandas as pd

        design = self._design
        return pd.DataFrame(
            as_logged(design, self._recorder.latest()), columns=[*design.states, *design.inputs, *design.disturbances]
        )

    def __getstate__(self) -> Stored:
        self._runtime.planner.solver.forget()  # as the copy will have
        state, memory = copy.deepcopy((self._runtime.state, self._memory))
        return Stored(self._design, state, self._recorder.latest(), memory, self._origin)

    def __setstate__(self, stored: Stored) -> None:
        self._take(Runtime(stored.design, stored.state), stored.log, None, stored.memory)
        self._origin = stored.origin

    def __copy__(self) -> "Loop":
        twin = Loop.__new__(Loop)
        twin.__setstate__(self.__getstate__())
        twin._link = copy.copy(self._link)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Loop":
        return self.__copy__()

    def save(self, path: PathLike) -> None:
        """Write the loop with its running state and its log, so that `Loop.load` continues from here."""
        self._read_instance()
        write_loop(path, self.__getstate__())

    @classmethod
    def load(cls, path: PathLike, instance: "Instance" = None) -> "Loop":
        """Open a saved loop. Its next step is the one that would have followed the save.

        Args:
            path: From `save`.
            instance: For a loop that ran one, the same built again. Without it, the loop keeps the instance's rows,
                with its mutable parameters as they last stood.
        """
        loop = cls.__new__(cls)
        loop.__setstate__(read_loop(path))
        design = loop._design
        if instance is not None:
            from .scripted import Link

            loop._link = Link(instance, design.lp.solver)
            loop._link.check_fits(design, str(path))
        elif design.lp.has_parameters:
            log.warning(
                "note: %s has mutable parameters, which stay as saved; Loop.load(path, instance=...) reads them again",
                path,
            )
        return loop
