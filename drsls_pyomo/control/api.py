"""The loop that controls from a log. Once saved, it runs on NumPy and highspy alone."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from ..core.face import Levels, Loop, Vector
from ..core.schedule import Schedule, Scheduler
from ..core.task import HARD
from ..errors import InputError, UnsatisfiableError
from ..sls.bounds.record import Certificate
from ..support.arrays import Array, as_array
from ..support.files import PathLike
from .arguments import checked, checked_disturbances, checked_set_points, with_input_reference
from .learning.memory import Memory
from .runtime.design import LoopDesign
from .runtime.input_filter import hard_rows
from .runtime.planner import Plan
from .runtime.recorder import Recorder
from .runtime.stability import Stability, measure_stability
from .runtime.step import Runtime
from .runtime.supervisor import Alarm, Status
from .storage.format import Stored, read_loop, write_loop

if TYPE_CHECKING:
    import pandas as pd

    from ..core.estimator import Estimator
    from ..solvers.protocol import Instance
    from ..spec.lowered import Lowered
    from .design.scripted import ScriptedStep
    from .learning.learner import Learner

log = logging.getLogger("drsls_pyomo")

DRIFT_WARNING = "recent residuals no longer look like the log's, so the back-offs may be too small"
_DRIFT_ADVICE = ". If that lasts, set loop.learn = true, or fit again with loop.log() added to the data"


class ControlLoop(Loop):
    KIND = "loop"

    def __init__(
        self,
        problem: Any,
        solver: str = "auto",
        instance: "Instance" = None,
        estimator: "Estimator | None" = None,
    ) -> None:
        from ..solvers.factory import make_solver
        from .design.build import build
        from .design.scripted import ScriptedStep
        from .learning.review import first_memory

        stated = problem
        problem = problem.lowered
        if solver not in ("auto", "structured"):
            make_solver(solver)
        if estimator is not None and instance is not None:
            raise InputError("an instance from build_plan has its estimator already; leave out one of the two")
        link = None if instance is None else ScriptedStep(instance, solver, problem)
        built = link.built if link else build(problem, estimator)
        design = link.refreshed(built.design) if link else built.design
        assert design is not None and problem.statement is not None
        schedule = Schedule.stated(design.task(problem.task.reference))
        before = problem.resting_input[None] if problem.earlier_inputs is None else problem.earlier_inputs
        runtime = Runtime.start(design, problem.x0, before, schedule)
        self._take(runtime, Recorder(design), link, first_memory(stated) if problem.statement.loop.learn else None)
        self._check_hard_limits(schedule)
        self._warnings: tuple[str, ...] = built.warnings
        for warning in built.warnings:
            log.warning("warning: %s", warning)
        self._report_start(problem)

    def _report_start(self, problem: "Lowered") -> None:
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

    def _take(self, runtime: Runtime, recorder: Recorder, link: "ScriptedStep | None", memory: Memory | None) -> None:
        self._runtime = runtime
        self._recorder = recorder
        self._link = link
        self._learner: Learner | None = None
        self._origin = ""
        self._warnings = ()
        self._stability: tuple[object, Stability] | None = None
        if memory:
            from .learning import learner  # which needs the whole package, as no other loop does once it is saved

            self._learner = learner.Learner(memory)

    @property
    def _design(self) -> LoopDesign:
        return self._runtime.design

    @property
    def _memory(self) -> Memory | None:
        return self._learner.memory if self._learner else None

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._design.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._design.inputs

    @property
    def adapt(self) -> float:
        return self._design.adapt

    @property
    def move_charge(self) -> float:
        return self._design.move_charge

    @property
    def stability(self) -> Stability:
        if self._stability is None or self._stability[0] is not self._design.estimator:
            self._stability = self._design.estimator, measure_stability(self._design)
        return self._stability[1]

    @property
    def status(self) -> Status:
        return self._runtime.state.status

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        return self._runtime.alarms()

    @property
    def drifting(self) -> bool:
        return self._runtime.state.monitors.drifting

    @property
    def learns(self) -> bool:
        return self._learner is not None

    @property
    def model_changes(self) -> int:
        return self._learner.memory.changes if self._learner else 0

    def idle(self, seconds: float = 0.1) -> None:
        if self._learner:
            self._learner.wait(self._design, float(as_array(seconds, "seconds", (), finite=False)))

    @property
    def plan(self) -> Plan:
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
        design = self._design
        before = self._runtime.applied[None] if u is None else checked(design, u, "u", design.input_columns, many=True)
        start = checked(design, x, "x", slice(design.n))[0]
        self._read_instance()
        self._runtime.reset(start, before)
        self._recorder.mark_break()

    def acknowledge(self) -> None:
        self._runtime.acknowledge()

    def _check_hard_limits(self, schedule: Schedule) -> None:
        design = self._design
        input_filter = self._runtime.planner.filter
        now = hard_rows(design.rows, design.signals, design.input_spread)[0]
        for offsets in self._scheduler.courses(schedule, now) if design.nearest else ():
            if input_filter.feasible(schedule.actuators, offsets, self._runtime.state.commanded) is None:
                names = list(dict.fromkeys(design.rows.tables[design.rows.roles == HARD].tolist()))
                raise InputError(
                    f"the hard limits {names} contradict each other or the actuators: no input keeps them all"
                )

    def _scheduled(self, x_ref: Any, u_ref: Any, prices: Any, limits: Any) -> Schedule:
        design = self._design
        schedule = self._runtime.state.schedule
        if x_ref is not None:
            schedule = replace(schedule, set_points=checked_set_points(design, x_ref, schedule))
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
        time: Any = None,
        seen: Vector | None = None,
        open_orders: Any = None,
    ) -> Array:
        if given := [
            key for key, value in (("time", time), ("seen", seen), ("open_orders", open_orders)) if value is not None
        ]:
            raise self._only_from_a_history(given[0])
        design = self._design
        reading = checked(design, x, "x", slice(design.n), gaps=True)[0]
        acted = None if applied is None else checked(design, applied, "applied", design.input_columns)[0]
        measured = None if disturbances is None else checked_disturbances(design, disturbances)
        schedule = self._scheduled(x_ref, u_ref, prices, limits)
        self._scheduler.refuse_frozen_lists(schedule)
        self._read_instance()

        was_drifting = self.drifting
        self._runtime.state.schedule = schedule
        u, news = self._advance(reading, acted, measured)
        runtime = self._runtime
        if news:
            log.warning("note: the loop has %s", news)
        if self._link and runtime.planner.lp.solution is not None and not runtime.state.failure:
            self._link.show(runtime.planner.lp.solution, runtime.now[: design.n])
        self._announce()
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
        found = self._runtime.certificate(self.plan)
        count = self.model_changes
        learnt = (f"the model is the one that the loop has learnt, after {count} change(s)",) * bool(count)
        return replace(found, assumptions=found.assumptions + learnt)

    @property
    def _scheduler(self) -> Scheduler:
        return self._design.scheduler

    @property
    def _schedule(self) -> Schedule:
        return self._runtime.state.schedule

    def _reschedule(self, schedule: Schedule) -> None:
        self._check_hard_limits(schedule)
        self._runtime.state.schedule = schedule

    def log(self) -> "pd.DataFrame":
        return self._recorder.frame(self._design)

    def __getstate__(self) -> Stored:
        self._runtime.planner.lp.solver.forget()  # as the copy will have
        state = copy.deepcopy(self._runtime.state)
        memory = copy.copy(self._memory)
        return Stored(self._design, state, self._recorder.latest(), memory, self._origin)

    def __setstate__(self, stored: Stored) -> None:
        self._take(Runtime(stored.design, stored.state), Recorder(stored.design, stored.log), None, stored.memory)
        self._origin = stored.origin

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__setstate__(self.__getstate__())
        twin._link = copy.copy(self._link)
        return twin

    def save(self, path: PathLike) -> None:
        self._read_instance()
        write_loop(path, self.__getstate__())

    @classmethod
    def _load(cls, path: PathLike, instance: "Instance") -> Self:
        loop = cls.__new__(cls)
        loop.__setstate__(read_loop(path))
        design = loop._design
        if instance is not None:
            from .design.scripted import ScriptedStep

            loop._link = ScriptedStep(instance, design.lp.solver)
            loop._link.check_fits(design, str(path))
        elif design.lp.has_parameters:
            log.warning(
                "note: %s has mutable parameters, which stay as saved; Loop.load(path, instance=...) reads them again",
                path,
            )
        return loop


LOOP = ControlLoop
