"""One input's effect on one output: lags, a zero and a dead time. Time counts in logged rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from ..core.effects import INTEGRATES, NONE, SETTLES
from ..support.arrays import Array

QUICKEST = 0.08  # rows: a quicker lag has died out by the next one
_LEAST_DAMPING, _MOST_DAMPING = 0.02, 40.0  # from a ringing belt to two lags that are 6,000 times apart
_NUDGE = 1e-6
_FAR_APART = 10.0  # two lags, of which the slower then begins as a ramp


@dataclass(frozen=True)
class Form:
    lags: int
    has_zero: bool = False
    integrates: bool = False
    repeats: int = 1  # of its lags, one after the other


LAG = Form(1)
TWO_LAGS = Form(2)  # which ring, at a damping below 1
LEAD_LAGS = Form(2, has_zero=True)  # an inverse response, an overshoot, or a slow effect beside a quick one
RAMP = Form(1, integrates=True)
LEAD_RAMP = Form(1, has_zero=True, integrates=True)
FOUR_LAGS = Form(2, repeats=2)  # many small lags, whose slow start is no dead time
LEAD_FOUR_LAGS = Form(2, has_zero=True, repeats=2)

GAIN, DEAD_TIME, LOG_TIME, LOG_DAMPING, LEAD = range(5)


def _delayed(values: Array, rows: int) -> Array:
    """The first value stands for all before it."""
    return np.concatenate([np.full(min(rows, len(values)), values[0]), values[: max(len(values) - rows, 0)]])


@dataclass(frozen=True, eq=False)
class Pair:
    """(gain + lead x time x s) exp(-dead time x s) / (time^2 s^2 + 2 damping x time x s + 1), or with less of that."""

    column: int  # among the inputs and the measured disturbances
    form: Form
    values: Array  # by GAIN ... LEAD, of which the form reads some

    @classmethod
    def lag(cls, column: int, gain: float, dead_time: float, time: float) -> "Pair":
        return cls(column, LAG, np.array([gain, dead_time, np.log(time), 0.0, 0.0]))

    @property
    def free(self) -> list[int]:
        return [GAIN, DEAD_TIME, LOG_TIME, *[LOG_DAMPING] * (self.form.lags == 2), *[LEAD] * self.form.has_zero]

    @property
    def kind(self) -> int:
        return NONE if not self.values[GAIN] else INTEGRATES if self.form.integrates else SETTLES

    @property
    def time(self) -> float:
        return float(np.exp(self.values[LOG_TIME]))

    @property
    def rates(self) -> np.ndarray:
        """The poles in continuous time, the slowest first."""
        if self.form.lags == 1:
            return np.array([-1 / self.time])
        damping = np.exp(self.values[LOG_DAMPING])
        return np.asarray((-damping + np.array([1, -1]) * np.emath.sqrt(damping**2 - 1)) / self.time)

    @property
    def slowest(self) -> float:
        """The longest time constant."""
        return float(-1 / self.rates[0].real)

    def with_free(self, values: Array) -> "Pair":
        changed = self.values.copy()
        changed[self.free] = values
        return replace(self, values=changed)

    def ends(self, dead_times: tuple[float, float], longest: float, sign: int) -> Array:
        """The least and the most of each free value."""
        gains = {1: (0, np.inf), -1: (-np.inf, 0)}.get(sign, (-np.inf, np.inf))
        times = np.log([QUICKEST, longest])
        dampings = np.log([_LEAST_DAMPING, _MOST_DAMPING])
        return np.array([gains, dead_times, times, dampings, (-np.inf, np.inf)])[self.free].T

    def denominator(self, every: int = 1) -> Array:
        """Of the lags, in powers of 1/z, for a step of so many rows."""
        poles = np.exp(self.rates * every)
        return np.array([1, -poles[0]] if len(poles) == 1 else [1, -poles.sum().real, poles.prod().real])

    def _lagged(self, inputs: Array) -> Array:
        denominator = self.denominator()
        lagged = inputs - inputs[0]
        for _ in range(self.form.repeats):
            lagged = lfilter([denominator.sum()], denominator, lagged)
        lagged += inputs[0]
        return np.asarray(lagged.cumsum() if self.form.integrates else lagged)

    def _output(self, lagged: Array) -> Array:
        shaped = self.values[GAIN] * lagged
        if self.form.has_zero:
            shaped[1:] += self.values[LEAD] * max(self.time, 1) * np.diff(lagged)
        whole, part = divmod(self.values[DEAD_TIME], 1)
        return np.asarray((1 - part) * _delayed(shaped, int(whole) + 1) + part * _delayed(shaped, int(whole) + 2))

    def response(self, inputs: Array) -> Array:
        """From rest under the first input. An input acts on the next row at the earliest."""
        return self._output(self._lagged(inputs))

    def derivatives(self, inputs: Array) -> Array:
        """Of the response, a row for each free value."""
        lagged = self._lagged(inputs)
        nominal = self._output(lagged)
        found = []
        for place in self.free:
            nudged = replace(self, values=self.values + _NUDGE * (np.arange(len(self.values)) == place))
            own = nudged._lagged(inputs) if place in (LOG_TIME, LOG_DAMPING) else lagged
            found.append((nudged._output(own) - nominal) / _NUDGE)
        return np.array(found)

    def step_response(self, rows: int) -> Array:
        """The output 1, 2, ... rows after a unit step."""
        return self.response(np.append(0.0, np.ones(rows + 1)))[2:]

    def with_slow_mode(self, time: float) -> "Pair":
        """A pair that begins about alike, and has a zero and a lag of that time. An infinite one integrates."""
        gain, dead = self.values[[GAIN, DEAD_TIME]]
        quick = max(min(float(-1 / self.rates[-1].real), time / 4), QUICKEST)
        kick = self.form.has_zero * self.values[LEAD] * max(self.time, 1)
        if self.form.integrates:
            jump, slope = kick, gain
        elif self.slowest > min(time / 4, _FAR_APART * quick):
            jump, slope = kick / self.slowest, gain / self.slowest
        else:
            jump, slope = gain, 0.0
        if self.form.lags == 1 and not self.form.integrates and slope:
            quick = 1.0
        if np.isinf(time):
            return Pair(self.column, LEAD_RAMP, np.array([slope, dead, np.log(quick), 0.0, jump / max(quick, 1)]))
        mean = np.sqrt(time * quick)
        values = [
            slope * time + jump,
            dead,
            np.log(mean),
            np.log((time + quick) / (2 * mean)),
            jump * time / max(mean, 1),
        ]
        return Pair(self.column, LEAD_LAGS, np.array(values))

    def starts_as(self, form: Form) -> list["Pair"]:
        """Pairs of another form that respond about alike, from which a fit of that form can start."""
        gain = self.values[GAIN]
        dead = self.values[DEAD_TIME]
        time = self.slowest

        def pair(gain: float, dead: float, time: float, damping: float = 1.0, lead: float = 0.0) -> Pair:
            return Pair(self.column, form, np.array([gain, dead, np.log(max(time, QUICKEST)), np.log(damping), lead]))

        def two_lags(dead: float, quick: float, lead: float = 0.0) -> Pair:
            mean = np.sqrt(time * quick)
            return pair(gain, dead, mean, (time + quick) / (2 * mean), lead * gain / max(mean, 1))

        quick = max(dead / 2, 0.5)
        if form.integrates:
            slope = gain if self.form.integrates else gain / time
            if form.has_zero:
                return [pair(slope, 0, quick, lead=-slope)]
            return [pair(slope, dead / 2, quick), pair(slope, dead, 2 * QUICKEST)]
        if form == TWO_LAGS:
            return [two_lags(dead / 2, quick), pair(gain, dead / 2, (time + dead / 2) / 2, 0.7)]
        if form.repeats > 1:  # the same mean time, in twice the lags
            lead = self.values[LEAD] * 2 if self.form.has_zero else 0.0
            return [pair(gain, dead / 2, self.time / 2 + dead / 8, min(np.exp(self.values[LOG_DAMPING]), 2), lead)]
        same = replace(self, form=form) if self.form == TWO_LAGS else two_lags(dead / 2, quick)
        return [same, two_lags(dead / 4, quick, lead=-dead / 2), two_lags(dead, 10 * time, lead=7 * time)]
