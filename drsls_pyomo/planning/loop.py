"""The loop that plans from a history."""

import copy
import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..core.alarm import Alarm, Status
from ..core.face import Levels, Loop, Vector
from ..core.schedule import Schedule, Scheduler
from ..core.task import SIGNS
from ..errors import InputError, UnsatisfiableError
from ..sls.bounds.record import Certificate
from ..solvers.conflict import conflict_in
from ..solvers.factory import make_solver
from ..solvers.matrix import Answer
from ..solvers.protocol import Instance
from ..support.arrays import Array
from ..support.files import PathLike
from ..support.frames import quantile_frame, shadow_price_series
from .arguments import checked, open_order_table, rescheduled, with_forecast
from .brief import Brief, past_steps
from .deciding import START_SECONDS, certificate_of, concluded, outlooks_at, refuse_unsound, situation_at
from .forecasts import Forecasts, paths_of
from .planner import Decision, Planner
from .position import News, Position, advanced
from .problem import PlanningProblem
from .program import Solved
from .scripting import Script, plan_instance
from .storage import StoredPlan, read_plan, write_plan

log = logging.getLogger("drsls_pyomo")


@dataclass(frozen=True, eq=False)
class MeanPlan:
    """The mean over the scenarios of `outputs` x_0 ... x_T and `inputs` u_0 ... u_{T-1}, a row for each step."""

    outputs: Array
    inputs: Array


def build_plan(problem: PlanningProblem, model: Instance = None) -> Instance:
    planner, position = problem.started("highs", is_whole=True)
    return plan_instance(planner, situation_at(planner, position)[1], model)


