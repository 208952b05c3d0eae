"""Watch the sensors, the actuators and the loop itself. docs/guards.md says what each catches and what it cannot.

They go one column at a time, in plain numbers: a loop has few columns, and this reads as its C does.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array
from . import settings
from .design import LoopDesign
from .observer import Observer


@dataclass(frozen=True)
class Alarm:
    """Something that a person should look at.

    Attributes:
        kind: "rejected", "frozen", "actuator", "oscillation", "no reading" or "no plan".
        column: The output or input that it is about. Empty for "no plan".
        message: The same in a sentence.
    """

    kind: str
    column: str
    message: str


@dataclass(frozen=True)
class Expectation:
    """What the model says of one output's next reading."""

    explained: float
    disturbance: float
    move: float  # how much of it is due to recent changes, which the model may have wrong
    noise: float


def is_readable(design: LoopDesign, output: int, reading: float) -> bool:
    least, most = design.sensors[:, output]
    return bool(least <= reading <= most and design.baseline.is_sane(reading, output))


@dataclass(eq=False)
class SensorGuard:
    """For one output."""

    verdict: str = ""  # on the latest reading: "rejected", "frozen", or nothing
    last: float = math.nan
    jumps: int = 0  # rejected readings in a row, with the sign of their side
    recent: float = 0.0  # the size of the latest innovations that were believed
    repeats: int = 0
    unmoved: float = 0.0  # the innovations summed over those repeats, had nothing been learnt from them
    state_before: float = 0.0  # the estimates from before them
    disturbance_before: float = 0.0

    def judge(self, design: LoopDesign, observer: Observer, output: int, reading: float, expected: Expectation) -> None:
        if math.isnan(reading):
            self.verdict = ""
            return
        baseline, predicted = design.baseline, expected.explained + expected.disturbance
        spreads_out = abs(reading - baseline.mean[output]) / baseline.spread[output]
        if not is_readable(design, output, reading):
            self.verdict = "rejected"
            return
        self.repeats, self.last = (self.repeats + 1) * (reading == self.last), reading
        if self.repeats and self._is_frozen(design, output, reading, expected):
            self.verdict = "frozen"
            return
        jump = reading - predicted
        is_spike = abs(jump) > settings.SPIKE_NOISES * expected.noise and self._is_spike(
            design, observer, output, jump, expected
        )
        side = int(math.copysign(1, jump))
        self.jumps = is_spike * (self.jumps + side if self.jumps * side > 0 else side)
        is_error_code = self.repeats > 0 and spreads_out > settings.ERROR_CODE_SPREADS
        if is_spike and (abs(self.jumps) < settings.LASTING_JUMP or is_error_code):
            self.verdict = "rejected"
        else:
            self.verdict, self.jumps = "", 0
            if is_spike or not self.repeats:
                self.recent = max(settings.RECENT_FADE * self.recent, abs(jump))
        if not self.repeats:
            self.state_before = predicted if self.verdict else reading
            self.disturbance_before, self.unmoved = expected.disturbance, 0.0

    def _is_spike(
        self, design: LoopDesign, observer: Observer, output: int, jump: float, expected: Expectation
    ) -> bool:
        spread, blind_steps = design.baseline.spread[output], max(observer.gaps[output] - abs(self.jumps), 0)
        usual = max(
            settings.SPIKE_NOISES * expected.noise,
            settings.SPIKE_SPREADS * spread,
            settings.SPIKE_OVER_LOG * design.baseline.largest[output],
            settings.SPIKE_OVER_RECENT * self.recent,
        )
        for_unseen_past = spread if observer.assumed_steps or observer.unproven_rest else 0.0
        return bool(abs(jump) > usual * math.sqrt(1 + blind_steps) + expected.move + for_unseen_past)

    def _is_frozen(self, design: LoopDesign, output: int, reading: float, expected: Expectation) -> bool:
        self.unmoved += reading - expected.explained - self.disturbance_before
        # The noise adds up as the root of the repeats, and the error of the earlier estimate in proportion.
        error = expected.noise * math.sqrt(self.repeats + self.repeats**2 * max(design.adapt, settings.CALM_ADAPT) / 2)
        allowed = settings.FROZEN_NOISES * error + self.repeats * self.recent  # the estimate may have been catching up
        if self.repeats >= settings.FROZEN_REPEATS and abs(self.unmoved) > allowed:
            self.unmoved = math.copysign(math.inf, self.unmoved)  # frozen, until the reading changes
        is_too_still = design.baseline.rarely_repeats[output] and self.repeats >= settings.FROZEN_PATIENCE
        return bool(math.isinf(self.unmoved) or is_too_still)


