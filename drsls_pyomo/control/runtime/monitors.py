"""Small state machines that watch one column each. They only report; supervisor.py says what follows.

They work in plain numbers, one column at a time: a loop has few columns, and this reads as its C does.
"""

import math
from dataclasses import dataclass

from .settings import Settings

# What a monitor can find. Each has a row in the supervisor's table.
SOUND = ""
MISSING = "missing"
SLOW = "slow"
LOST = "no reading"
REJECTED = "rejected"
FROZEN = "frozen"
CLIPPED = "clipped"
IMPLAUSIBLE = "implausible"
STUCK = "actuator"
OSCILLATING = "oscillation"
DRIFTING = "drift"
SATURATED = "saturated"
NO_RESPONSE = "no response"
OUTSIDE = "outside the log"
EVERY = (REJECTED, FROZEN, STUCK, OSCILLATING, DRIFTING, SATURATED, NO_RESPONSE, OUTSIDE)  # that can be switched off


def _sign(value: float) -> int:
    return int(math.copysign(1, value))


@dataclass(frozen=True)
class Sensor:
    """What the design knows of one output's sensor."""

    least: float  # that it can read
    most: float
    mean: float
    spread: float
    largest: float  # innovation that the log has shown, or that an ordinary load would bring
    resolution: float


@dataclass(frozen=True)
class Expectation:
    """What the estimator says of one output's reading."""

    value: float
    noise: float
    move: float  # how much of the value is due to recent changes, which the model may have wrong
    doubt: float  # how much more may be off: after a gap or a start
    unlearnt: float  # what the value would be, had nothing been learnt from this reading's repeats


@dataclass(eq=False)
class SensorMonitor:
    """SOUND, REJECTED, FROZEN or CLIPPED, by the latest reading that came."""

    state: str = SOUND
    last: float = math.nan
    repeats: int = 0
    jumps: int = 0  # rejected readings in a row
    side: int = 0  # of the prediction on which those lay. When CLIPPED, the side of the range that it has met
    recent: float = 0.0  # the size of the latest innovations that were believed
    trend: float = 0.0  # a fading sum of its changes
    heading: int = 0  # the way that it was clearly going when it took its last value, or 0

    def judge(self, reading: float, expected: Expectation, sensor: Sensor, settings: Settings) -> None:
        if not sensor.least <= reading <= sensor.most:
            self.state = REJECTED
            return
        self._follow(reading, expected, settings)
        if self.repeats and self.state in (FROZEN, CLIPPED):  # until the reading changes
            return
        is_fine = sensor.resolution < settings.fine_resolution * expected.noise
        if (
            self.repeats
            and FROZEN not in settings.ignored
            and self._has_stuck(reading, expected, sensor, is_fine, settings)
        ):
            self.side = (reading == sensor.most) - (reading == sensor.least) or self.heading
            self.state = CLIPPED if self.side else FROZEN
            self.jumps = 0
            return
        is_far = abs(reading - sensor.mean) > settings.error_code_spreads * sensor.spread
        if not (self.repeats and self.state == REJECTED and (is_fine or is_far)):  # a true jump has noise on top
            self._judge_jump(reading, expected, sensor, settings)

    def _follow(self, reading: float, expected: Expectation, settings: Settings) -> None:
        change = reading - self.last
        self.last = reading
        self.repeats = self.repeats + 1 if change == 0 else 0
        if abs(change) > 0:
            self.heading = _sign(change) * (_sign(change) * self.trend > settings.approach_noises * expected.noise)
            self.trend = settings.recent_fade * self.trend + change

    def _has_stuck(
        self, reading: float, expected: Expectation, sensor: Sensor, is_fine: bool, settings: Settings
    ) -> bool:
        """A load may cancel what the inputs should have done, but not exactly and for long: a sound reading that
        stands still soon stops surprising the estimator."""
        missed = expected.unlearnt - reading
        unexplained = abs(missed) - settings.frozen_resolutions * sensor.resolution
        chance = settings.frozen_noises * expected.noise
        root = math.sqrt(self.repeats)
        should_have_moved = unexplained > chance * root + self.repeats * self.recent
        still_surprises = unexplained > chance and _sign(missed) * (expected.value - reading) * root > chance
        return (
            (should_have_moved and self.repeats >= settings.frozen_repeats)
            or (still_surprises and 2 * self.repeats >= settings.frozen_patience)
            or (is_fine and self.repeats >= settings.frozen_patience)
        )

    def _judge_jump(self, reading: float, expected: Expectation, sensor: Sensor, settings: Settings) -> None:
        jump = reading - expected.value
        usual = max(
            settings.spike_noises * expected.noise,
            settings.spike_spreads * sensor.spread,
            settings.spike_over_log * sensor.largest,
            settings.spike_over_recent * self.recent,
            settings.frozen_resolutions * sensor.resolution,
        )
        is_spike = REJECTED not in settings.ignored and abs(jump) > usual + expected.move + expected.doubt
        self.jumps = (self.jumps + 1 if _sign(jump) == self.side else 1) if is_spike else 0
        self.side = _sign(jump)
        if is_spike and self.jumps < settings.lasting_jump:
            self.state = REJECTED
            return
        self.state = SOUND
        self.jumps = 0
        if is_spike or not self.repeats:
            self.recent = max(settings.recent_fade * self.recent, abs(jump))


