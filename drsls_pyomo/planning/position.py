"""Where a planning loop stands, and how the news of a step moves it on. Nothing is changed in place."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.alarm import Alarm, Status
from ..core.schedule import Schedule
from ..support.arrays import Array, Indices, Mask
from .brief import Brief
from .forecasts import MOST_STEPS, Forecasts, Sighting
from .planner import Planner
from .radius import Ledger
from .readings import LastStep
from .scatter import WILD
from .slips import season_slip


@dataclass(frozen=True, eq=False)
class Entry:
    """One step of the log."""

    tick: int
    row: Array
    status: Status


@dataclass(frozen=True, eq=False)
class Position:
    """Tables by step begin with the present one."""

    tick: int
    past: Array  # the steps up to the present one, which holds its inputs too once they are decided
    late: Array  # [step, input]: what arrives beyond what `past` brings
    told: Array  # [step, disturbance]: the user's forecast, or NaN
    stays: int  # the step from which that only repeats its last entry
    schedule: Schedule
    forecasts: Forecasts
    waits: Indices  # by input: the steps for which its dwell still holds it
    unread: Indices  # by output, and then by disturbance: the steps since it was last known
    doubted: Mask  # by output: whether its last reading was implausible
    decisions: int = 0  # since the start or a reset
    knows_time: bool = False
    errors: Array | None = None  # the scenarios' matched errors
    errors_age: int = 0
    held: Array | None = None  # the last plan's mean inputs
    ledgers: tuple[Ledger, ...] = ()  # by table of limits with a beta
    scatters: tuple[float, ...] = ()  # and the same
    status: Status = "ok"
    alarms: tuple[Alarm, ...] = ()
    log: tuple[Entry, ...] = ()

    @classmethod
    def start(cls, brief: Brief, forecasts: Forecasts, tick: int, told: Array) -> "Position":
        balances = brief.balances
        return cls(
            tick,
            brief.start,
            np.zeros((brief.horizon, balances.m)),
            told,
            len(told),
            Schedule.stated(brief.task),
            forecasts,
            np.zeros(balances.m, dtype=np.intp),
            np.zeros(balances.n + len(balances.disturbances), dtype=np.intp),
            np.zeros(balances.n, dtype=bool),
        )

    def moved_to(self, tick: int) -> "Position":
        """Before its first decision. What is in transit stays so."""
        return replace(
            self,
            tick=tick,
            told=later(self.told, tick - self.tick, self.forecasts.horizon, np.nan),
            forecasts=self.forecasts.skipped(self.tick, tick),
        )

    def on_the_way(self, brief: Brief) -> Array:
        """[step, input]: all that will arrive with no further order."""
        balances = brief.balances
        found = self.late.copy()
        for u, lead in enumerate(balances.leads):
            found[:lead, u] += self.past[balances.depth - lead : -1, balances.n + u]
        return found

    def with_open_orders(self, brief: Brief, orders: Array) -> "Position":
        """`orders` is indexed [step, input]. An input whose column is NaN keeps its own record."""
        steps = max(len(orders), len(self.late))
        late, own, orders = (later(table, 0, steps, 0.0) for table in (self.late, self.on_the_way(brief), orders))
        return replace(self, late=np.where(np.isnan(orders).any(axis=0), late, late + orders - own))


@dataclass(frozen=True, eq=False)
class News:
    """The arguments of a step, checked. NaN stands for what was not given."""

    reading: Array
    tick: int | None = None
    applied: Array | None = None
    seen: Array | None = None
    open_orders: Array | None = None  # [step from this one, input]


def later(table: Array, steps: int, least_length: int, filler: float) -> Array:
    """A table by step, so many steps on."""
    kept = table[steps:] if steps >= 0 else table[:0]
    return np.vstack([kept, np.full((max(least_length - len(kept), 0), table.shape[1]), filler)])


def seen_now(brief: Brief, position: Position) -> Mask:
    return np.asarray(brief.seen_first & np.isfinite(position.told[0]))


def last_step(brief: Brief, position: Position, seen: Array | None) -> LastStep:
    is_seen = seen_now(brief, position)
    outlooks = position.forecasts.outlooks(position.tick, position.told[: brief.horizon], is_seen)
    own = position.forecasts.forecasters
    expected = np.array([one.mean[0] for one in outlooks])
    wild = [max(WILD * one.scale[0], forecaster.wildest()) for one, forecaster in zip(outlooks, own, strict=True)]
    if seen is not None:
        expected = np.where(np.isnan(seen), expected, seen)
        is_seen = is_seen | np.isfinite(seen)
    floors = np.minimum([one.floor for one in outlooks], expected)
    return LastStep(brief, position.past, position.late, expected, np.where(is_seen, 0.0, wild), floors)


def _with_inputs(brief: Brief, past: Array, step: int, inputs: Array | None) -> Array:
    past = past.copy()
    if inputs is not None:
        own = past[step, brief.balances.input_columns]
        own[:] = np.where(np.isnan(inputs), own, inputs)
    return past


def _one_step_on(brief: Brief, position: Position, run: Array, sighting: Sighting) -> Position:
    """`run` has the present step as it came about, and the outputs after it."""
    return replace(
        position,
        tick=position.tick + 1,
        past=np.vstack([position.past[1:-1], run]),
        late=later(position.late, 1, max(brief.horizon, brief.balances.depth), 0.0),
        told=later(position.told, 1, brief.horizon, np.nan),
        stays=max(position.stays - 1, 0),
        schedule=position.schedule.advanced(brief.task.rows.stages),
        forecasts=position.forecasts.after([sighting]),
        errors_age=position.errors_age + 1,
    )


def _sighting(brief: Brief, position: Position, low: Array, high: Array) -> Sighting:
    told = position.told[: brief.horizon].copy()
    told[0, brief.seen_first] = np.nan  # that was no forecast
    return Sighting(position.tick, low, high, told if np.isfinite(told).any() else None)


def _with_losses(planner: Planner, position: Position, run: Array) -> tuple[Ledger, ...]:
    """The ledgers, with what each limit came to at a step that one of this loop's decisions has settled."""
    brief = planner.brief
    limits = planner.limits
    whole = np.zeros((1, brief.horizon + 1, run.shape[1]))
    whole[0, :2] = run
    values = planner.row_values(whole, planner.constants(position.schedule, position.past))
    losses = limits.largest(values[0, limits.rows])
    counts = (limits.stages == 0) & planner.was_settled(position.decisions - 1)
    return tuple(
        ledger.after(losses[own[counts[own]]].max(), scatter) if counts[own].any() else ledger
        for ledger, scatter, own in zip(position.ledgers, position.scatters, limits.soft_tables.values(), strict=True)
    )


