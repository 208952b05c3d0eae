"""One step of a loop, on arguments that have been checked: monitor, estimate, plan, act."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core.actuators import Actuators
from ...core.schedule import Schedule
from ...core.task import HARD
from ...sls.bounds.record import Certificate
from ...support.arrays import Array, Indices
from . import monitors as found
from .design import LoopDesign
from .estimate import Estimate
from .input_filter import Admissible
from .planner import Plan, Request, StepPlanner
from .supervisor import NO_PLAN, RULES, STATUSES, Alarm, Monitors, Status, Supervisor, Symptom, worst

_KNOWLEDGE = (
    "the measured disturbances are not given, and vary as in the log",
    "the measured disturbances are as given now, and go on from there as they did in the log",
    "the forecast of the measured disturbances is off by no more than one made from the log was",
)


@dataclass(eq=False)
class State:
    """All that changes while a loop runs."""

    estimate: Estimate
    monitors: Monitors
    schedule: Schedule
    forecast: Array  # the measured disturbances from now on, for as far as they are known
    innovations: Array  # since the plan was made, a row for each step
    commanded: Array  # the latest input that was handed out
    earlier: Array  # the one that acted before that
    sound_inputs: Array  # each one's recent mean, up to any trouble with the reading of an output that it moves
    waits: Indices  # the steps for which each input has still to be held
    set_point: Array  # the latest step's
    plan: Plan | None = None
    status: Status = "ok"
    is_certified: bool = True  # whether the monitors had no doubt when the plan was made
    failure: str = ""  # why the latest step found no plan
    located: bool = False  # whether a reading or a reset has said where the plant is
    stepping: bool = False  # whether the plan is one that `step` made
    measuring: bool = False  # whether measured disturbances have ever been given
    remembered: Array | None = None  # the estimator's state before it was located, for what goes on through a restart
    past: Array | None = None  # and the inputs before that, in straight units


class Runtime:
    def __init__(self, design: LoopDesign, state: State) -> None:
        self.state = state
        self.planner = StepPlanner(design)
        self.supervisor = Supervisor(design, state.monitors)
        self.advising = False  # then the actuators are not expected to follow
        self._inputs = design.input_columns
        self._measured = slice(self._inputs.stop, None)
        self._has_dwell = (design.input_rules.dwell > 1).any()

    @classmethod
    def start(cls, design: LoopDesign, x: Array, u: Array, schedule: Schedule) -> "Runtime":
        """With a plan from x to look at. `u` has a row for each earlier step. The first reading places the plant."""
        row = design.curves.straight(np.concatenate([x, u[-1]]))
        row = np.append(row, design.baseline.mean[len(row) :])
        past = design.curves.straight(u, design.n)
        state = State(
            Estimate.start(design, row, rests=False, past=past),
            Monitors.start(design),
            schedule,
            forecast=np.zeros((0, len(design.disturbances))),
            innovations=np.zeros((0, design.n)),
            commanded=u[-1],
            earlier=u[-1],
            sound_inputs=u[-1],
            waits=np.zeros(design.m, dtype=np.intp),
            set_point=schedule.set_points[0],
            past=past,
        )
        runtime = cls(design, state)
        with np.errstate(all="ignore"):
            runtime._renew_plan()
        return runtime

    @property
    def design(self) -> LoopDesign:
        return self.planner.design

    @property
    def now(self) -> Array:
        """The present outputs, the latest input and the measured disturbances, in straight units. Writable."""
        return self.state.estimate.now

    @property
    def applied(self) -> Array:
        """The latest input, in the user's units."""
        return self.design.curves.user(self.now[self._inputs].copy(), self.design.n)

    def step(
        self, reading: Array, applied: Array | None = None, disturbances: Array | None = None
    ) -> tuple[Array, Array]:
        """The input to hand out, and the step's row for the log, with NaN for whatever was not believed."""
        with np.errstate(all="ignore"):
            self._take_applied(applied)
            self._take_set_point()
            measured = self._take_disturbances(disturbances)
            believed = self._estimate(self.design.curves.straight(reading), measured)
            parked = self._parked()
            u = self._act(np.where(np.isnan(parked), self._plan(parked), parked))
        is_logged = [not output.reading_state for output in self.state.monitors.outputs] & ~np.isnan(believed)
        return u, np.concatenate([np.where(is_logged, reading, np.nan), u, measured])

    def reset(self, x: Array, u: Array) -> None:
        """`u` has a row for each earlier step, the oldest first."""
        state = self.state
        design = self.design
        row = np.append(design.curves.straight(np.append(x, u[-1])), self.now[self._measured])
        self._unlocate(design.curves.straight(u, design.n))
        state.estimate = Estimate.start(design, row, True, state.remembered, state.past)
        # With something in transit, or a season to keep to, x is the very reading that the next step will have.
        state.located = len(u) == 1 and not design.estimator.remembered.any()
        state.plan = None
        state.forecast = state.forecast[:0]
        state.measuring = False
        state.waits = state.waits * (u[-1] == state.commanded)
        state.commanded = state.earlier = state.sound_inputs = u[-1].copy()
        self.planner.lp.solver.forget()
        with np.errstate(all="ignore"):
            self._renew_plan()

    def acknowledge(self) -> None:
        """Forget what the monitors have found. If a reading was not believed, the next one places the plant."""
        if any(output.reading_state for output in self.state.monitors.outputs):
            self.unlocate(self.applied)
        self.state.monitors = self.supervisor.monitors = Monitors.start(self.design)

    def unlocate(self, u: Array) -> None:
        self.now[self._inputs] = self.design.curves.straight(u, self.design.n)
        self._unlocate(self.now[None, self._inputs].copy())

    def _unlocate(self, past: Array) -> None:
        state = self.state
        if state.located and state.stepping:
            state.remembered = state.estimate.ahead
        state.past = past
        state.located = state.stepping = False
        state.monitors = self.supervisor.monitors = Monitors.start(self.design)

    @property
    def mode(self) -> int:
        return self.supervisor.mode(len(self.state.forecast))

    def _take_applied(self, applied: Array | None) -> None:
        state = self.state
        design = self.design
        if applied is None:
            state.monitors.implausible[self._inputs] = False
        else:
            straight = self.supervisor.plausible(design.curves.straight(applied, design.n), self._inputs)
            applied = np.where(np.isnan(straight), state.commanded, applied)
            self.now[self._inputs] = design.curves.straight(applied, design.n)
        if state.stepping and not self.advising:
            self.supervisor.check_applied(state.commanded, applied, state.earlier)

    def _take_set_point(self) -> None:
        state = self.state
        design = self.design
        points = state.schedule.set_points
        outputs = slice(design.n)
        was_accepted = state.stepping and not state.monitors.implausible[outputs].any()
        if was_accepted and (points == state.set_point).all():
            return
        straight = design.curves.straight(points)
        least: Array = np.fmin.reduce(straight)
        most: Array = np.fmax.reduce(straight)
        furthest = np.where(self.supervisor.watch.is_readable(least, outputs), most, least)
        if np.isnan(self.supervisor.plausible(furthest, outputs, design.tracked)).any():
            state.schedule = replace(
                state.schedule, set_points=np.where(state.monitors.implausible[outputs], state.set_point, points)
            )
        asked = state.set_point
        state.set_point = state.schedule.set_points[0]
        if (np.abs(state.set_point - asked) > design.settings.swing_spreads * design.baseline.spread[outputs]).any():
            for output in state.monitors.outputs:
                output.swing.excuse()

    def _take_disturbances(self, rows: Array | None) -> Array:
        """Their present values as given. A forecast counts up to its first gap, and an earlier one goes on."""
        state = self.state
        state.forecast = state.forecast[1:]
        if rows is None:
            state.monitors.implausible[self._measured] = False
            return np.full(len(self.design.disturbances), np.nan)
        present = self.supervisor.plausible(rows[0], self._measured)
        is_known = self.supervisor.watch.is_readable(rows, self._measured).all(axis=1).cumprod().astype(bool)
        if is_known.any():
            state.forecast = rows[is_known]
        return present

    def _estimate(self, reading: Array, measured: Array) -> Array:
        """Returns the reading as far as it was believed."""
        state = self.state
        design = self.design
        n = self.design.n
        if len(state.forecast):
            measured = np.where(np.isnan(measured), state.forecast[0], measured)
        if not state.located:
            return self._locate(reading, measured)
        estimate = state.estimate
        if len(state.forecast) and not state.measuring:
            estimate.first_measure(design, measured)
            state.measuring = True
        input_move = float((np.abs(self.applied - state.earlier) / design.input_spread).max())
        was_unanswered = state.monitors.unanswered
        believed, predicted = self.supervisor.check_readings(
            reading, estimate, estimate.predicted(design), state.schedule, self.mode, input_move
        )
        innovations = estimate.observe(design, predicted, np.append(believed, measured))
        self.supervisor.learn(innovations)
        if state.plan:
            state.innovations = np.vstack([state.innovations, innovations[:n]])[: design.horizon]
        if (state.monitors.unanswered & ~was_unanswered).any():
            # The load that explained such a reading is no load. The model has to do without it.
            row = self.now.copy()
            row[:n] = np.where(state.monitors.unanswered, self.supervisor.modelled_outputs(row), row[:n])
            state.estimate = Estimate.start(design, row, rests=True)
        return believed

    def _locate(self, reading: Array, measured: Array) -> Array:
        state = self.state
        design = self.design
        estimator = self.design.estimator
        believed = self.supervisor.check_first(reading)
        if np.isnan(believed).all() or (
            np.isnan(believed).any() and not state.monitors.outputs[np.isnan(believed).argmax()].gap.gap > 1
        ):
            state.estimate.gaps.steps[:] += np.isnan(believed)
            return believed
        given = np.concatenate([believed, self.now[self._inputs], measured])
        row = np.where(np.isnan(given), self.now, given)
        past = None if state.past is None else np.vstack([state.past[:-1], row[self._inputs]])
        state.estimate = Estimate.start(design, row, False, state.remembered, past)
        if estimator.remembered.any():  # its own forecast of the disturbances gives way to what is given
            expected = estimator.expected(estimator.state_at(row, False, state.remembered))[design.n :]
            state.estimate.ahead += estimator.K[:, design.n :] @ np.nan_to_num(measured - expected)
        state.measuring = bool(len(state.forecast))
        state.located = True
        return believed

    def _admissible(self, actuators: Actuators | None = None) -> Admissible:
        state = self.state
        return Admissible(
            actuators or state.schedule.actuators, state.schedule.offsets, self.applied, state.commanded, state.waits
        )

    def _renew_plan(self, actuators: Actuators | None = None) -> bool:
        state = self.state
        schedule = self.state.schedule
        reference = schedule.reference(self.design.horizon)
        order = Request(
            state.estimate, self._admissible(actuators), reference, schedule.prices, state.forecast[1:], self.mode
        )
        plan = self.planner.plan(order, state.plan)
        state.failure = "" if plan else self.planner.failure
        doubt = worst(self.findings(), "ok")
        state.status = max(doubt, "ok" if plan and plan.met else "relaxed", key=STATUSES.index)
        if plan:
            state.plan = plan
            state.innovations = state.innovations[:0]
            state.is_certified = doubt == "ok"
        return plan is not None

    def _plan(self, parked: Array) -> Array:
        state = self.state
        if not state.located or not self._renew_plan():
            state.status = "fallback"
            return self._follow()
        assert state.plan is not None
        state.stepping = True
        wanted = state.plan.inputs[0]
        levels = np.where(state.monitors.stuck, self.applied, parked)
        if (is_free := np.isnan(levels)).any() and not is_free.all():
            # The others plan around it. A stuck one is still asked for a free plan's input, which shows when it is
            # back.
            limits = state.schedule.actuators
            lower, upper = (np.where(is_free, end, levels) for end in (limits.lower, limits.upper))
            if self._renew_plan(Actuators(lower, upper, limits.rate)):
                wanted = np.where(is_free, state.plan.inputs[0], wanted)
        return wanted

    def _follow(self) -> Array:
        """The last plan's input for this step, with its feedback. Past its end, the latest input is held."""
        state = self.state
        design = self.design
        age = len(self.state.innovations)
        if not (state.plan and state.stepping and age < design.horizon):
            return self.applied
        gains = design.gains[age * design.m : (age + 1) * design.m, : state.innovations.size]
        planned = design.curves.straight(state.plan.inputs[age], design.n)
        wanted = design.curves.user(planned + gains @ state.innovations.ravel(), design.n)
        return np.where(np.isfinite(wanted), wanted, self.applied)

    def blind_outputs(self) -> list[bool]:
        """Those that have gone for so long without a believed reading that the safe inputs are due."""
        gaps = self.state.estimate.gaps.steps.tolist()
        states = [one.reading_state for one in self.state.monitors.outputs]
        return [
            state in (found.LOST, found.NO_RESPONSE)
            or (state in (found.REJECTED, found.FROZEN) and gap >= self.design.horizon)
            for state, gap in zip(states, gaps, strict=True)
        ]

    def _parked(self) -> Array:
        """Where each input that moves a blind output is to go, and NaN for the others."""
        state = self.state
        moves = self.supervisor.watch.moves
        if not any(blind := self.blind_outputs()):
            return np.full(self.design.m, np.nan)
        # An output that gave no response drove its input to an end first, so there the model knows better.
        is_unread = moves[blind & ~state.monitors.unanswered].any(axis=0)
        safe = self.design.input_rules.safe
        limits = state.schedule.actuators
        levels = np.where(np.isnan(safe) & is_unread, state.sound_inputs, safe)
        return np.where(moves[blind].any(axis=0), np.clip(levels, limits.lower, limits.upper), np.nan)

    def _act(self, wanted: Array) -> Array:
        state = self.state
        design = self.design
        u = wanted.copy() if state.status == "ok" else self.admit(wanted)  # a plan's first input has been admitted
        in_doubt = [bool(output.reading_state or output.sensor.repeats) for output in state.monitors.outputs]
        is_sound = ~self.supervisor.watch.moves[in_doubt].any(axis=0)
        rate = min(design.settings.sound_means / design.horizon, 1)
        state.sound_inputs = state.sound_inputs + is_sound * rate * (self.applied - state.sound_inputs)
        if self._has_dwell:
            state.waits = np.maximum(np.where(u != state.commanded, design.input_rules.dwell, state.waits) - 1, 0)
        state.earlier = self.applied
        self.hand_out(u)
        state.schedule = state.schedule.advanced(design.rows.stages)
        return u

    def hand_out(self, u: Array) -> None:
        self.state.commanded = u.copy()
        self.now[self._inputs] = self.design.curves.straight(u, self.design.n)

    def admit(self, wanted: Array, before: Array | None = None) -> Array:
        admissible = (
            self._admissible()
            if before is None
            else replace(self._admissible(), before=before, commanded=before, waits=0 * self.state.waits)
        )
        weights = np.where(self.state.monitors.stuck, self.design.settings.stuck_weight, 1.0)
        return self.planner.filter.admit(wanted, admissible, weights=weights)

    def findings(self) -> list[Symptom]:
        return self.supervisor.findings() + [Symptom(NO_PLAN, "", self.state.failure)] * bool(self.state.failure)

    def alarms(self) -> tuple[Alarm, ...]:
        return tuple(finding.alarm for finding in self.findings() if RULES[finding.state].alarm)

    def _notes(self, plan: Plan) -> list[str]:
        state = self.state
        design = self.design
        estimate = self.state.estimate
        conditions = {
            "this speaks of one plan: the running loop inherits only its limits on the next outputs": True,
            "a limit is covered at the first step that this step's input can move, and is planned again for the "
            "later ones": not design.backoffs.covered.all(),
            _KNOWLEDGE[plan.mode]: design.disturbances,
            "the plant was at rest before the loop's first reading, under u0 or the input of the last reset": (
                estimate.assumed_steps or estimate.unproven_rest
            ),
            f"the plan was made {len(state.innovations)} or more step(s) ago": len(state.innovations),
            "the plant has not changed, though recent residuals suggest it has": state.monitors.drifting,
            "the input that was handed out keeps to its levels, and the plan's later ones may lie between them": (
                design.input_rules.stated
            ),
            "the curves hold beyond the log, where this plan goes": any(
                not curve.knots[0] <= values.min() <= values.max() <= curve.knots[-1]
                for curve in design.curves
                for values in [plan.y[design.signals.channels == curve.column]]
            ),
            "no hard limit cuts the feedback on the plan's later inputs": (design.rows.roles == HARD).any(),
            "the instance's own rows hold for the plan alone, with no back-off, and the cost leaves out Extra_Cost": (
                design.lp.scripted
            ),
        }
        return [note for note, applies in conditions.items() if applies]

    def certificate(self, plan: Plan) -> Certificate:
        found = self.planner.certificate(plan)
        found = replace(found, assumptions=(*found.assumptions, *self._notes(plan)))
        if self.state.is_certified:
            return found
        # Nothing is known of a plan that starts from no reading, or of a plant that does not answer as modelled.
        return replace(
            found, cost=math.inf, constraints=tuple(replace(risk, cvar_bound=math.inf) for risk in found.constraints)
        )
