"""A bank of exponential smoothers, each weighed by its recent errors over the lead time. Nothing is fitted.

A member's forecast k = 1, 2, ... steps ahead is

    (level + trend * (phi + ... + phi^k)) * (1 + trust * season) + carry^k * last error,

and the season is added in place of multiplied where the series can be negative.
"""

import copy
import itertools
import math
from dataclasses import dataclass, fields

import numpy as np

from ..support.arrays import Array, Indices

_LEVEL_GAINS = (0.005, 0.05, 0.2, 0.6)
_TREND_GAINS = (0.0, 0.03, 0.15)
_SEASON_GAINS = (0.01, 0.1, 0.3)
_SEASON_TRUSTS = (0.6, 1.0)
_DAMPING = 0.98  # phi, which also keeps the carry from reaching 1
# How likely a member is before any value, beside a steady one. Without that, a short history is over-fitted.
_QUICK_PRIOR = 0.3
_TREND_PRIOR = 0.1
_SEASON_PRIOR = 1 / 30
_SHIFT_MEMORY = 0.6  # of the run of errors that shows a shift of the level
_LARGE_ERROR = 2.5  # standard deviations. No single error counts for more, so an outlier is no shift
_SHIFT = 3.8  # of that run, which two large errors in a row reach, and chance seldom does
_TINY = 1e-300
FORGETTING = 0.995  # of a member's record at each step


@dataclass
class Members:
    """Each field has an entry for each member, along its last axis."""

    level_gain: Array
    trend_gain: Array
    carries: Array  # 1 where the last error is carried forward
    restarts: Array  # 1 where the level is learnt afresh after a shift
    prior: Array
    period: Indices
    season_gain: Array
    trust: Array
    level: Array
    trend: Array
    season: Array  # [phase, member]
    last_error: Array
    run: Array  # a fading sum of the errors, in their standard deviations
    age: Array  # the values that the level has been learnt from
    covariances: Array  # of the errors: [lag 0 or 1, member]
    loss: Array
    totals: Array  # its forecasts of the lead time's total that are still open: [oldest first, member]

    @classmethod
    def plain(cls, level: float, longest_period: int, cover: int) -> "Members":
        steady = itertools.product(_LEVEL_GAINS, _TREND_GAINS, (0, 1), [0])
        level_gain, trend_gain, carries, restarts = np.array([*steady, (_LEVEL_GAINS[0], 0, 0, 1)]).T.copy()
        zeros = np.zeros(len(carries))
        return cls(
            level_gain,
            trend_gain,
            carries,
            restarts,
            prior=np.where(level_gain > _LEVEL_GAINS[1], _QUICK_PRIOR, 1) * np.where(trend_gain > 0, _TREND_PRIOR, 1),
            period=np.ones(len(zeros), dtype=np.intp),
            season_gain=zeros,
            trust=zeros,
            level=zeros + level,
            trend=zeros,
            season=np.zeros((longest_period, len(zeros))),
            last_error=zeros,
            run=zeros,
            age=zeros,
            covariances=np.zeros((2, len(zeros))),
            loss=zeros,
            totals=np.full((cover, len(zeros)), np.nan),
        )

    def take(self, which: Indices) -> "Members":
        return Members(*(getattr(self, field.name)[..., which] for field in fields(self)))