@dataclass(eq=False)
class ActuatorGuard:
    """For one input."""

    misses: int = 0
    stuck: bool = False

    def judge(self, asked: float, applied: float, before: float, tolerance: float) -> None:
        """`before` is what had acted until it was asked."""
        is_near = abs(applied - asked) <= tolerance
        has_moved = (applied - before) * math.copysign(1, asked - before) > max(
            settings.FOLLOW_PROGRESS * abs(asked - before), tolerance if is_near else 0
        )
        if has_moved or (is_near and not self.stuck):
            self.misses = 0
        else:
            self.misses = min(self.misses + (-1 if is_near else 1), settings.STUCK_MEMORY)
        self.stuck = self.misses >= (1 if self.stuck else settings.STUCK_STEPS)


@dataclass(eq=False)
class InnovationGuard:
    """For one output: whether its innovations swing with the inputs, or no longer look like the log's."""

    last: float = 0.0  # in noises
    square: float = 1.0
    bias: float = 0.0
    drifting: bool = False
    side: int = 0  # of the latest swing
    swings: int = 0
    since_swing: int = 0
    travel: float = 0.0  # of the inputs since then, in spreads
    heading: int = 1  # of the reading itself
    furthest: float = math.nan  # that it has gone that way
    turns: int = 0  # that it has made during those swings

    def judge(self, reading: float, expected: Expectation, input_move: float, patience: int) -> None:
        innovation = reading - expected.explained - expected.disturbance
        self._judge_drift(innovation / math.hypot(expected.noise, settings.MOVE_DOUBT * expected.move))
        side, self.travel = int(math.copysign(1, innovation)), self.travel + input_move
        self.since_swing += 1
        is_large = abs(innovation) > settings.SWING_NOISES * expected.noise
        if is_large and side != self.side and self.travel > settings.SWING_SPREADS:
            self.side, self.swings, self.since_swing, self.travel = side, self.swings + 1, 0, 0.0
        elif self.since_swing > patience:
            self.side, self.swings, self.since_swing, self.travel = 0, 0, 0, 0.0
        # A wrong gain makes the innovations swing too, while the reading only creeps to its set point.
        back = self.heading * (self.furthest - reading)
        if back > 2 * settings.SWING_NOISES * expected.noise:
            self.heading, self.furthest, self.turns = -self.heading, reading, self.turns + 1
        elif not back > 0:
            self.furthest = reading
        self.turns *= self.swings > 0

    @property
    def oscillates(self) -> bool:
        return self.swings >= settings.SWINGS and self.turns >= settings.TURNS

    def _judge_drift(self, size: float) -> None:
        """A load shifts the innovations for a while, so their scatter is taken from one to the next."""
        self.square += settings.DRIFT_RATE * (min((size - self.last) ** 2 / 2, settings.DRIFT_CAP) - self.square)
        self.bias += settings.BIAS_RATE * (min(max(size, -settings.BIAS_CAP), settings.BIAS_CAP) - self.bias)
        unlike = max(self.square, settings.DRIFT_ON * abs(self.bias) / settings.BIAS_ON)
        self.last, self.drifting = size, unlike > (settings.DRIFT_OFF if self.drifting else settings.DRIFT_ON)


