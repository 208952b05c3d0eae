"""A forecaster for each disturbance, on the history's calendar, and the scenarios that they give together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.calendar import Calendar
from ..data.history import History
from ..support.arrays import Array, Mask
from ..support.words import joined
from .forecaster import FEW, Forecaster, Observation, Outlook, Setup
from .scenarios import filled, matched
from .silences import from_its_launch

MOST_STEPS = 5_000  # of a history that are learnt from, and that a saved loop keeps
_USUAL_PERIODS = (5, 7, 12)  # tried where the history has no dates
_LONGEST_FOUND = 200
_LEAST_CYCLES = 4  # of a season that no calendar suggests
_LEAST_SEASON_GAIN = 0.9  # what such a season has to leave of the squared error, at most


def _own_period(values: Array, known: Sequence[int]) -> list[int]:
    """A season that the calendar does not suggest, if one explains the values clearly better than those that it
    does.
    """
    steps = np.flatnonzero(np.isfinite(values))
    left = (
        values[steps] - np.polyval(np.polyfit(steps, values[steps], 1), steps) if len(steps) > 2 * FEW else values[:0]
    )
    left = np.clip(left, *np.quantile(left, [0.02, 0.98])) if len(left) else left

    def criterion(period: int) -> float:
        """Hannan and Quinn's, for a mean at each phase."""
        phases = steps % period
        means = np.bincount(phases, left) / np.maximum(np.bincount(phases), 1)
        unexplained = np.mean((left - means[phases]) ** 2) + np.finfo(float).tiny
        return float(np.log(unexplained) + 2 * np.log(np.log(len(left))) * period / len(left))

    if not (tried := range(2, min(len(left) // _LEAST_CYCLES, _LONGEST_FOUND) + 1)):
        return []
    best = min(tried, key=criterion)
    to_beat = min(criterion(period) for period in (1, *known) if period == 1 or 2 * period <= len(left))
    return [best] if criterion(best) < to_beat + np.log(_LEAST_SEASON_GAIN) else []


def setup_for(history: History, disturbance: int, horizon: int, cover: int, profile: Array | None) -> Setup:
    """A borrowed `profile` takes the place of the item's own season of that length."""
    values = history.table[0, -MOST_STEPS:, disturbance]
    values = np.where(history.ran_out[0, -MOST_STEPS:] & (values == 0), np.nan, values)
    profile = np.ones(1) if profile is None else profile
    known = list(history.calendar.seasons if history.calendar.is_dated else _USUAL_PERIODS)
    found = _own_period(values, known) if len(profile) == 1 else []
    sizes = np.abs(values[np.isfinite(values)])
    size = float(np.minimum(sizes, np.quantile(sizes, 0.98)).mean() or sizes.mean()) if sizes.any() else 0.0
    return Setup(
        horizon,
        cover,
        tuple(period for period in dict.fromkeys([*known, *found]) if period != len(profile)),
        size or 1 / max(len(sizes), 1),
        bool((values < 0).any()),
        profile,
    )


@dataclass(frozen=True, eq=False)
class Sighting:
    """What the step at a tick brought, and what had been forecast for it and after it: [step ahead, disturbance]."""

    tick: int
    low: Array
    high: Array
    told: Array | None = None


def sightings_in(history: History, horizon: int) -> list[Sighting]:
    """From its first value on. The user's forecasts count for the steps that they were issued ahead."""
    values = history.table[0]
    is_bound = history.ran_out[0, :, None]
    is_known = np.isfinite(values) & ~(is_bound & (values == 0))
    low = np.where(is_known, values, -np.inf)
    high = np.where(is_known & ~is_bound, values, np.inf)
    steps = range(max(int(is_known.any(axis=1).argmax()), len(values) - MOST_STEPS), len(values) * is_known.any())
    has_forecasts = np.isfinite(history.forecasts).any()
    return [
        Sighting(history.first + k, low[k], high[k], issued(history, k, horizon) if has_forecasts else None)
        for k in steps
    ]


def issued(history: History, step: int, horizon: int) -> Array:
    """The user's forecasts that are known at that step, and NaN for the others: [step ahead, disturbance]."""
    reach = horizon if step == history.steps else min(history.forecast_lead, horizon)
    known = history.forecasts[0, step : step + reach]
    return np.pad(known, ((0, horizon - len(known)), (0, 0)), constant_values=np.nan)


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Never changed in place, so that a step can be taken again."""

    calendar: Calendar
    forecasters: tuple[Forecaster, ...]
    sightings: tuple[Sighting, ...] = ()  # that they have learnt from

    @classmethod
    def of(cls, history: History, horizon: int, cover: int, profiles: Sequence[Array | None] = ()) -> "Forecasts":
        history = from_its_launch(history)
        setups = [
            setup_for(history, d, horizon, cover, profiles[d] if profiles else None)
            for d in range(len(history.disturbances))
        ]
        return cls.blank(history.calendar, setups).after(sightings_in(history, horizon))

    @classmethod
    def blank(cls, calendar: Calendar, setups: Sequence[Setup]) -> "Forecasts":
        return cls(calendar, tuple(map(Forecaster, setups)))

    @property
    def setups(self) -> tuple[Setup, ...]:
        return tuple(one.setup for one in self.forecasters)

    @property
    def horizon(self) -> int:
        return self.forecasters[0].setup.horizon

    @property
    def count(self) -> int:
        """Of the values that the least informed forecaster has learnt from."""
        return min(one.count for one in self.forecasters)

    def after(self, sightings: Sequence[Sighting]) -> "Forecasts":
        if not sightings:
            return self
        forecasters = tuple(one.copy() for one in self.forecasters)
        ticks = np.array([one.tick for one in sightings])[:, None] + np.arange(self.horizon)
        for sighting, phases in zip(sightings, self.calendar.phases(ticks.ravel()).reshape(ticks.shape), strict=True):
            for d, forecaster in enumerate(forecasters):
                told = None if sighting.told is None else sighting.told[:, d]
                forecaster.learn(phases, Observation(sighting.low[d], sighting.high[d], told))
        return Forecasts(self.calendar, forecasters, (*self.sightings, *sightings)[-MOST_STEPS:])

    def skipped(self, start: int, stop: int) -> "Forecasts":
        """Past steps of which nothing is known. The seasons keep to the calendar, so a long gap costs no more."""
        unknown = np.full(len(self.forecasters), np.inf)
        return self.after([Sighting(tick, -unknown, unknown) for tick in range(max(start, stop - self.horizon), stop)])

    def outlooks(self, tick: int, told: Array, is_seen: Mask) -> list[Outlook]:
        """From that tick on. Where `told` has a number it replaces the forecast, and `is_seen` makes the first
        one sure.
        """
        phases = self.calendar.phases(tick + np.arange(self.horizon + 1))
        found = []
        for forecaster, values, is_known in zip(self.forecasters, told.T, is_seen, strict=True):
            outlook = forecaster.outlook(phases[:-1])
            if is_known:
                (ahead := forecaster.copy()).learn(phases[:-1], Observation(values[0], values[0]))
                later = ahead.outlook(phases[1:])
                outlook = replace(
                    later, mean=np.append(values[0], later.mean[:-1]), scale=np.append(0, later.scale[:-1])
                )
            is_told = np.isfinite(values) & (outlook.scale > 0)
            if is_told.any():
                ratio, bias = forecaster.told_over_own()
                scale = outlook.scale * ((values != 0) | (outlook.floor < 0))  # a shop that is closed sells nothing
                mean = np.where(is_told, values + bias * scale, outlook.mean)
                floor = outlook.floor if (values[is_told] >= 0).all() else -np.inf
                outlook = replace(
                    outlook, mean=mean, scale=np.where(is_told, ratio * scale, outlook.scale), floor=floor
                )
            found.append(outlook)
        return found

    def matched_errors(self, outlooks: Sequence[Outlook], count: int) -> Array:
        """In scales: [scenario, step, disturbance]."""
        weights = [
            np.maximum(one.scale, 1e-6 * one.scale.max()) if one.scale.any() else one.scale + 1 for one in outlooks
        ]
        drawn = [
            matched(errors, own, count, seed=len(self.sightings))
            for errors, own in zip(self._errors(outlooks), weights, strict=True)
        ]
        return np.stack(drawn, axis=-1)

    def past_errors(self, outlooks: Sequence[Outlook]) -> Array:
        """The same for each past forecast that all have made, the oldest first."""
        generator = np.random.default_rng(0)
        errors = [filled(own, generator) for own in self._errors(outlooks)]
        return np.stack([own[-min(map(len, errors)) :] for own in errors], axis=-1)

    def _errors(self, outlooks: Sequence[Outlook]) -> list[Array]:
        """Where the first step is sure, the errors begin a step later."""
        errors = (one.errors() for one in self.forecasters)
        return [
            own[:, np.maximum(np.arange(self.horizon) - (outlook.scale[0] == 0), 0)]
            for own, outlook in zip(errors, outlooks, strict=True)
        ]

    def shifted(self, since: int, by: int) -> "Forecasts":
        """As if the last `since` steps had come `by` steps later."""
        moved = [replace(one, tick=one.tick + by) for one in self.sightings[-since:]]
        return Forecasts.blank(self.calendar, self.setups).after([*self.sightings[:-since], *moved])

    def describe(self, disturbance: int) -> str:
        forecaster = self.forecasters[disturbance]
        names = {str(period): f"a {name} season" for period, name in self.calendar.seasons.items()}
        names |= {"trend": "a trend", "memory": "a memory of its last error"}
        parts = [names.get(kind, f"a season of {kind} steps") for kind in forecaster.findings()]
        if len(forecaster.setup.profile) > 1:
            parts.append("the other items' season")
        return joined(["its level", *parts])


def paths_of(outlooks: Sequence[Outlook], errors: Array) -> Array:
    """Indexed [scenario, step, disturbance], as the errors are."""
    return np.stack([outlook.paths(errors[..., d]) for d, outlook in enumerate(outlooks)], axis=-1)
