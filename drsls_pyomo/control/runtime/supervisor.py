"""What follows from each thing that a monitor finds, and what ends it. The manual has the same table."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...core.actuators import Actuators
from ...core.alarm import STATUSES, Alarm, Status
from ...core.schedule import Schedule
from ...core.task import LIMIT, SIGNS
from ...support.arrays import Array, Mask
from . import monitors as found
from .design import FORECAST, MEASURED, UNKNOWN, LoopDesign
from .estimate import Estimate
from .monitors import (
    ActuatorMonitor,
    DriftMonitor,
    Effort,
    Expectation,
    GapMonitor,
    ResponseMonitor,
    Sensor,
    SensorMonitor,
    SwingMonitor,
)
from .settings import ABSURD, LP_TOLERANCE

NO_PLAN = "no plan"


@dataclass(frozen=True)
class Rule:
    status: Status  # the best that a step can have
    alarm: str = ""
    message: str = ""
    is_unused: bool = False  # whether the reading counts as missing


_ACKNOWLEDGE = "or until a person calls acknowledge()"
RULES = {
    found.SLOW: Rule("relaxed"),
    found.MISSING: Rule("fallback"),
    found.LOST: Rule("fallback", "no reading", "{name} has had no reading for a whole horizon"),
    found.REJECTED: Rule(
        "fallback",
        "rejected",
        "the reading of {name} is outside its range, or far from its prediction, and counts as missing",
        True,
    ),
    found.FROZEN: Rule(
        "fallback",
        "frozen",
        f"the reading of {{name}} stands still, though it should have moved. "
        f"It counts as missing until it changes, {_ACKNOWLEDGE}",
        True,
    ),
    found.CLIPPED: Rule(
        "relaxed",
        "frozen",
        "the reading of {name} has stuck as at the end of its range, and counts as a bound until it changes",
    ),
    found.NO_RESPONSE: Rule(
        "fallback",
        "no response",
        f"{{name}} does not answer {{other}} at the end of its range. "
        f"It counts as missing until it moves again, {_ACKNOWLEDGE}",
        True,
    ),
    found.IMPLAUSIBLE: Rule(
        "relaxed", "rejected", "the {other} of {name} is outside its range, and the last one stands"
    ),
    found.STUCK: Rule("relaxed", "actuator", "{name} does not follow the inputs that it is given"),
    found.OSCILLATING: Rule(
        "relaxed",
        "oscillation",
        "{name} oscillates. If that lasts, fit again, or design with a larger loop.gain_margin",
    ),
    found.DRIFTING: Rule("relaxed"),
    found.SATURATED: Rule(
        "ok", "saturated", "{name} is at the end of its range, and {other} still does not reach its set point"
    ),
    found.OUTSIDE: Rule("ok", "outside the log", "{name} is far outside what was logged, where the model may not hold"),
    NO_PLAN: Rule("fallback", NO_PLAN, "there is no new plan: {other}"),
}
# In an alarm word, as C and a site's tags have it. Drift is no alarm, and 128 is for a set point that is no number.
ALARM_BITS = {
    found.REJECTED: 1,
    found.FROZEN: 2,
    found.STUCK: 4,
    found.OSCILLATING: 8,
    found.LOST: 16,
    NO_PLAN: 32,
    found.DRIFTING: 64,
    found.NO_RESPONSE: 256,
    found.SATURATED: 512,
    found.OUTSIDE: 1024,
}


@dataclass(frozen=True)
class Symptom:
    state: str
    column: str
    other: str = ""

    @property
    def alarm(self) -> Alarm:
        rule = RULES[self.state]
        return Alarm(rule.alarm, self.column, rule.message.format(name=repr(self.column), other=self.other))


@dataclass(eq=False)
class OutputMonitors:
    sensor: SensorMonitor = field(default_factory=SensorMonitor)
    gap: GapMonitor = field(default_factory=GapMonitor)
    swing: SwingMonitor = field(default_factory=SwingMonitor)
    response: ResponseMonitor = field(default_factory=ResponseMonitor)
    drift: DriftMonitor = field(default_factory=DriftMonitor)
    told_drift: DriftMonitor = field(default_factory=DriftMonitor)  # against the log with its disturbances known
    is_outside: bool = False

    @property
    def reading_state(self) -> str:
        """The one finding that says what became of the latest reading."""
        if self.response.state == found.NO_RESPONSE:
            return found.NO_RESPONSE
        return self.sensor.state if self.sensor.state and not self.gap.gap else self.gap.state


@dataclass(eq=False)
class Monitors:
    """All that the monitors remember."""

    outputs: tuple[OutputMonitors, ...]
    actuators: tuple[ActuatorMonitor, ...]
    learnt: Array  # by output: what the estimator's state owes to the repeats of its reading
    implausible: Mask  # by column: a set point, an applied input or a measured disturbance

    @classmethod
    def start(cls, design: LoopDesign) -> "Monitors":
        return cls(
            tuple(OutputMonitors() for _ in design.states),
            tuple(ActuatorMonitor() for _ in design.inputs),
            np.zeros((design.n, len(design.estimator.A))),
            np.zeros(len(design.columns), dtype=bool),
        )

    @property
    def stuck(self) -> list[bool]:
        return [monitor.state == found.STUCK for monitor in self.actuators]

    @property
    def unanswered(self) -> Mask:
        return np.array([output.response.state == found.NO_RESPONSE for output in self.outputs])

    @property
    def drifting(self) -> bool:
        return any(output.drift.state for output in self.outputs)

    @property
    def doubt_disturbances(self) -> bool:
        """Whether the plant behaves as if the measured disturbances were not known."""
        return any(output.told_drift.state for output in self.outputs)


class Watch:
    """What the monitors need to know of a design."""

    def __init__(self, design: LoopDesign) -> None:
        self.design = design
        baseline = design.baseline
        settings = design.settings
        n = design.n
        widths = np.maximum(np.ptp(baseline.ends, axis=0), baseline.spread)
        sane = baseline.mean + ABSURD * np.outer([-1, 1], baseline.spread)
        plausible = baseline.ends + settings.implausible_widths * np.outer([-1, 1], widths)
        plausible[:, :n] = sane[:, :n]
        stated = design.curves.straight(np.array([design.actuators.lower, design.actuators.upper]), n)
        inputs = design.input_columns
        plausible[:, inputs] = np.where(
            np.isfinite(stated),
            stated + np.outer([-1, 1], np.maximum(stated[1] - stated[0], widths[inputs])),
            plausible[:, inputs],
        )
        plausible = np.where(
            np.isfinite(design.sensors), design.sensors, np.where(np.isfinite(plausible), plausible, sane)
        )
        self.readable = sane if found.REJECTED in settings.ignored else np.clip(plausible, *sane)
        self.outside = baseline.ends[:, :n], settings.outside_widths * widths[:n]
        self.inside = self.outside[0] + np.outer([-1, 1], self.outside[1])
        self.noise = baseline.least_noise.max(axis=0)
        self.loudest = baseline.least_noise.argmax(axis=0).tolist()
        self.arrived = np.maximum(settings.off_noises * self.noise, settings.off_spreads * baseline.spread[:n]).tolist()
        self._ends: tuple[Actuators | None, Array] = None, np.zeros(0)
        figures = np.array(
            [*self.readable[:, :n], baseline.mean[:n], baseline.spread[:n], baseline.largest, baseline.resolution]
        )
        self.sensors = [Sensor(*own) for own in figures.T.tolist()]
        rows = design.rows
        is_plain = (
            (rows.roles == LIMIT) & (rows.stages == 0) & np.isin(rows.keys, ("lower", "upper")) & (rows.columns < n)
        )
        self.limit_rows = np.flatnonzero(is_plain)
        self.limit_signs = np.array([SIGNS[key] for key in rows.keys[is_plain]], dtype=float)

    @cached_property
    def sharpest(self) -> Array:
        """The most that a unit of each column's recent change moves each output in one step."""
        design = self.design
        steps = len(design.baseline.anchor) + design.horizon
        on_measured = design.forecast.on_disturbances[:, : len(design.disturbances)].reshape(
            design.horizon, design.n, -1
        )
        parts = np.zeros((1, design.n, design.n)), design.estimator.pulses(steps), on_measured
        return np.hstack([np.abs(part).max(axis=0) for part in parts])

    @cached_property
    def lasting(self) -> tuple[Array, Mask]:
        """Each input's effect on each output after a long time, and whether each output has settled by then."""
        design = self.design
        steps = self.design.settings.settling_horizons * self.design.horizon
        with np.errstate(all="ignore"):
            response = np.nan_to_num(design.estimator.pulses(steps).cumsum(axis=0))
        late, last = (
            np.abs(part) @ design.input_spread for part in (response[-1] - response[steps // 2], response[-1])
        )
        return response[-1], late < design.settings.headway * last

    @cached_property
    def moves(self) -> Mask:
        """Whether each input moves each output: [output, input]. One that shows in none may move any."""
        design = self.design
        effects = np.abs(design.estimator.pulses(design.horizon).cumsum(axis=0)).max(axis=0) * design.input_spread
        is_felt = effects > design.settings.felt_share * effects.max(axis=1, keepdims=True)
        return np.asarray(is_felt | ~is_felt.any(axis=0))

    def input_ends(self, limits: Actuators) -> Array:
        """At and beyond which an input is at its lower and its upper end. Far outside the log counts as an end too."""
        if self._ends[0] is not limits:
            design = self.design
            outwards = np.array([[-1], [1]])
            stated = design.curves.straight(np.array([limits.lower, limits.upper]), design.n)
            logged = design.baseline.ends[:, design.input_columns]
            far = logged + outwards * design.settings.far_widths * (logged[1] - logged[0])
            self._ends = (
                limits,
                np.where(np.isfinite(stated), stated - outwards * LP_TOLERANCE * design.input_spread, far),
            )
        return self._ends[1]

    def is_readable(self, values: Array, columns: slice) -> Mask:
        return np.asarray((self.readable[0, columns] <= values) & (values <= self.readable[1, columns]))


class Supervisor:
    def __init__(self, design: LoopDesign, monitors: Monitors) -> None:
        self.design = design
        self.monitors = monitors
        self.watch = Watch(design)
        self._ignored = design.settings.ignored

    def plausible(self, values: Array, columns: slice, counted: Mask | bool = True) -> Array:
        """Straight values of those columns, with NaN for any that is outside its range."""
        is_wrong = ~self.watch.is_readable(values, columns) & ~np.isnan(values) & counted
        self.monitors.implausible[columns] = is_wrong
        return np.where(is_wrong, np.nan, values)

    def check_applied(self, asked: Array, applied: Array | None, before: Array) -> None:
        design = self.design
        settings = self.design.settings
        if applied is None or found.STUCK in self._ignored:  # ours acted
            if any(monitor.misses for monitor in self.monitors.actuators):
                self.monitors.actuators = tuple(ActuatorMonitor() for _ in design.inputs)
            return
        tolerances = np.minimum(settings.follow_spreads * design.input_spread, design.actuators.rate / 2)
        for monitor, own in zip(
            self.monitors.actuators, np.array([asked, applied, before, tolerances]).T.tolist(), strict=True
        ):
            monitor.judge(*own, settings=settings)

    def check_first(self, reading: Array) -> Array:
        """There is no prediction yet to hold it against."""
        is_readable = self.watch.is_readable(reading, slice(self.design.n))
        for output, is_sound, is_missing in zip(self.monitors.outputs, is_readable, np.isnan(reading), strict=True):
            output.gap.judge(not is_missing, self.design.horizon)
            output.sensor.state = found.SOUND if is_sound or is_missing else found.REJECTED
        return np.where(is_readable, reading, np.nan)

    def _expectations(self, estimate: Estimate, state: Array) -> list[Expectation]:
        design = self.design
        n = self.design.n
        settings = self.design.settings
        predicted = design.estimator.expected(state)[:n]
        noise = self.watch.noise * design.curves.noise_at(predicted)
        away = np.abs(estimate.history - estimate.anchor).max(axis=0)
        move = self.watch.sharpest @ away + np.abs(predicted - estimate.now[:n])
        doubt = settings.spike_noises * noise * (np.sqrt(1 + estimate.gaps.variance) - 1)
        if estimate.assumed_steps or estimate.unproven_rest:
            doubt = doubt + design.baseline.spread[:n]
        unlearnt = predicted - (design.estimator.C[:n] * self.monitors.learnt).sum(axis=1)
        return [Expectation(*own) for own in np.array([predicted, noise, move, doubt, unlearnt]).T.tolist()]

    def check_readings(
        self, reading: Array, estimate: Estimate, state: Array, schedule: Schedule, mode: int, input_move: float
    ) -> tuple[Array, Array]:
        """What the estimator is to take, with NaN for what it is not; and the state that it is to go on from."""
        design = self.design
        settings = self.design.settings
        learnt = self.monitors.learnt
        believed = reading.copy()
        expectations = self._expectations(estimate, state)
        efforts = self._efforts(reading, estimate, schedule)
        for place, (value, output) in enumerate(zip(reading.tolist(), self.monitors.outputs, strict=True)):
            expected = expectations[place]
            sensor = self.watch.sensors[place]
            before = output.reading_state
            output.gap.judge(not math.isnan(value), design.horizon)
            if math.isnan(value):
                continue
            if before == found.NO_RESPONSE:
                output.sensor = SensorMonitor(found.SOUND if sensor.least <= value <= sensor.most else found.REJECTED)
            else:
                output.sensor.judge(value, expected, sensor, settings)
            if output.sensor.state == found.FROZEN or not output.sensor.repeats:
                state = state - learnt[place] * (output.sensor.state == found.FROZEN)
                learnt[place] = 0
            if output.sensor.state in (found.SOUND, found.CLIPPED):
                output.response.judge(value, efforts[place], expected.noise, design.horizon, settings)
            if output.reading_state == found.CLIPPED and (expected.value - value) * output.sensor.side > 0:
                believed[place] = expected.value
            elif output.reading_state and RULES[output.reading_state].is_unused:
                believed[place] = np.nan
            elif not output.reading_state:
                self._check_innovation(place, value, expected, mode, input_move, estimate.gaps.variance[place])
        self._check_outside(believed, schedule)
        return believed, state

    def _check_innovation(
        self, place: int, value: float, expected: Expectation, mode: int, input_move: float, gap_variance: float
    ) -> None:
        design = self.design
        output = self.monitors.outputs[place]
        baseline = self.design.baseline
        if found.OSCILLATING not in self._ignored:
            output.swing.judge(value, expected, input_move, 2 * design.horizon + len(baseline.anchor), design.settings)
        if found.DRIFTING in self._ignored:
            return
        loudest = self.watch.loudest[place]
        factor = expected.noise / baseline.least_noise[loudest, place] * math.sqrt(1 + gap_variance)
        for monitor, against in ((output.drift, loudest), (output.told_drift, mode))[: 1 + bool(design.disturbances)]:
            noise = factor * baseline.least_noise[against, place]
            roughness = factor * baseline.least_roughness[against, place] if not gap_variance else noise
            monitor.judge(value - expected.value, noise, roughness, expected.move, design.settings)

    def _limits_on_outputs(self, schedule: Schedule) -> Array:
        """The least and the most that each output may be at the next step, in straight units."""
        ends = np.repeat([[-np.inf], [np.inf]], self.design.n, axis=1)
        rows = self.watch.limit_rows
        signs = self.watch.limit_signs
        for row, sign in zip(rows.tolist(), signs.tolist(), strict=True):
            side = int(sign > 0)
            column = self.design.rows.columns[row]
            ends[side, column] = sign * min(sign * ends[side, column], -schedule.offsets[row])
        return self.design.curves.straight(ends)

    def _check_outside(self, believed: Array, schedule: Schedule) -> None:
        (low, high), room = self.watch.outside
        outside = (believed < self.watch.inside[0]) | (believed > self.watch.inside[1])
        if outside.any() and found.OUTSIDE not in self._ignored:  # the user may have sent it there
            aims = np.where(self.design.tracked, self.design.curves.straight(schedule.set_points[0]), np.nan)
            allowed = np.vstack([low, high, aims, self._limits_on_outputs(schedule)])
            allowed[np.isinf(allowed)] = np.nan
            outside = (believed < np.nanmin(allowed, axis=0) - room) | (believed > np.nanmax(allowed, axis=0) + room)
        for output, is_outside in zip(self.monitors.outputs, outside.tolist(), strict=True):
            output.is_outside = is_outside and found.OUTSIDE not in self._ignored

    def modelled_outputs(self, row: Array) -> Array:
        """Where the outputs would settle under that row's inputs, with the load of the log."""
        design = self.design
        mean = self.design.baseline.mean
        return np.asarray(mean[: design.n] + self.watch.lasting[0] @ (row - mean)[design.input_columns])

    def _efforts(self, reading: Array, estimate: Estimate, schedule: Schedule) -> list[Effort]:
        design = self.design
        n = self.design.n
        settings = self.design.settings
        errors = (design.curves.straight(schedule.set_points[0]) - reading) * design.tracked
        inputs = estimate.now[design.input_columns]
        reached = self.watch.input_ends(schedule.actuators)
        sides = (inputs >= reached[1]).astype(float) - (inputs <= reached[0])
        if not (sides.any() or self.monitors.unanswered.any()):
            return [
                Effort(error, tolerance, -1, 0.0, False)
                for error, tolerance in zip(errors.tolist(), self.watch.arrived, strict=True)
            ]
        gains, settles = self.watch.lasting
        ends = design.curves.straight(np.array([schedule.actuators.lower, schedule.actuators.upper]), n)
        logged = np.ptp(design.baseline.ends[:, design.input_columns], axis=0)
        authority = np.abs(gains) * np.maximum(
            np.where(np.isfinite(ends).all(axis=0), ends[1] - ends[0], logged), logged
        )
        is_strong = authority >= settings.headway * authority.max(axis=1, keepdims=True)
        is_pinned = is_strong & (np.sign(errors[:, None] * gains) * sides > 0)
        pinned = np.where(is_pinned.any(axis=1), (authority * is_pinned).argmax(axis=1), -1)
        shortfalls = np.where(settles, (self.modelled_outputs(estimate.now) - reading) / authority.sum(axis=1), 0.0)
        least, most = self._limits_on_outputs(schedule)
        clipped = np.array(
            [(output.sensor.state == found.CLIPPED) * output.sensor.side for output in self.monitors.outputs]
        )
        is_past = (
            (reading < least)
            | (reading > most)
            | ((clipped < 0) & np.isfinite(least))
            | ((clipped > 0) & np.isfinite(most))
        )
        columns = errors, np.array(self.watch.arrived), pinned, shortfalls, is_past
        return [Effort(*own) for own in zip(*(column.tolist() for column in columns), strict=True)]

    def learn(self, innovations: Array) -> None:
        """Keep track of what each repeating reading has done to the estimator's state."""
        estimator = self.design.estimator
        learnt = self.monitors.learnt
        for place, output in enumerate(self.monitors.outputs):
            if output.sensor.repeats and not output.sensor.state:
                learnt[place] = estimator.A @ learnt[place] + estimator.K[:, place] * innovations[place]

    def findings(self) -> list[Symptom]:
        design = self.design
        monitors = self.monitors
        listed = []
        for name, output in zip(design.states, monitors.outputs, strict=True):
            pinned = design.inputs[output.response.pinned]
            if output.reading_state:
                listed.append(Symptom(output.reading_state, name, repr(pinned)))
            if output.response.state == found.SATURATED and found.SATURATED not in self._ignored:
                listed.append(Symptom(found.SATURATED, pinned, repr(name)))
            states = output.swing.state, output.drift.state, found.OUTSIDE * output.is_outside
            listed += [Symptom(state, name) for state in states if state]
        listed += [
            Symptom(found.STUCK, name) for name, is_stuck in zip(design.inputs, monitors.stuck, strict=True) if is_stuck
        ]
        for column in np.flatnonzero(monitors.implausible).tolist():
            role = "set point" if column < design.n else "applied value" if column < design.n + design.m else "reading"
            listed.append(Symptom(found.IMPLAUSIBLE, design.columns[column], role))
        return listed

    def mode(self, previewed: int) -> int:
        """With so many rows of measured disturbances known."""
        if not previewed or self.monitors.doubt_disturbances:
            return UNKNOWN
        return MEASURED if previewed == 1 else FORECAST


def worst(findings: list[Symptom], status: Status) -> Status:
    return max([status, *(RULES[one.state].status for one in findings)], key=STATUSES.index)
