"""One step of a loop, on arguments that have been checked: check the reading, estimate, plan, act."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..core.actuators import Actuators
from ..bounds.record import Certificate
from ..core.task import HARD
from ..support.arrays import Array, Indices
from . import settings
from .design import FORECAST, MEASURED, UNKNOWN, LoopDesign
from .gate import Latitude
from .guards import Alarm, Guards
from .observer import Observer
from .planner import Order, Plan, Planner
from .schedule import Schedule, held

Status = Literal["ok", "relaxed", "fallback"]
_KNOWLEDGE = (
    "the measured disturbances are not given, and vary as in the log",
    "the measured disturbances change from their present values as they did in the log",
    "the forecast of the measured disturbances is right",
)


@dataclass(eq=False)
class State:
    """All that changes while a loop runs."""

    observer: Observer
    guards: Guards
    schedule: Schedule
    forecast: Array  # the measured disturbances from now on, for as far as they are known
    innovations: Array  # since the plan was made, a row for each step
    handed: Array  # the latest input that was handed out
    earlier: Array  # the one that acted before that
    usual: Array  # the running mean of the inputs that acted
    waits: Indices  # the steps for which each input has still to be held
    set_point: Array  # the latest step's
    plan: Plan | None = None
    blind: bool = False  # whether the plan starts from a prediction, and no reading
    status: Status = "ok"
    failure: str = ""  # why the latest step found no plan
    located: bool = False  # whether a reading or a reset has said where the plant is
    stepping: bool = False  # whether the plan is one that `step` made
    measuring: bool = False  # whether measured disturbances have ever been given


class Runtime:
    def __init__(self, design: LoopDesign, state: State) -> None:
        self.state, self.planner = state, Planner(design)
        self.guarded = True  # a trial on the model's own plants has no faults to guard against
        self.advising = False  # then the actuators are not expected to follow
        self._inputs = design.input_columns
        self._steps = np.arange(design.horizon + 1)
        self._has_dwell = (design.input_rules.dwell > 1).any()

    @classmethod
    def start(cls, design: LoopDesign, x: Array, u: Array, schedule: Schedule) -> "Runtime":
        """With a plan from (x, u) to look at. The first reading says where the plant really is."""
        measured = design.baseline.mean[design.n + design.m :]
        state = State(
            Observer.start(design, design.curves.straight(np.concatenate([x, u, measured]))),
            Guards.start(design.n, design.m),
            schedule,
            forecast=np.zeros((0, len(measured))),
            innovations=np.zeros((0, design.n)),
            handed=u,
            earlier=u,
            usual=u,
            waits=np.zeros(design.m, dtype=np.intp),
            set_point=schedule.set_points[0],
        )
        runtime = cls(design, state)
        runtime._renew_plan()
        return runtime

    @property
    def design(self) -> LoopDesign:
        return self.planner.design

    @property
    def now(self) -> Array:
        """The present state, the latest input and the measured disturbances, in straight units. Writable."""
        return self.state.observer.history[-1]

    @property
    def acting(self) -> Array:
        """The latest input, in the user's units."""
        return self.design.curves.user(self.now[self._inputs].copy(), self.design.n)

    def step(self, reading: Array, applied: Array | None = None, forecast: Array | None = None) -> tuple[Array, Array]:
        """The input to hand out, and the reading with NaN for whatever was not believed."""
        with np.errstate(all="ignore"):
            self._take_applied(applied)
            believed = self._check(self.design.curves.straight(reading), forecast)
            self._estimate(believed, forecast)
            wanted = self._plan()
            return self._act(wanted), np.where(np.isnan(believed), np.nan, reading)

    def reset(self, x: Array, u: Array) -> None:
        state, design = self.state, self.design
        self._place(design.curves.straight(x), design.curves.straight(u, design.n))
        state.observer.take_as_resting(design)
        state.plan, state.forecast, state.measuring = None, state.forecast[:0], False
        state.guards, state.waits = Guards.start(design.n, design.m), state.waits * (u == state.handed)
        state.handed = state.earlier = state.usual = u.copy()
        self.planner.solver.forget()
        with np.errstate(all="ignore"):
            self._renew_plan()

    def _place(self, x: Array, u: Array) -> None:
        self.state.observer = Observer.start(self.design, np.concatenate([x, u, self.now[self._inputs.stop :]]))
        self.state.located, self.state.stepping = True, False

    @property
    def mode(self) -> int:
        known = len(self.state.forecast)
        return UNKNOWN if not known else MEASURED if known < self.design.horizon else FORECAST

    @property
    def adapt(self) -> float:
        return min(self.design.adapt, settings.CALM_ADAPT) if self.state.guards.calm else self.design.adapt

    @property
    def move_charge(self) -> float:
        calm = self.state.guards.calm
        return max(self.design.move_charge, settings.CALM_CHARGES[calm - 1] if calm else 0.0)

    def _take_applied(self, applied: Array | None) -> None:
        state = self.state
        if state.stepping and not self.advising:
            state.guards.check_applied(self.design, state.handed, applied, state.earlier)
        if applied is not None:
            self.now[self._inputs] = self.design.curves.straight(applied, self.design.n)
        state.usual = state.usual + settings.USUAL_RATE * (self.acting - state.usual)

    def _begin_measuring(self, forecast: Array | None) -> None:
        if forecast is not None and not self.state.measuring:
            self.state.observer.first_measure(self.design, forecast[0])
            self.state.measuring = True

    def _check(self, reading: Array, forecast: Array | None) -> Array:
        state, design = self.state, self.design
        if state.located:
            self._begin_measuring(forecast)
        if not self.guarded:
            return reading
        if not state.located:  # there is no prediction yet to hold it against
            return state.guards.check_first_reading(design, reading)
        asked, state.set_point = state.set_point, state.schedule.set_points[0]
        if (np.abs(state.set_point - asked) > settings.SWING_SPREADS * design.baseline.spread[: design.n]).any():
            state.guards.excuse_swings()
        input_move = float((np.abs(self.acting - state.earlier) / design.input_spread).max())
        return state.guards.check_reading(design, state.observer, reading, self.mode, input_move)

    def _estimate(self, reading: Array, forecast: Array | None) -> None:
        state, design = self.state, self.design
        if state.located:
            residual = state.observer.observe(design, reading, self.adapt, self.mode)
            if state.plan:
                state.innovations = np.vstack([state.innovations, residual - state.plan.load])[: design.horizon]
        elif np.isnan(reading).any():
            state.observer.gaps = state.observer.gaps + np.isnan(reading)
        else:
            self._place(reading, self.now[self._inputs])
        self._begin_measuring(forecast)  # if this reading has only now placed the plant
        state.forecast = state.forecast[1:] if forecast is None else forecast
        if len(state.forecast):
            self.now[self._inputs.stop :] = state.forecast[0]

    def _latitude(self, actuators: Actuators | None = None) -> Latitude:
        state, design, limits = self.state, self.design, actuators or self.state.schedule.actuators
        if state.guards.oscillating:
            way_back = np.abs(self.acting - state.usual)  # or an input caught at the end of a swing would linger there
            calm_rate = np.maximum(settings.CALM_MOVES[state.guards.calm - 1] * design.input_spread, way_back)
            limits = replace(
                limits, rate=np.where(design.input_rules.stepped, limits.rate, np.minimum(limits.rate, calm_rate))
            )
        return Latitude(limits, state.schedule.offsets, self.acting, state.handed, state.waits)

    def _new_plan(self, actuators: Actuators | None = None) -> Plan | None:
        state, design, schedule = self.state, self.design, self.state.schedule
        forecast = held(state.forecast, self._steps) if len(state.forecast) else self.now[self._inputs.stop :]
        modes = len(design.baseline.noise)  # the calm setting's scenarios follow these, if it has any of its own
        scenarios = (self.mode + modes * bool(state.guards.calm)) % len(design.tightening.scenarios)
        reference, latitude = schedule.reference(design.horizon), self._latitude(actuators)
        order = Order(state.observer, latitude, reference, schedule.prices, forecast, scenarios, self.move_charge)
        return self.planner.plan(order, state.plan)

    def _renew_plan(self, actuators: Actuators | None = None) -> bool:
        state = self.state
        if (plan := self._new_plan(actuators)) is None:
            state.status, state.failure = "fallback", self.planner.failure
            return False
        state.plan, state.innovations, state.blind = plan, state.innovations[:0], bool(state.observer.gaps.any())
        state.status = "fallback" if state.blind else "ok" if plan.met and self._is_sound else "relaxed"
        state.failure = ""
        return True

    @property
    def _is_sound(self) -> bool:
        """Whether the plant answers the inputs as the certificate assumes."""
        return not (self.state.guards.oscillating or any(self.state.guards.stuck))

    def _plan(self) -> Array:
        state, design = self.state, self.design
        # Without a reading the last plan is followed, and renewed from the model before it runs out. Only a new plan
        # can keep to levels, to moved limits on the inputs, or to the user's own rows.
        may_follow = not (design.lp.scripted or design.nearest or design.input_rules.stepped.any())
        is_following = state.observer.gaps.any() and state.stepping and len(state.innovations) <= design.horizon // 2
        if not state.located or (is_following and may_follow) or not self._renew_plan():
            state.status = "fallback"
            return self._follow()
        assert state.plan is not None
        wanted, stuck, state.stepping = state.plan.inputs[0], state.guards.stuck, True
        if any(stuck) and not all(stuck):
            # The others plan around it. It is still asked for what a free plan wants, which shows when it is back.
            limits, applied = state.schedule.actuators, self.acting
            pinned = Actuators(
                np.where(stuck, applied, limits.lower), np.where(stuck, applied, limits.upper), limits.rate
            )
            if self._renew_plan(pinned):
                wanted = np.where(stuck, wanted, state.plan.inputs[0])
        return wanted

    def _follow(self) -> Array:
        """The last plan's input for this step, with its feedback. Past its end, the latest input is held."""
        state, m, age, before = self.state, self.design.m, len(self.state.innovations), self.acting
        if not (state.plan and state.stepping and age < self.design.horizon):
            return before
        gains = self.design.gains[age * m : (age + 1) * m, : state.innovations.size]
        curves, n = self.design.curves, self.design.n
        wanted = curves.user(curves.straight(state.plan.inputs[age], n) + gains @ state.innovations.ravel(), n)
        return np.where(np.isfinite(wanted), wanted, before)

    def _act(self, wanted: Array) -> Array:
        state, design = self.state, self.design
        if state.status == "ok":  # a plan's first input has been through the gate
            u = wanted.copy()
        else:
            if state.observer.gaps.max() >= design.horizon:
                wanted = np.where(np.isnan(design.input_rules.safe), wanted, design.input_rules.safe)
            u = self.admit(wanted)
        if self._has_dwell:
            state.waits = np.maximum(np.where(u != state.handed, design.input_rules.dwell, state.waits) - 1, 0)
        state.earlier, state.handed = self.acting, u.copy()
        self.now[self._inputs] = design.curves.straight(u, design.n)
        state.schedule = state.schedule.advanced(design.rows.stages)
        return u

    def admit(self, wanted: Array) -> Array:
        weights = np.where(self.state.guards.stuck, settings.STUCK_WEIGHT, 1.0)
        return self.planner.gate.admit(wanted, self._latitude(), weights=weights)

    def alarms(self) -> tuple[Alarm, ...]:
        state, design = self.state, self.design
        found = state.guards.alarms(design)
        for name, gap, guard in zip(design.states, state.observer.gaps, state.guards.sensors, strict=True):
            if gap >= design.horizon and not guard.verdict:
                found.append(Alarm("no reading", name, f"{name!r} has had no reading for a whole horizon"))
        return (
            (*found, Alarm("no plan", "", f"there is no new plan: {state.failure}")) if state.failure else tuple(found)
        )

    def _notes(self, plan: Plan) -> list[str]:
        state, design, observer = self.state, self.design, self.state.observer
        conditions = {
            "this speaks of one plan: the running loop inherits only its limits on the next outputs": True,
            _KNOWLEDGE[plan.mode % len(design.baseline.noise)]: design.disturbances,
            "the plant was at rest before the loop's first reading, under u0 or the input of the last reset": (
                observer.assumed_steps or observer.unproven_rest
            ),
            f"the plan was made {len(state.innovations)} or more step(s) ago": len(state.innovations),
            "the plant has not changed, though recent residuals suggest it has": state.guards.drifting,
            "the plant has not changed, though it oscillated until the loop turned calmer": state.guards.calm,
            "the input that was handed out is on its levels, and the plan's later ones may lie between them": (
                design.input_rules.stepped.any()
            ),
            "the curves hold beyond the log, where this plan goes": any(
                not curve.knots[0] <= values.min() <= values.max() <= curve.knots[-1]
                for curve in design.curves
                for values in [plan.y[design.signals.channels == curve.column]]
            ),
            "no hard limit cuts the feedback on the plan's later inputs": (design.rows.roles == HARD).any(),
            "the instance's own rows hold for the plan alone, with no margin, and the cost leaves out Extra_Cost": (
                design.lp.scripted
            ),
        }
        return [note for note, applies in conditions.items() if applies]

    def certificate(self, plan: Plan) -> Certificate:
        found = self.planner.certificate(plan)
        found = replace(found, assumptions=(*found.assumptions, *self._notes(plan)))
        if self._is_sound and not self.state.blind:
            return found
        # Nothing is known of a plan that starts from no reading, or of a plant that does not answer as modelled.
        return replace(
            found, cost=math.inf, constraints=tuple(replace(risk, cvar_bound=math.inf) for risk in found.constraints)
        )