@dataclass(eq=False)
class GapMonitor:
    """SOUND; MISSING; SLOW while a gap is no longer than those between this sensor's last readings; or LOST."""

    state: str = SOUND
    gap: int = 0
    usual: int = 0  # the last gap
    readings: int = 0  # since then

    def judge(self, has_come: bool, horizon: int) -> None:
        if has_come:
            self.usual = self.gap if self.gap else self.usual
            self.readings = 1 if self.gap else self.readings + 1
            self.gap = 0
            self.state = SOUND
            return
        self.gap += 1
        expected = self.usual + 1 if self.readings == 1 and self.usual else 0
        self.state = SLOW if self.gap <= expected else LOST if self.gap >= horizon + expected else MISSING


@dataclass(eq=False)
class ActuatorMonitor:
    """SOUND or STUCK."""

    state: str = SOUND
    misses: int = 0

    def judge(self, asked: float, applied: float, before: float, tolerance: float, *, settings: Settings) -> None:
        """`before` is what had acted until it was asked."""
        is_near = abs(applied - asked) <= tolerance
        enough = max(settings.follow_progress * abs(asked - before), tolerance if is_near else 0)
        has_moved = (applied - before) * _sign(asked - before) > enough
        if has_moved or (is_near and self.state == SOUND):
            self.misses = 0
        else:
            self.misses = min(self.misses + (-1 if is_near else 1), settings.stuck_memory)
        if self.misses >= settings.stuck_steps:
            self.state = STUCK
        elif not self.misses:
            self.state = SOUND


@dataclass(eq=False)
class DriftMonitor:
    """SOUND, or DRIFTING while the innovations are rougher or more one-sided than the log's."""

    state: str = SOUND
    last: float = 0.0
    square: float = 1.0
    bias: float = 0.0

    def judge(self, innovation: float, noise: float, roughness: float, move: float, settings: Settings) -> None:
        """A load shifts the innovations for a while, so their scatter is taken from one to the next."""
        doubt = settings.move_doubt * move
        change = (innovation - self.last) / math.hypot(roughness, doubt)
        size = min(max(innovation / math.hypot(noise, doubt), -settings.bias_cap), settings.bias_cap)
        self.last = innovation
        self.square += settings.drift_rate * (min(change * change / 2, settings.drift_cap) - self.square)
        self.bias += settings.bias_rate * (size - self.bias)
        unlike = max(self.square, settings.drift_on * abs(self.bias) / settings.bias_on)
        self.state = DRIFTING if unlike > (settings.drift_on if self.state == SOUND else settings.drift_off) else SOUND


