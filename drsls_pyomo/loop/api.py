"""The loop as users hold it. Once saved, it runs on NumPy and highspy alone."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ..bounds.record import Certificate
from ..core.task import HARD
from ..errors import InputError, UnsatisfiableError
from ..support.arrays import Array, as_array
from ..support.files import PathLike
from .arguments import checked, checked_disturbances, with_input_reference
from .learning.memory import Memory
from .runtime.design import LoopDesign
from .runtime.planner import Plan
from .runtime.recorder import Recorder
from .runtime.schedule import Schedule, Scheduler
from .runtime.stability import Stability, measure_stability
from .runtime.step import Runtime
from .runtime.supervisor import Alarm, Status
from .storage.format import Stored, read_loop, write_loop

if TYPE_CHECKING:
    import pandas as pd

    from ..core.estimator import Estimator
    from ..problem.definition import Problem
    from ..solvers.protocol import Instance
    from .design.scripted import Link
    from .learning.learner import Learner

log = logging.getLogger("drsls_pyomo")

Vector = ArrayLike | Mapping[str, Any]
Levels = float | ArrayLike | Mapping[str, Any]
DRIFT_WARNING = "recent residuals no longer look like the log's, so the back-offs may be too small"
_DRIFT_ADVICE = ". If that lasts, set loop.learn = true, or fit again with loop.log() added to the data"


class Loop:
    """Model predictive control without end: an estimator, and one small LP a step.

    At each step with the status "ok", each limit is met in the CVaR sense at the first reading
    that this step's input can move, under the assumptions that `certificate()` lists.

    Args:
        problem: From `load_problem` or `make_problem`. Its `cost.x_ref` is the first set point.
        solver: With `instance`, the solver of each step. Otherwise each step's LP goes to HiGHS.
        instance: From `build_plan(problem)`, with your own rows. Its mutable parameters are read at every step,
            and it holds each plan's values afterwards.
        estimator: Your own, in place of the one that the loop would design.

    Example:
        >>> loop = drsls.Loop(problem)
        >>> loop.reset([0.0, 0.0], [0.0])
        >>> u = loop.step([0.0, 0.0], x_ref=[0.2, 0.0])
        >>> loop.status, loop.certificate().certified, bool(u[0] > 0)
        ('ok', True, True)
    """

    def __init__(
        self,
        problem: "Problem",
        solver: str = "auto",
        instance: "Instance" = None,
        estimator: "Estimator | None" = None,
    ) -> None:
        from ..solvers.factory import make_solver
        from .design.build import build
        from .design.scripted import Link
        from .learning.review import first_memory

        if solver not in ("auto", "structured"):
            make_solver(solver)
        if estimator is not None and instance is not None:
            raise InputError("an instance from build_plan has its estimator already; leave out one of the two")
        link = None if instance is None else Link(instance, solver, problem)
        built = link.built if link else build(problem, estimator)
        design = link.refreshed(built.design) if link else built.design
        assert design is not None and problem.statement is not None
        schedule = Schedule.stated(design, problem.task.reference)
        before = problem.resting_input[None] if problem.earlier_inputs is None else problem.earlier_inputs
        runtime = Runtime.start(design, problem.x0, before, schedule)
        self._take(runtime, Recorder(design), link, first_memory(problem) if problem.statement.loop.learn else None)
        self._check_hard_limits(schedule)
        self._warnings: tuple[str, ...] = built.warnings
        for warning in built.warnings:
            log.warning("warning: %s", warning)
        self._report_start(problem)

    def _report_start(self, problem: "Problem") -> None:
        state = self._runtime.state
        if state.plan is None and "unbounded" in state.failure:
            raise InputError(
                "the cost has no lower bound. If some input lowers cost.a or a price without end, "
                "add cost.R or [actuators]"
            )
        if state.plan is None:
            log.warning("warning: there is no plan from x0: %s", state.failure)
        elif (
            not state.plan.met
            and not self._design.backoffs.unsupported
            and problem.statement
            and problem.statement.has_x0
        ):
            broken = [risk.name for risk in self.certificate().constraints if risk.covered and not risk.met]
            advice = "" if problem.bound == "sampled" else ' If that lasts, try ambiguity.bound = "sampled"'
            log.warning("warning: from x0 no plan meets %r, so the loop starts relaxed.%s", broken[0], advice)

    def _take(self, runtime: Runtime, recorder: Recorder, link: "Link | None", memory: Memory | None) -> None:
        self._runtime = runtime
        self._recorder = recorder
        self._link = link
        self._scheduler = Scheduler(runtime.design)
        self._learner: Learner | None = None
        self._origin = ""
        self._announced: dict[tuple[str, str], Alarm] = {}  # the last step's alarms, by kind and column
        self._warnings = ()
        self._stability: tuple[object, Stability] | None = None
        if memory:
            from .learning import learner  # which needs the whole package, as no other loop does once it is saved

            self._learner = learner.Learner(memory)

    def __repr__(self) -> str:
        return (
            f"<Loop: outputs={list(self.states)}, inputs={list(self.inputs)}, horizon={self._design.horizon}, "
            f"status={self.status!r}>"
        )

    @property
    def _design(self) -> LoopDesign:
        return self._runtime.design

    @property
    def _memory(self) -> Memory | None:
        return self._learner.memory if self._learner else None

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names, in the order of a reading."""
        return self._design.states

    @property
    def states(self) -> tuple[str, ...]:
        """The same as `outputs`."""
        return self._design.states

    @property
    def inputs(self) -> tuple[str, ...]:
        """The inputs' names, in the order of what `step` returns."""
        return self._design.inputs

    @property
    def adapt(self) -> float:
        """The share of a lasting load that its estimator takes up in a step: as stated, or as tuned."""
        return self._design.adapt

    @property
    def move_charge(self) -> float:
        """The move suppression that it chose; 0 where `cost.move` is given."""
        return self._design.move_charge

    @property
    def stability(self) -> Stability:
        """The margins that the design reached, and its inputs' travel. Simulated on first use, in a few seconds."""
        if self._stability is None or self._stability[0] is not self._design.estimator:
            self._stability = self._design.estimator, measure_stability(self._design)
        return self._stability[1]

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
        return self._runtime.state.monitors.drifting

    @property
    def model_changes(self) -> int:
        """How often it has taken a new model, under `loop.learn`."""
        return self._learner.memory.changes if self._learner else 0

    def idle(self, seconds: float = 0.1) -> None:
        """Under `loop.learn`, do the learning now, for about that long, so that the next step need not.

        No input depends on whether this is called.
        """
        if self._learner:
            self._learner.wait(self._design, float(as_array(seconds, "seconds", (), finite=False)))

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
            planner.lp.impossible = ""
        except UnsatisfiableError as error:
            planner.lp.impossible = str(error)

    def reset(self, x: Vector, u: Vector | None = None) -> None:
        """Start afresh from a plant that is at rest. The set point, the limits and the log stay.

        Args:
            x: The measured outputs.
            u: The input that holds them there, by default the latest one. Or a row for each earlier step, the
                oldest first: what is in transit.
        """
        design = self._design
        before = self._runtime.applied[None] if u is None else checked(design, u, "u", design.input_columns, many=True)
        start = checked(design, x, "x", slice(design.n))[0]
        self._read_instance()
        self._runtime.reset(start, before)
        self._recorder.mark_break()

    def acknowledge(self) -> None:
        """End a fallback that only a person should end: the next reading is believed, and says where the plant is."""
        self._runtime.acknowledge()

    def _check_hard_limits(self, schedule: Schedule) -> None:
        design, input_filter = self._design, self._runtime.planner.filter
        for offsets in self._scheduler.hard_courses(schedule) if design.nearest else ():
            if input_filter.feasible(schedule.actuators, offsets, self._runtime.state.commanded) is None:
                names = list(dict.fromkeys(design.rows.tables[design.rows.roles == HARD].tolist()))
                raise InputError(
                    f"the hard limits {names} contradict each other or the actuators: no input keeps them all"
                )

    def _scheduled(self, x_ref: Any, u_ref: Any, prices: Any, limits: Any) -> Schedule:
        design, schedule = self._design, self._runtime.state.schedule
        if x_ref is not None:
            set_points = checked(design, x_ref, "x_ref", slice(design.n), many=True, absent=schedule.set_points.T)
            schedule = replace(schedule, set_points=set_points)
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
        x: Vector,
        x_ref: Vector | None = None,
        applied: Vector | None = None,
        disturbances: Vector | None = None,
        *,
        prices: Mapping[str, Any] | None = None,
        limits: Mapping[str, Any] | None = None,
        u_ref: Levels | None = None,
    ) -> Array:
        """The input to apply now, always inside the actuators' limits. A call that raises changes nothing.

        Call it once for each step of the model: the time between the log's rows, times `data.downsample`.
        A dict or a Series is read by its labels. A preview has an entry for each step from now on.
        It advances by itself, and its last entry stays.

        Args:
            x: The measured outputs. NaN stands for a missing reading.
            x_ref: The set point, or a preview of it.
            applied: The input that really acted since the last call, where that was not ours. Pass it in manual
                mode, and the switch back makes no bump.
            disturbances: The measured ones now, or a forecast with a row for each step from now on.
            prices: By column, a number or a preview. An output's entry 0 is for the next reading.
            limits: By name and side, the same: {"band": {"lower": {"room": [17, 21]}}, "fuse": {"at_most": 80}}.
            u_ref: The reference of `cost.R`, or a preview of it.
        """
        design = self._design
        reading = checked(design, x, "x", slice(design.n), gaps=True)[0]
        acted = None if applied is None else checked(design, applied, "applied", design.input_columns)[0]
        measured = None if disturbances is None else checked_disturbances(design, disturbances)
        schedule = self._scheduled(x_ref, u_ref, prices, limits)
        self._read_instance()

        was_drifting = self.drifting
        self._runtime.state.schedule = schedule
        u, news = self._advance(reading, acted, measured)
        runtime = self._runtime
        if news:
            log.warning("note: the loop has %s", news)
        if self._link and runtime.planner.lp.solution is not None and not runtime.state.failure:
            self._link.show(runtime.planner.lp.solution, runtime.now[: design.n])
        earlier, self._announced = self._announced, {(one.kind, one.column): one for one in runtime.alarms()}
        for alarm in (alarm for key, alarm in self._announced.items() if key not in earlier):
            log.warning("alarm: %s", alarm.message)
        if self.drifting and not was_drifting:
            log.warning("warning: %s%s", DRIFT_WARNING, "" if self._learner else _DRIFT_ADVICE)
        return u

    def _advance(self, reading: Array, applied: Array | None, measured: Array | None) -> tuple[Array, str]:
        news = ""
        if self._learner:
            self._runtime, news = self._learner.before_step(self._runtime, self._recorder)
        u, row = self._runtime.step(reading, applied, measured)
        self._recorder.record(self._runtime, row, was_told=applied is not None)
        if self._learner:
            self._learner.after_step(self._runtime, self._recorder)
        return u, news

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
        """The latest 50,000 steps, as a frame that `read_logs` takes. A row of NaN stands at each reset.

        After the outputs, the inputs and the measured disturbances come each output's set point, as `NAME_ref`,
        and the `status`.
        """
        return self._recorder.frame(self._design)

    def __getstate__(self) -> Stored:
        self._runtime.planner.lp.solver.forget()  # as the copy will have
        state, memory = copy.deepcopy(self._runtime.state), copy.copy(self._memory)
        return Stored(self._design, state, self._recorder.latest(), memory, self._origin)

    def __setstate__(self, stored: Stored) -> None:
        self._take(Runtime(stored.design, stored.state), Recorder(stored.design, stored.log), None, stored.memory)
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
            from .design.scripted import Link

            loop._link = Link(instance, design.lp.solver)
            loop._link.check_fits(design, str(path))
        elif design.lp.has_parameters:
            log.warning(
                "note: %s has mutable parameters, which stay as saved; Loop.load(path, instance=...) reads them again",
                path,
            )
        return loop
