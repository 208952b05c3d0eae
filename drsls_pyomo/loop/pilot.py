"""One step of a loop, on arguments that have been checked: observe, plan, and fall back where there is no plan."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..support.arrays import Array
from .blueprint import FORECAST, MEASURED, UNKNOWN, Blueprint
from .observer import Observer
from .planner import Plan, Planner, Task

Status = Literal["ok", "relaxed", "fallback"]


@dataclass(eq=False)
class State:
    """All that changes while a loop runs."""

    observer: Observer
    set_points: Array  # from now on; the last one stays
    offsets: Array
    forecast: Array  # the measured disturbances from now on, for as far as they are known
    surprises: Array  # since the plan was made, a row for each step
    plan: Plan | None = None
    blind: bool = False  # whether the plan starts from a prediction, and no reading
    status: Status = "ok"
    located: bool = False  # whether a reading or a reset has said where the plant is
    stepping: bool = False  # whether the plan is one that `step` made
    measuring: bool = False  # whether measured disturbances have ever been given


def _held(rows: Array, count: int) -> Array:
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


class Pilot:
    def __init__(self, blueprint: Blueprint, state: State) -> None:
        self.blueprint, self.state, self.planner = blueprint, state, Planner(blueprint)
        self._inputs = slice(blueprint.n, blueprint.n + blueprint.m)

    @classmethod
    def start(cls, blueprint: Blueprint, x: Array, u: Array, set_points: Array) -> "Pilot":
        """With a plan from (x, u) to look at. The first reading says where the plant really is."""
        measured = blueprint.baseline.mean[blueprint.n + blueprint.m :]
        observer = _observer(blueprint, np.concatenate([x, u, measured]))
        nothing = np.zeros((0, len(measured))), np.zeros((0, blueprint.n))
        pilot = cls(blueprint, State(observer, set_points, blueprint.rows.offsets.copy(), *nothing))
        pilot._plan()
        return pilot

    @property
    def now(self) -> Array:
        """The present state, the latest input and the measured disturbances. It can be written to."""
        return self.state.observer.history[-1]

    def _place(self, x: Array, u: Array) -> None:
        self.state.observer = _observer(self.blueprint, np.concatenate([x, u, self.now[self._inputs.stop :]]))
        self.state.located, self.state.stepping = True, False

    def reset(self, x: Array, u: Array) -> None:
        state = self.state
        self._place(x, u)
        state.observer.take_as_resting()
        state.plan, state.forecast, state.measuring = None, state.forecast[:0], False
        self.planner.solver.forget()
        self._plan()

    @property
    def _mode(self) -> int:
        known = len(self.state.forecast)
        return UNKNOWN if not known else MEASURED if known < self.blueprint.horizon else FORECAST

    def _plan(self) -> bool:
        state, steps = self.state, self.blueprint.horizon + 1
        forecast = _held(state.forecast, steps) if len(state.forecast) else self.now[self._inputs.stop :]
        task = Task(_held(state.set_points, steps), state.offsets, forecast, self._mode)
        with np.errstate(all="ignore"):
            plan = self.planner.plan(state.observer, task, state.plan)
        if plan is None:
            state.status = "fallback"
            return False
        state.plan, state.surprises, state.blind = plan, state.surprises[:0], bool(state.observer.gaps.any())
        state.status = "fallback" if state.blind else "ok" if plan.met else "relaxed"
        return True

    def _follow(self) -> Array:
        """The last plan's input for this step, with its feedback. Past its end, the latest input is held."""
        state, m, age = self.state, self.blueprint.m, len(self.state.surprises)
        wanted = before = self.now[self._inputs]
        if state.plan and state.stepping and age < self.blueprint.horizon:
            gains = self.blueprint.gains[age * m : (age + 1) * m, : state.surprises.size]
            wanted = state.plan.inputs[age] + gains @ state.surprises.ravel()
        state.status = "fallback"
        return self.blueprint.actuators.clip(np.where(np.isfinite(wanted), wanted, before)[:, None], before[:, None])[
            :, 0
        ]

    def _take_in(self, reading: Array, forecast: Array | None) -> None:
        state = self.state
        if not state.located and not state.observer.is_missing(reading).any():
            self._place(reading, self.now[self._inputs])
            is_first = True
        else:
            is_first = not state.located
        if forecast is not None and not state.measuring:
            state.observer.first_measure(forecast[0])
            state.measuring = True
        if not is_first:
            with np.errstate(all="ignore"):
                residual = state.observer.observe(reading, self._mode)
            if state.plan:
                state.surprises = np.vstack([state.surprises, residual - state.plan.load])[: self.blueprint.horizon]
        state.forecast = state.forecast[1:] if forecast is None else forecast
        if len(state.forecast):
            self.now[self._inputs.stop :] = state.forecast[0]

    def step(
        self,
        reading: Array,
        set_points: Array | None = None,
        applied: Array | None = None,
        forecast: Array | None = None,
    ) -> Array:
        state = self.state
        if applied is not None:
            self.now[self._inputs] = applied
        if set_points is not None:
            state.set_points = set_points
        self._take_in(reading, forecast)
        # Without a reading the last plan is followed, and renewed from the model before it runs out.
        plan_lasts = state.stepping and len(state.surprises) <= self.blueprint.horizon // 2
        if state.located and not (state.observer.gaps.any() and plan_lasts) and self._plan():
            assert state.plan is not None
            u, state.stepping = state.plan.inputs[0].copy(), True
        else:
            u = self._follow()
        self.now[self._inputs] = u
        state.set_points = state.set_points[min(1, len(state.set_points) - 1) :]
        return u


def _observer(blueprint: Blueprint, now: Array) -> Observer:
    return Observer.start(blueprint.plant, blueprint.baseline, blueprint.adapt, blueprint.horizon, now)