@dataclass(eq=False)
class SwingMonitor:
    """SOUND, or OSCILLATING while the innovations and the reading swing to and fro with the inputs."""

    state: str = SOUND
    side: int = 0  # of the latest swing
    swings: int = 0
    since_swing: int = 0
    travel: float = 0.0  # of the inputs since then, in spreads
    heading: int = 1  # of the reading itself
    furthest: float = math.nan  # that it has gone that way
    turns: int = 0  # that it has made during those swings

    def judge(
        self, reading: float, expected: Expectation, input_move: float, patience: int, settings: Settings
    ) -> None:
        innovation = reading - expected.value
        large = settings.swing_noises * expected.noise
        self.travel += input_move
        self.since_swing += 1
        if abs(innovation) > large and _sign(innovation) != self.side and self.travel > settings.swing_spreads:
            self.side = _sign(innovation)
            self.swings += 1
            self.since_swing = 0
            self.travel = 0.0
        elif self.since_swing > patience:
            self.side = self.swings = self.since_swing = self.turns = 0
            self.travel = 0.0
        # A wrong gain makes the innovations swing too, while the reading only creeps to its set point.
        back = self.heading * (self.furthest - reading)
        if back > 2 * large:
            self.heading = -self.heading
            self.turns += self.swings > 0
        if back > 2 * large or not back > 0:
            self.furthest = reading
        if self.swings >= settings.swings and self.turns >= settings.turns:
            self.state = OSCILLATING
        elif not self.swings:
            self.state = SOUND

    def excuse(self) -> None:
        """Swings that follow a new set point are not the loop's own."""
        self.swings = min(self.swings, 1)
        self.turns = 0


@dataclass(frozen=True)
class Effort:
    """How hard the loop is trying to bring one output to its set point."""

    error: float  # the set point less the reading
    tolerance: float  # within which it has arrived
    pinned: int  # an input that could help, but is at the end of its range; or -1
    shortfall: float  # what the model says of the reading less the reading, over what the inputs' ranges can do
    is_past_limit: bool


@dataclass(eq=False)
class ResponseMonitor:
    """SOUND; SATURATED while an input at its end makes no headway; or NO_RESPONSE where it has no effect at all."""

    state: str = SOUND
    pinned: int = -1
    strain: int = 0  # steps at an end
    best: float = math.inf  # the size of the error at the last headway
    level: float = math.nan  # at which the reading has stood, off its set point
    still: int = 0  # for so many steps
    way_back: int = 0  # in which a reading that gave no response has to move. 0 for either

    def judge(self, reading: float, effort: Effort, noise: float, horizon: int, settings: Settings) -> None:
        band = settings.still_noises * noise
        if self.state == NO_RESPONSE:
            self._await_response(reading, effort, band)
            return
        if abs(reading - self.level) <= band / 2 and abs(effort.error) > effort.tolerance:
            self.still += 1
        else:
            self.level = reading
            self.still = 0
        patience = settings.strain_horizons * horizon
        self._count_strain(effort, patience, settings)
        if effort.is_past_limit or NO_RESPONSE in settings.ignored:
            return
        shortfall = effort.shortfall * _sign(effort.error)
        has_never_moved = horizon <= self.strain < min(self.still, patience) and shortfall > settings.still_shortfall
        if has_never_moved or (self.strain >= horizon and shortfall > settings.no_effect):
            self.state = NO_RESPONSE
            self.level = reading
            self.way_back = 0 if has_never_moved else _sign(effort.error)

    def _count_strain(self, effort: Effort, patience: int, settings: Settings) -> None:
        if effort.pinned < 0 or abs(effort.error) <= effort.tolerance:
            self.strain = max(self.strain - 2, 0)
        elif abs(effort.error) < (1 - settings.headway) * self.best:
            self.best = abs(effort.error)
            self.strain = 1
        else:
            self.strain = min(self.strain + 1, patience)
            self.pinned = effort.pinned
        if not self.strain:
            self.best = math.inf
            self.state = SOUND
        elif self.strain == patience:
            self.state = SATURATED

    def _await_response(self, reading: float, effort: Effort, band: float) -> None:
        moved = (reading - self.level) * self.way_back if self.way_back else abs(reading - self.level)
        if moved > band + effort.tolerance or effort.is_past_limit:
            self.state = SOUND
            self.strain = self.still = 0
            self.best = math.inf
        elif moved < 0:
            self.level = reading
