"""One disturbance's forecaster: it goes on learning, and keeps the record of its own errors."""

import copy
import math
from dataclasses import dataclass
from itertools import islice
from statistics import NormalDist, median_low

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..support.arrays import Array, Indices, Mask
from .scatter import WILD, Scatter
from .smoothers import FORGETTING, SmootherBank

REMEMBERED = 730  # forecasts whose errors are kept
FEW = 8  # values or errors, with fewer of which little can be said
_DRIFT = 1.8  # scales, which chance gives the median of a few errors in one step of a thousand
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill [0, 1) evenly, and so serve as draws that need no seed
_NORMAL = np.array([NormalDist(0, (np.pi / 2) ** 0.5).inv_cdf((i + 0.5) / FEW) for i in range(FEW)])  # mean size 1


@dataclass(frozen=True, eq=False)
class Setup:
    """What is settled before a forecaster sees its first value."""

    horizon: int
    cover: int  # the lead time and one step
    periods: tuple[int, ...]  # of the seasons that are tried
    size: float  # of a usual value
    is_signed: bool
    profile: Array  # a season that is borrowed from other items, as a factor for each phase


@dataclass(frozen=True, eq=False)
class Observation:
    """What one step brought lies from `low` to `high`. `told` is the user's forecast from that step on, or NaN."""

    low: float = -np.inf
    high: float = np.inf
    told: Array | None = None


@dataclass(frozen=True, eq=False)
class Outlook:
    """A value k steps ahead is mean[k] + scale[k] * error. It is at least `floor`, and within `reach` of that mean.

    An error from a quiet time is many scales large, and without a reach it would grow with each rise of the scale.
    """

    mean: Array
    scale: Array
    floor: float
    reach: float

    def paths(self, errors: Array) -> Array:
        deviations = np.clip(self.scale * errors, -self.reach, self.reach)
        return np.asarray(np.maximum(self.mean + deviations, self.floor))