class PlanningLoop(Loop):
    KIND = "planning loop"
    _script: Script | None

    def __init__(self, problem: Any, solver: str = "auto", instance: Instance = None, estimator: Any = None) -> None:
        if estimator is not None:
            raise InputError(
                "an estimator of your own needs a log of the plant: beside a history, the forecasts are one"
            )
        solver = "highs" if solver in ("auto", "structured") else solver
        make_solver(solver)
        planner, position = problem.started(solver, is_whole=instance is not None)
        self._take(planner, position, None, is_scripted=instance is not None)
        if instance is not None:
            self._script = Script(instance)
            self._script.check_fits(planner, "this very problem")
        self._preview()
        self.refuse_unsound(probes=True)
        for alarm in self.alarms:
            log.warning("warning: the loop starts %s: %s", self.status, alarm.message)

    @classmethod
    def at(cls, planner: Planner, position: Position) -> Self:
        """One of many, with no plan yet."""
        loop = cls.__new__(cls)
        loop._take(planner, position, None, is_scripted=False)
        loop._speaks = False
        return loop

    def refuse_unsound(self, probes: bool) -> None:
        refuse_unsound(self._planner, self._position, self.decision, probes)

    def _take(self, planner: Planner, position: Position, before: Position | None, is_scripted: bool) -> None:
        self._planner = planner
        self._position = position
        self._before = before  # from which the latest step can be taken again
        self._is_scripted = is_scripted
        self._script = None
        self._latest: Decision | None = None
        self._is_cold = True
        self._speaks = True  # whether it logs its alarms
        self._names = Scheduler(planner.brief.task, planner.brief.balances.columns)
        self.origin = ""  # a checksum of the file that a run on site began with

    @property
    def brief(self) -> Brief:
        return self._planner.brief

    @property
    def planner(self) -> Planner:
        return self._planner

    @property
    def position(self) -> Position:
        return self._position

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.brief.balances.outputs

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.brief.balances.inputs

    @property
    def status(self) -> Status:
        return self._position.status

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        return self._position.alarms

    @property
    def drifting(self) -> bool:
        return any(alarm.kind == "drift" for alarm in self.alarms)

    def _decided(self, position: Position) -> tuple[Position, Decision]:
        """With that step's decision made."""
        planner = self._planner
        seconds = self.brief.time_limit
        position, situation = situation_at(planner, position)
        try:
            if self._script:
                self._script.refresh(planner)
            decision = planner.decide(situation, max(seconds, START_SECONDS * self._is_cold), self._is_scripted)
        except UnsatisfiableError as error:
            nothing = Solved(planner.programs[0].parameters(situation), Answer(None, reason=str(error)), None)
            return concluded(planner, position, decision := planner.judged(situation, [nothing])), decision
        if self._script:
            self._script.show(decision.solved[0])
            if "infeasible" in decision.failure:
                decision = replace(decision, failure=conflict_in(self._script.instance) or decision.failure)
        self._is_cold = False
        return concluded(planner, position, decision), decision

    def _preview(self) -> None:
        """Plan from the start, for its status and its frames alone."""
        planned, self._latest = self._decided(replace(self._position, alarms=()))
        self._position = replace(self._position, status=planned.status, alarms=planned.alarms)

    @property
    def decision(self) -> Decision:
        """A loop that was loaded or copied plans its latest step again."""
        if self._latest is None:
            waits = (self._before or self._position).waits
            self._latest = self._decided(replace(self._position, waits=waits, held=None))[1]
        return self._latest

    def reset(self, x: Vector, u: Vector | None = None) -> None:
        balances = self.brief.balances
        position = self._position
        latest = position.past[-1 if position.decisions else -2, balances.input_columns]
        past, notes = past_steps(balances, self.brief.start[0], x, latest if u is None else u, ("x", "u"))
        for note in notes:
            log.warning("note: %s", note)
        position = position.moved_to(position.tick + bool(position.decisions))
        fresh = Position.start(self.brief, position.forecasts, position.tick, position.told)
        kept = {name: getattr(position, name) for name in ("schedule", "knows_time", "ledgers", "log")}
        self._position = replace(fresh, past=past, **kept)
        self._before = None
        self._preview()

    def begin_at(self, tick: int, past: Array, known_until: int) -> None:
        """Start a backtest, which may lie in the past. What it has seen from the tick `known_until` on is forgotten."""
        position = self._position
        forecasts = self._position.forecasts
        kept = [one for one in forecasts.sightings if one.tick < known_until]
        if len(kept) < len(forecasts.sightings):
            forecasts = Forecasts.blank(forecasts.calendar, forecasts.setups).after(kept)
        fresh = Position.start(self.brief, forecasts, min(position.tick, known_until), position.told[:0])
        self._position = replace(fresh.moved_to(tick), past=past, schedule=position.schedule, knows_time=True)
        self._before = None
        self._speaks = False

    def acknowledge(self) -> None:
        self._position = replace(self._position, doubted=np.ones(len(self.outputs), dtype=bool))

    def _base_for(self, tick: int | None) -> Position:
        position = self._position
        calendar = self.brief.calendar
        if tick is not None and tick < position.tick:
            what = "last step was at" if position.decisions else "first step, after its history, is at"
            raise InputError(f"time is {calendar.label(tick)}, but this loop's {what} {calendar.label(position.tick)}")
        return self._before if tick == position.tick and self._before else position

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
        brief = self.brief
        balances = self.brief.balances
        tick = None if time is None else brief.calendar.tick(time, "time")
        base = self._base_for(tick)
        now = base.tick + bool(base.decisions) if tick is None else tick
        news = News(
            checked(x, balances.outputs, "x"),
            tick,
            None if applied is None else checked(applied, balances.inputs, "applied"),
            None if seen is None else checked(seen, balances.disturbances, "seen", np.nan),
            None if open_orders is None else open_order_table(brief, now, open_orders),
        )
        position = advanced(self._planner, base, news)
        given = {"x_ref": x_ref, "u_ref": u_ref, "prices": prices, "limits": limits}
        position = replace(position, schedule=self.rescheduled(position.schedule, given))
        self._names.refuse_frozen_lists(position.schedule)
        if disturbances is not None:
            position = with_forecast(brief, position, disturbances)
        self._position, self._latest = self._decided(position)
        self._before = base
        if self._speaks:
            self._announce()
        return self._position.past[-1, balances.input_columns].copy()

    def rescheduled(self, schedule: Schedule, given: Mapping[str, Any]) -> Schedule:
        return rescheduled(self.brief, self._names, schedule, defaultdict(lambda: None, given))

    def overrule(self, inputs: Array) -> None:
        """These were handed out in place of the latest step's inputs."""
        past = self._position.past.copy()
        past[-1, self.brief.balances.input_columns] = inputs
        self._position = replace(self._position, past=past)

    @property
    def _scheduler(self) -> Scheduler:
        return self._names

    @property
    def _schedule(self) -> Schedule:
        return self._position.schedule

    def _reschedule(self, schedule: Schedule) -> None:
        self._position = replace(self._position, schedule=schedule)
        if self._before:
            kept = replace(self._before.schedule, offsets=schedule.offsets, actuators=schedule.actuators)
            self._before = replace(self._before, schedule=kept)

    @property
    def plan(self) -> MeanPlan:
        balances = self.brief.balances
        mean = self.decision.run.mean(axis=0)
        return MeanPlan(mean[:, : balances.n], mean[:-1, balances.input_columns])

    def certificate(self) -> Certificate:
        return certificate_of(self._planner, self._position, self.decision, max(self._position.decisions - 1, 0))

    def _times(self, ticks: np.ndarray) -> pd.Index:
        calendar = self.brief.calendar
        if calendar.unit == "row":
            return pd.Index(ticks - self._position.tick, name="step")
        return calendar.times(ticks).rename("time")

    def _frame(self, runs: Array, names: tuple[str, ...], is_kept: np.ndarray) -> pd.DataFrame:
        """From [scenario, step, column], where `is_kept` [step, column] says which entries count."""
        steps, columns = np.nonzero(is_kept)
        return quantile_frame(
            runs[:, is_kept], self._times(self._position.tick + steps), np.array(names)[columns].tolist()
        )

    def forecast(self) -> pd.DataFrame:
        outlooks = outlooks_at(self.brief, self._position)
        paths = paths_of(outlooks, self._position.forecasts.past_errors(outlooks))
        frame = self._frame(paths, self.brief.balances.disturbances, np.ones(paths.shape[1:], dtype=bool))
        return frame.assign(mean=np.transpose([one.mean for one in outlooks]).ravel())

    def to_frame(self) -> pd.DataFrame:
        balances = self.brief.balances
        run = self.decision.run
        is_kept = (
            np.arange(run.shape[2]) < np.append(np.full(self.brief.horizon, balances.channels), balances.n)[:, None]
        )
        return self._frame(run, balances.columns, is_kept)

    @property
    def shadow_prices(self) -> pd.Series:
        if (multipliers := self._planner.multipliers(self.decision)) is None:
            raise InputError(
                "there are no shadow prices: no LP with duals gave this plan, as none with whole numbers does"
            )
        limits = self._planner.limits
        keys = self.brief.task.rows.keys
        return shadow_price_series(
            (limits.tables[owner], limits.names[owner], str(keys[row]), -SIGNS.get(keys[row], 1) * multipliers[row])
            for row, owner in zip(limits.rows, limits.owners, strict=True)
        )

    def log(self) -> pd.DataFrame:
        entries = self._position.log
        names = self.brief.balances.columns
        frame = pd.DataFrame(np.reshape([one.row for one in entries], (-1, len(names))), columns=names)
        if self.brief.calendar.unit != "row":
            frame.insert(
                0, "time" + "_" * ("time" in names), self._times(np.array([one.tick for one in entries], dtype=np.intp))
            )
        frame["status" + "_" * ("status" in names)] = [one.status for one in entries]
        return frame

    def __getstate__(self) -> StoredPlan:
        planner = self._planner
        if self._script:
            self._script.refresh(planner)
        script = planner.programs[0].matrices if self._is_scripted else None
        setups = self._position.forecasts.setups
        return StoredPlan(
            self.brief, planner.scatter, planner.solver, script, setups, self._position, self._before, self.origin
        )

    def __setstate__(self, stored: StoredPlan) -> None:
        planner = Planner(stored.brief, stored.scatter, stored.solver, is_whole=stored.script is not None)
        if stored.script:
            planner.programs[0].matrices = stored.script
        self._take(planner, stored.position, stored.before, is_scripted=stored.script is not None)
        self.origin = stored.origin

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__setstate__(self.__getstate__())
        twin._script = copy.copy(self._script)
        twin._latest = self._latest
        twin._is_cold = self._is_cold
        return twin

    def save(self, path: PathLike) -> None:
        write_plan(path, self.__getstate__())

    @classmethod
    def _load(cls, path: PathLike, instance: Instance) -> Self:
        loop = cls.__new__(cls)
        stored = read_plan(path)
        loop.__setstate__(stored)
        if instance is not None:
            loop._planner = Planner(stored.brief, stored.scatter, stored.solver, is_whole=True)
            loop._is_scripted = True
            loop._script = Script(instance)
            loop._script.check_fits(loop._planner, f"the problem of {path}")
        return loop


LOOP = PlanningLoop