@dataclass(eq=False)
class Guards:
    sensors: tuple[SensorGuard, ...]
    innovations: tuple[InnovationGuard, ...]
    actuators: tuple[ActuatorGuard, ...]
    calm: int = 0  # how many times an oscillation has called for a calmer setting
    oscillating: tuple[int, ...] = ()  # the outputs

    @classmethod
    def start(cls, n: int, m: int) -> "Guards":
        sensors, innovations = tuple(SensorGuard() for _ in range(n)), tuple(InnovationGuard() for _ in range(n))
        return cls(sensors, innovations, tuple(ActuatorGuard() for _ in range(m)))

    @property
    def drifting(self) -> bool:
        return any(guard.drifting for guard in self.innovations)

    @property
    def stuck(self) -> list[bool]:
        return [guard.stuck for guard in self.actuators]

    def check_first_reading(self, design: LoopDesign, reading: Array) -> Array:
        for output, (guard, value) in enumerate(zip(self.sensors, reading.tolist(), strict=True)):
            guard.verdict = "" if math.isnan(value) or is_readable(design, output, value) else "rejected"
        return np.where([bool(guard.verdict) for guard in self.sensors], np.nan, reading)

    def check_reading(
        self, design: LoopDesign, observer: Observer, reading: Array, mode: int, input_move: float
    ) -> Array:
        """The reading, with NaN for whatever is not to be believed."""
        n, explained, away = design.n, observer.explained(design), np.abs(observer.history - observer.anchor)
        away[:, :n] = 0
        predicted = explained + observer.disturbance
        moves = np.abs(design.plant.taps) @ away.ravel() + np.abs(predicted - observer.history[-1, :n])
        noise = design.baseline.least_noise[mode]
        if design.curves:
            noise = noise * design.curves.noise_at(predicted)
        columns = np.array([reading, explained, observer.disturbance, moves, noise]).T
        believed, is_whole = reading.copy(), not observer.gaps.any()
        for output, (value, *parts) in enumerate(columns.tolist()):
            sensor, expected = self.sensors[output], Expectation(*parts)
            was_missing = observer.gaps[output] > 0
            sensor.judge(design, observer, output, value, expected)
            if sensor.verdict == "frozen" and not was_missing:
                observer.unlearn(output, sensor.state_before, sensor.disturbance_before)
            if sensor.verdict:
                believed[output] = np.nan
            elif is_whole and not math.isnan(value):
                self.innovations[output].judge(value, expected, input_move, 2 * design.horizon + design.plant.depth)
        self._check_swings()
        return believed

    def _check_swings(self) -> None:
        swinging = [output for output, guard in enumerate(self.innovations) if guard.oscillates]
        if swinging:
            self.calm = min(self.calm + 1, len(settings.CALM_CHARGES))
            self.oscillating = tuple(sorted({*self.oscillating, *swinging}))
            self._count_afresh()
        self.oscillating = tuple(output for output in self.oscillating if self.innovations[output].swings)

    def _count_afresh(self) -> None:
        for guard in self.innovations:
            guard.swings, guard.turns = min(guard.swings, 1), 0

    def excuse_swings(self) -> None:
        """Swings that follow what the loop is asked for are not its own, and it has to be free to get there."""
        self._count_afresh()
        self.oscillating = ()

    def check_applied(self, design: LoopDesign, asked: Array, applied: Array | None, before: Array) -> None:
        if applied is None:  # ours acted
            self.actuators = tuple(ActuatorGuard() if guard.misses else guard for guard in self.actuators)
            return
        tolerances = np.minimum(settings.FOLLOW_SPREADS * design.input_spread, design.actuators.rate / 2)
        for guard, figures in zip(
            self.actuators, np.array([asked, applied, before, tolerances]).T.tolist(), strict=True
        ):
            guard.judge(*figures)

    def alarms(self, design: LoopDesign) -> list[Alarm]:
        found = [
            Alarm(guard.verdict, name, f"the reading of {name!r} {_VERDICTS[guard.verdict]}, and counts as missing")
            for name, guard in zip(design.states, self.sensors, strict=True)
            if guard.verdict
        ]
        stuck = [name for name, guard in zip(design.inputs, self.actuators, strict=True) if guard.stuck]
        found += [Alarm("actuator", name, f"{name!r} does not follow the inputs that it is given") for name in stuck]
        swinging = [design.states[output] for output in self.oscillating]
        return found + [
            Alarm("oscillation", name, f"{name!r} oscillates, so the loop has turned calmer") for name in swinging
        ]


_VERDICTS = {
    "rejected": "is outside its range, or far from its prediction",
    "frozen": "stands still, though it should have moved",
}