class Forecaster:
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.count = 0  # of the values that it has learnt from
        self._bank = SmootherBank(setup.periods, setup.horizon, setup.cover, setup.size, setup.is_signed)
        self._scatter = Scatter(setup.periods)
        self._usual = setup.size
        self._wildest = 0.0
        self._lowest = np.inf  # of the values so far
        self._highest = -np.inf
        self._floor = -np.inf if setup.is_signed else 0.0
        self._record: list[tuple[float, float, Array, Array, Array]] = []  # value, tamed; mean, scale and told
        self._untold = np.full(setup.horizon, np.nan)
        self._one_step_errors: list[float] = []

    def copy(self) -> "Forecaster":
        twin = copy.copy(self)
        twin._bank = self._bank.copy()
        twin._scatter = self._scatter.copy()
        twin._record = self._record[-REMEMBERED:]
        twin._one_step_errors = self._one_step_errors[-REMEMBERED:]
        return twin

    def outlook(self, phases: Indices) -> Outlook:
        """Its own forecast of the steps that have those phases. Counts scatter with the root of their level."""
        setup = self.setup
        self._factors = setup.profile[phases % len(setup.profile)]
        mean = self._bank.forecast(phases) * self._factors
        self._units = np.ones(len(mean)) if setup.is_signed else np.sqrt(mean + (self._usual / 5 + setup.size / 500))
        guess = setup.size if setup.is_signed else max(setup.size**0.5 / 3, min(1.0, setup.size**0.5))
        reach = self._highest - self._lowest if self.count > 2 * FEW else np.inf
        return Outlook(mean, self._units * self._scatter.forecast(phases, guess), self._floor, reach)

    def learn(self, phases: Indices, seen: Observation) -> None:
        """Move on by the step that has the first of those phases."""
        outlook = self.outlook(phases)
        told = self._untold if seen.told is None else seen.told
        mean = outlook.mean.item(0)
        scale = outlook.scale.item(0)
        is_closed = told[0] == seen.high == 0 < mean - scale  # as was announced, which says nothing of other days
        value = np.nan if is_closed else self._within(seen, mean, scale)
        is_wild = self.count >= FEW and abs(value - mean) > WILD * scale
        tamed = self._tamed(value, mean, scale) if is_wild else value
        if self.count:
            self._record.append((value, tamed, outlook.mean, outlook.scale, told))
        # In the unit of a silence, the first sale would outweigh all later errors in the members' records.
        unit = self._units[0] if self.setup.is_signed else max(self._units[0], math.sqrt(abs(tamed) / WILD))
        self._bank.learn(phases[0], tamed / self._factors[0], unit / self._factors[0])
        if math.isnan(value):
            return
        if self.count:
            self._scatter.learn(phases[0], abs(tamed - mean) / self._units[0])
            self._one_step_errors.append((tamed - mean) / scale)
        self.count += 1
        self._lowest = min(self._lowest, value)
        self._highest = max(self._highest, value)
        self._usual += max(1 / 50, 1 / self.count) * (abs(tamed) - self._usual)
        self._wildest = max(FORGETTING * self._wildest, 2 * abs(tamed - mean))
        self._floor = self._floor if value >= -1e-6 * self.setup.size else -np.inf

    def _last_sales(self) -> list[float]:
        sales = (value for value, *_ in reversed(self._record[-REMEMBERED:]) if abs(value) > 0)
        return list(islice(sales, FEW))

    def _tamed(self, value: float, mean: float, scale: float) -> float:
        """A sale like the earlier ones is learnt in full, however far a silence has shrunk the scale."""
        sales = self._last_sales()
        usual = median_low([*sales, value]) if sales else mean
        lowest = min(mean - WILD * scale, usual)
        highest = max(mean + WILD * scale, usual)
        return min(max(value, lowest), highest)

    def _within(self, seen: Observation, mean: float, scale: float) -> float:
        """Sales are not demand: a value of which only a bound is known is drawn from the forecast, within that
        bound.
        """
        if seen.low == seen.high:
            return seen.low
        if seen.low <= self._floor and seen.high == np.inf:
            return np.nan
        if not self.count:
            return seen.low if np.isfinite(seen.low) else seen.high
        possible = np.sort(mean + scale * np.append(self._one_step_errors[-REMEMBERED:], _NORMAL))
        possible = possible[(possible >= seen.low) & (possible <= seen.high)]
        if not len(possible):
            return (
                min(seen.low + scale, seen.high) if seen.low > mean else max(seen.high - scale, seen.low, self._floor)
            )
        return float(possible[int(self.count * _GOLDEN % 1 * len(possible))])

    def _past(self) -> tuple[Array, ...]:
        """The values, the tamed values, the means, the scales and what was told, each indexed [forecast, step
        ahead].
        """
        if not self._record:
            return (np.zeros((0, self.setup.horizon)),) * 5
        values, tamed, means, scales, told = map(np.array, zip(*self._record[-REMEMBERED:], strict=True))
        ahead = (sliding_window_view(np.append(one, self._untold[1:]), len(self._untold)) for one in (values, tamed))
        # An error from a time when nothing sold is no share of today's scale.
        scales = np.maximum(scales, scales[-1].mean() / 3 * scales / scales.mean(axis=1, keepdims=True))
        return *ahead, means, scales, told

    def one_off(self) -> int | None:
        """How many steps ago a value lay that is wild, and far wilder than any other. It stays out of the paths."""
        values, _, means, scales, _ = self._past()
        sizes = np.nan_to_num(np.abs(values - means)[FEW:, 0] / scales[FEW:, 0])
        if len(sizes) < 3 * FEW or sizes.max() <= max(WILD, 2 * np.sort(sizes)[-2]):
            return None
        return int(len(sizes) - sizes.argmax())

    def _from_a_quiet_time(self) -> Mask:
        """By forecast. Their many errors of 0 would thin out the tail, so they go once there are enough others."""
        scales = np.array([scale.mean() for _, _, _, scale, _ in self._record[-REMEMBERED:]])
        is_quiet = WILD * scales < scales[-1:]
        has_enough_others = (~is_quiet).sum() >= 2 * FEW + self.setup.horizon
        return np.asarray(is_quiet & has_enough_others)

    def errors(self) -> Array:
        """Its past errors in scales, indexed [forecast, step ahead], with NaN where the value is not known.

        Half of their mean is taken out, since the forecaster has partly learnt that already.
        """
        values, tamed, means, scales, _ = self._past()
        means[self._from_a_quiet_time()] = np.nan
        usual = (tamed - means) / scales
        errors = usual if self.one_off() else (values - means) / scales
        settling = min(len(errors) // 4, max(self.setup.periods, default=0) * 2, 2 * FEW)
        errors = errors[settling:]
        known = np.isfinite(errors).sum(axis=0)
        errors = errors - np.nansum(usual[settling:], axis=0) / np.maximum(2 * known, FEW)
        if known[0] >= 2 * FEW:
            return np.asarray(errors)
        spare = np.full((FEW, errors.shape[1]), np.nan)
        spare[:, 0] = _NORMAL
        return np.vstack([spare, errors])

    def told_over_own(self) -> tuple[Array, Array]:
        """For each step ahead: the size of the errors of what it was told over that of its own, and their mean
        in scales.

        A step ahead for which too little has been told takes the figures of the one before it.
        """
        values, _, means, scales, told = self._past()
        misses = (values - told) / scales
        is_told = np.isfinite(misses)
        counts = is_told.sum(axis=0)
        bias = np.nansum(misses, axis=0) / np.maximum(counts + FEW, 1)
        own = np.where(is_told, (values - means) / scales, 0)
        ratio = np.sqrt((np.nansum((misses - bias) ** 2, axis=0) + 1e-12) / ((own**2).sum(axis=0) + 1e-12))
        source = np.maximum.accumulate(np.where(counts >= FEW, np.arange(1, len(counts) + 1), 0))
        return np.append(1.0, ratio)[source], np.append(0.0, bias)[source]

    def rms_error(self) -> float:
        """A step ahead: of what it was told, and elsewhere of its own forecast."""
        values, _, means, _, told = self._past()
        misses = (values - np.where(np.isnan(told), means, told))[:, 0]
        return float(np.sqrt(np.ma.masked_invalid(misses**2).mean() or 0.0))

    def wildest(self) -> float:
        """A deviation from the forecast that is out of all proportion to the values so far.

        Where nothing has sold yet, one unit stands in for the scale.
        """
        sales = self._last_sales()
        usual_sale = abs(median_low(sales)) if sales else WILD
        return max(self._wildest, self._usual, usual_sale)

    def is_surprised(self) -> bool:
        """Whether any of its last errors was large."""
        return max(map(abs, self._one_step_errors[-FEW:]), default=0.0) > WILD / 3

    def is_drifting(self) -> bool:
        """Whether most of its last errors lie far to one side."""
        return self.count > 2 * FEW and bool(abs(np.median(self._one_step_errors[-FEW - 1 :])) > _DRIFT)

    def findings(self) -> list[str]:
        """What most of the bank's weight lies on: "trend", "memory", or the period of a season."""
        return [kind for kind, share in self._bank.shares().items() if share > (0.9 if kind == "trend" else 0.5)]