class SmootherBank:
    """`size` is the series' usual size, and `cover` the lead time and one step."""

    def __init__(self, periods: tuple[int, ...], horizon: int, cover: int, size: float, is_signed: bool) -> None:
        self._periods = periods
        self._cover = cover
        self._is_signed = is_signed
        self._least_level = size / 50
        self._ahead = np.arange(1, horizon + 1)[:, None]
        self._trend_reach = np.cumsum(_DAMPING**self._ahead, axis=0)
        self._members = Members.plain(0.0, max(periods, default=1), cover)
        self._first_cycles: list[tuple[int, float]] = []  # phases and values, until every season has begun
        self._recent = [math.nan] * cover
        self._most_season = np.inf if is_signed else 0.0  # the largest value so far
        self._learnt = 0  # values so far
        self._scored = 0.0  # and the discounted count of those in the losses
        self._errors = 0.0  # and in the covariances

    def copy(self) -> "SmootherBank":
        twin = copy.copy(self)
        twin._members = copy.deepcopy(self._members)
        twin._first_cycles = self._first_cycles.copy()
        return twin

    def _unit(self, level: Array) -> Array | float:
        """What a season is a share of."""
        return 1.0 if self._is_signed else np.maximum(level, self._least_level)

    @property
    def _weights(self) -> Array:
        """The likelihood of each member's losses. Those overlap, so `cover` of them count as one."""
        loss = self._members.loss + 1e-15 * self._least_level
        weights = self._members.prior * (loss.min() / loss) ** (self._scored / (2 * self._cover))
        return np.asarray(weights / weights.sum())

    @property
    def _carry(self) -> Array:
        variance, covariance = self._members.covariances
        return np.asarray(self._members.carries * np.minimum(np.maximum(covariance / (variance + _TINY), 0), _DAMPING))

    def shares(self) -> dict[str, float]:
        """The weight that lies on members with a trend, with a memory, and with each season, by its period."""
        members = self._members
        kinds = {"trend": members.trend_gain > 0, "memory": self._carry > 1 / 3}
        kinds |= {str(period): members.period == period for period in self._periods}
        return {kind: float(self._weights @ chosen) for kind, chosen in kinds.items()}

    def forecast(self, phases: Indices) -> Array:
        """For the steps that have those phases. `learn` takes the value of the first."""
        members = self._members
        level = members.level + self._trend_reach * members.trend
        plain = level
        if self._periods:
            seasons = members.season[phases[:, None] % members.period, np.arange(len(members.period))]
            # A share that was learnt at a low level, as at a launch, must not grow past all that has been seen.
            plain = level + np.minimum(members.trust * seasons * self._unit(level), self._most_season)
        each = plain + self._carry**self._ahead * members.last_error
        each = each if self._is_signed else np.maximum(each, 0)
        self._expected = plain[0]
        self._total = each[: self._cover].sum(axis=0)
        return np.asarray(each @ self._weights)

    def learn(self, phase: int, value: float, unit: float) -> None:
        """NaN is a step with no value. `unit` is the size by which this step's errors are divided."""
        members = self._members
        members.totals[:-1] = members.totals[1:]
        members.totals[-1] = self._total
        self._recent = [*self._recent[1:], value]
        misses = (sum(self._recent) - members.totals[0]) / unit
        if self._learnt > self._cover and not math.isnan(misses[0]):
            members.loss = FORGETTING * members.loss + misses**2
            self._scored = FORGETTING * self._scored + 1
        members.trend = _DAMPING * members.trend
        members.level = members.level + members.trend
        if math.isnan(value):
            members.last_error = self._carry * members.last_error
            return
        self._most_season = max(self._most_season, value)
        self._follow(phase, value, unit)
        self._learnt += 1
        if self._learnt <= len(members.season):
            self._first_cycles.append((phase, value))
        for period in self._periods:
            if self._learnt == period:
                self._begin_season(period)
            elif self._learnt % period == 0:
                self._centre_season(period)

    def _follow(self, phase: int, value: float, unit: float) -> None:
        members = self._members
        error = value - self._expected
        if self._learnt > self._cover:
            self._look_for_a_shift(error / unit)
            members.covariances = FORGETTING * members.covariances + error / unit**2 * np.array(
                [error, members.last_error]
            )
            self._errors = FORGETTING * self._errors + 1
        members.last_error = error
        members.age = members.age + 1
        shift = np.maximum(members.level_gain, 1 / members.age) * error
        if self._periods:
            slot = phase % members.period, np.arange(len(error))
            season = members.season[slot]
            shift /= 1.0 if self._is_signed else np.maximum(1 + members.trust * season, 0.5)
        members.level = members.level + shift
        if self._learnt > 2 * self._cover:
            members.trend = members.trend + members.trend_gain * shift
        if not self._periods:
            return
        gain = np.maximum(members.season_gain, 1 / (self._learnt // members.period + 1))
        share = (value - members.level) / self._unit(members.level)
        if not self._is_signed:
            share = np.minimum(share, members.period)  # a phase cannot take more than its whole cycle
        members.season[slot] = season + gain * (share - season)

    def _look_for_a_shift(self, error: Array) -> None:
        members = self._members
        deviation = np.sqrt(members.covariances[0] / max(self._errors, 1) + _TINY)
        members.run = _SHIFT_MEMORY * members.run + np.minimum(
            np.maximum(error / deviation, -_LARGE_ERROR), _LARGE_ERROR
        )
        has_shifted = np.abs(members.run) * members.restarts > _SHIFT
        if has_shifted.any():
            members.age = np.where(has_shifted, 0, members.age)
            members.run = np.where(has_shifted, 0, members.run)

    def _begin_season(self, period: int) -> None:
        """After its first cycle, each plain member gets seasonal twins, which start from that cycle and its record."""
        members = self._members
        phases, values = np.transpose(self._first_cycles)
        plain = np.flatnonzero(members.period == 1)
        twins, gains, trusts = np.transpose([*itertools.product(plain, _SEASON_GAINS, _SEASON_TRUSTS)])
        new = slice(len(members.period), None)
        self._members = members = members.take(np.append(np.arange(new.start), twins.astype(np.intp)))
        members.period[new] = period
        members.prior[new] *= _SEASON_PRIOR
        members.season_gain[new] = gains
        members.trust[new] = trusts
        members.level[new] = values.mean()
        for state in (members.trend, members.last_error, members.season):
            state[..., new] = 0
        profile = (values - values.mean()) / self._unit(values.mean())
        members.season[phases.astype(np.intp) % period, new] = profile[:, None]

    def _centre_season(self, period: int) -> None:
        """Move the season's mean into the level."""
        members = self._members
        own = members.period == period
        mean = members.season[:period, own].mean(axis=0)
        members.level[own] += members.trust[own] * mean * self._unit(members.level[own])
        factor = 1.0 if self._is_signed else np.maximum(1 + members.trust[own] * mean, 0.1)
        members.season[:period, own] = (members.season[:period, own] - mean) / factor