def _skipping(brief: Brief, position: Position, tick: int) -> Position:
    """Up to the step before `tick`. Nothing was ordered at the steps that were missed."""
    unknown = np.full(len(brief.balances.disturbances), np.inf)
    for _ in range(min(tick - 1 - position.tick, len(position.late) + brief.horizon)):
        step = last_step(brief, position, None)
        position = _one_step_on(
            brief, position, step.rolled(step.expected[None])[0], _sighting(brief, position, -unknown, unknown)
        )
    return position.moved_to(tick - 1)


def advanced(planner: Planner, position: Position, news: News) -> Position:
    """At the new step, before its decision. Its `alarms` are those that the news raise."""
    brief = planner.brief
    balances = planner.brief.balances
    n = balances.n
    ranges = brief.sensors[:, :n]
    reading = np.where((news.reading >= ranges[0]) & (news.reading <= ranges[1]), news.reading, np.nan)
    position = replace(position, knows_time=position.knows_time or news.tick is not None, alarms=())
    if not position.decisions:
        position = position.moved_to(position.tick if news.tick is None else news.tick)
        past = _with_inputs(brief, position.past, -2, news.applied)
        past[-1, :n] = np.where(np.isnan(reading), past[-1, :n], reading)
        position = replace(position, past=past, unread=np.append(np.isnan(reading), position.unread[n:]))
        return position if news.open_orders is None else position.with_open_orders(brief, news.open_orders)

    position = replace(position, past=_with_inputs(brief, position.past, -1, news.applied))
    is_next = news.tick is None or news.tick == position.tick + 1
    before = position if is_next or news.tick is None else _skipping(brief, position, news.tick)
    step = last_step(brief, before, news.seen)
    is_implausible = step.is_implausible(reading) & is_next & ("rejected" not in brief.ignored)
    is_rejected = is_implausible & ~position.doubted
    reading = np.where(is_rejected, np.nan, reading)
    shows_last_step = (position.unread[:n] == 0) & is_next & ~_is_disputed(brief, before, news.open_orders)
    low, high, value = step.explained(np.where(shows_last_step, reading, np.nan))
    run = step.rolled(value[None])[0]
    run[1, :n] = np.where(np.isnan(reading), run[1, :n], reading)
    is_known = np.append(np.isfinite(reading), np.isfinite(low) | np.isfinite(high))
    logged = np.append(position.past[-1, : balances.channels] * 1.0, np.where((low == high) & is_next, value, np.nan))
    logged[n + balances.m : balances.channels] = run[0, n + balances.m : balances.channels] if is_next else np.nan
    alarms = [
        Alarm(
            "rejected",
            name,
            f"{name!r} reads {news.reading[o]:g} where about {run[1, o]:.4g} was expected, so the plan goes "
            "on from that. A second such reading is believed",
        )
        for o, name in enumerate(balances.outputs)
        if is_rejected[o]
    ]
    position = replace(
        _one_step_on(brief, before, run, _sighting(brief, before, low, high)),
        unread=np.where(is_known, 0, position.unread + 1),
        doubted=is_implausible,
        ledgers=_with_losses(planner, before, run) if is_next and is_known[:n].all() else position.ledgers,
        alarms=tuple(alarms),
        log=(*position.log[-MOST_STEPS:-1], replace(position.log[-1], row=logged)),
    )
    position = position if news.open_orders is None else position.with_open_orders(brief, news.open_orders)
    return position if position.knows_time else _in_season(position)


def _is_disputed(brief: Brief, position: Position, orders: Array | None) -> Mask:
    """By output: whether more or less is on its way to it than was ordered, so that the last delivery is in doubt."""
    balances = brief.balances
    if orders is None:
        return np.zeros(balances.n, dtype=bool)
    own = position.on_the_way(brief)
    expected = own[1:].sum(axis=0) + position.past[-1, balances.input_columns] * (balances.leads > 0)
    differs = np.abs(orders.sum(axis=0) - expected) > 1e-6 * brief.rates
    return np.asarray(differs @ np.isfinite(balances.delays[balances.input_columns, : balances.n]))


def _in_season(position: Position) -> Position:
    """A loop that is not told the time goes by its season."""
    if not (slip := season_slip(position.forecasts)):
        return position
    since, by = slip
    message = (
        f"the season has been out of step by {by:+d} for {since} steps, and the loop has moved its calendar to match. "
        "Tell each step its time"
    )
    alarms = (*position.alarms, Alarm("season", "", message))
    forecasts = position.forecasts.shifted(since, by)
    return replace(position, tick=position.tick + by, forecasts=forecasts, errors=None, alarms=alarms)
