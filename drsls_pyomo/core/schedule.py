"""What a running loop is asked for: set points, prices, limits and the actuators' range. None needs a rebuild.

A schedule is never changed in place, so a call that raises leaves the loop as it was.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from ..support.arrays import Array, Indices, as_array
from .actuators import Actuators, levels_between
from .task import LIMIT, SIDE_PAIRS, SIGNS, Task

LARGEST = 1e12  # HiGHS takes numbers far past this for infinity
_BY_COLUMN = SIDE_PAIRS[0]  # the other two sides belong to a weighted sum


def held(values: Array, places: Indices) -> Array:
    """Those entries of a preview, whose last one stays."""
    return np.asarray(values[np.minimum(places, len(values) - 1)])


@dataclass(frozen=True, eq=False)
class Preview:
    """The offsets or the prices of some rows, from now on."""

    rows: Indices
    values: Array
    is_price: bool


@dataclass(frozen=True, eq=False)
class Schedule:
    set_points: Array  # from now on; the last one stays
    input_references: Array
    references_advance: bool  # those of the problem file go by place in the plan
    offsets: Array  # of the rows
    prices: Array
    previews: tuple[Preview, ...]
    actuators: Actuators

    @classmethod
    def stated(cls, task: Task) -> "Schedule":
        signals = task.signals
        x, u = np.split(task.reference, [signals.first_input])
        rows = task.rows
        return cls(
            x.reshape(-1, signals.n), u.reshape(-1, signals.m), False, rows.offsets, rows.prices, (), task.actuators
        )

    def reference(self, horizon: int) -> Array:
        steps = np.arange(horizon + 1)
        return np.concatenate([held(self.set_points, steps).ravel(), held(self.input_references, steps[:-1]).ravel()])

    def showing(self, previews: list[Preview], stages: Indices) -> "Schedule":
        """With those previews written into the rows, in place of any earlier ones there."""
        offsets = self.offsets.copy()
        prices = self.prices.copy()
        kept = {p.rows.tobytes(): p for p in self.previews}
        for preview in previews:
            (prices if preview.is_price else offsets)[preview.rows] = held(preview.values, stages[preview.rows])
            kept[preview.rows.tobytes()] = preview
        running = tuple(preview for preview in kept.values() if len(preview.values) > 1)
        return replace(self, offsets=offsets, prices=prices, previews=running)

    def advanced(self, stages: Indices) -> "Schedule":
        """One step later."""
        later = self
        if len(self.set_points) > 1:
            later = replace(later, set_points=self.set_points[1:])
        if self.references_advance and len(self.input_references) > 1:
            later = replace(later, input_references=self.input_references[1:])
        if self.previews:
            later = later.showing([Preview(p.rows, p.values[1:], p.is_price) for p in self.previews], stages)
        return later


def _table(value: Any, key: str, example: str) -> Mapping[Any, Any]:
    if hasattr(value, "to_numpy") and all(isinstance(label, str) for label in value.keys()):  # noqa: SIM118
        return dict(value.items())
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table, such as {example}")
    return value


def _numbers(value: Any, key: str, length: int | None) -> Array:
    values = as_array(value, key, (), (length,)).reshape(-1)
    if np.abs(values).max() >= LARGEST:
        raise InputError(f"{key} has a value past the limit of {LARGEST:g}")
    return values


class Scheduler:
    """Turns the user's names into rows."""

    def __init__(self, task: Task, names: Sequence[str]) -> None:
        self._task = task
        self._inputs = names[task.signals.n :][: len(task.actuators.lower)]
        self.priced = task.rows.priced(names)
        self.tables = task.rows.table_names
        self.limits = task.rows.limited(task.limits, names)

    def with_prices(self, schedule: Schedule, prices: Any) -> Schedule:
        previews = []
        for name, value in _table(prices, "prices", '{"heat": [0.1, 0.45]}').items():
            if name not in self.priced:
                known = suggestion(str(name), self.priced) if self.priced else "State a typical one in cost.price"
                raise InputError(f"prices: the problem has no price on {name!r}. {known}")
            previews.append(Preview(self.priced[name], _numbers(value, f"prices.{name}", None), True))
        return schedule.showing(previews, self._task.rows.stages)

    def _sides(self, name: Any, sides: Any, length: int | None) -> Iterator[Preview]:
        """Each side is a table by column, or one value where the limit has only one column."""
        if name not in self.limits:
            known = suggestion(str(name), self.tables) if self.tables else "This loop has none"
            raise InputError(f"there is no limit {name!r}. {known}")
        for side, given in _table(sides, f"limits.{name}", '{"upper": {"room": 24}}').items():
            if side not in SIGNS:
                raise InputError(f"limits.{name}: unknown key {side!r}. {suggestion(str(side), SIGNS)}")
            if not (limited := self.limits[name].get(side)):
                raise InputError(
                    f"{name!r} has no {side} limit to move; state one in the problem, and build the loop again"
                )
            if not isinstance(given, Mapping) and len(limited) > 1:
                raise InputError(f"{side} must be a table by column, since {name!r} limits {list(limited)}")
            for column, value in given.items() if isinstance(given, Mapping) else [(next(iter(limited)), given)]:
                if column not in limited:
                    raise InputError(f"{name!r} has no {side} limit on {column!r}. {suggestion(str(column), limited)}")
                key = f"{name}.{side}.{column}" if side in _BY_COLUMN else f"{name}.{side}"
                yield Preview(limited[column], -SIGNS[side] * _numbers(value, key, length), False)

    def with_limits(self, schedule: Schedule, limits: Any, advancing: bool) -> Schedule:
        """Lists are previews, or else go by place in the plan."""
        tables = _table(limits, "limits", '{"band": {"upper": 24}}')
        length = None if advancing else self._task.signals.horizon
        previews = [preview for name, sides in tables.items() for preview in self._sides(name, sides, length)]
        moved = schedule.showing(previews, self._task.rows.stages)
        if not advancing:
            moved = replace(moved, previews=tuple(preview for preview in moved.previews if preview not in previews))
        for name in tables:
            self._check_order(moved, name)
        return moved

    def _check_order(self, schedule: Schedule, name: str) -> None:
        sides = self.limits[name]
        running = {p.rows.tobytes(): p.values for p in schedule.previews}
        for low, high in SIDE_PAIRS:
            for column in sides.get(low, {}).keys() & sides.get(high, {}).keys():
                ends = [
                    running.get(rows.tobytes(), schedule.offsets[rows])
                    for rows in (sides[low][column], sides[high][column])
                ]
                steps = np.arange(max(map(len, ends)))
                if (held(ends[0], steps) + held(ends[1], steps) > 0).any():
                    raise InputError(f"{name!r}: the lower limit of {column!r} would be above its upper limit")

    def refuse_frozen_lists(self, schedule: Schedule) -> None:
        """A list in the problem goes by place in the plan, so a loop would chase its later entries for ever."""
        previewed = {preview.rows.tobytes() for preview in schedule.previews}
        for key, rows, is_price in self._stated_lists:
            stated, now = (one.prices if is_price else one.offsets for one in (self._task.rows, schedule))
            if rows.tobytes() not in previewed and np.array_equal(stated[rows], now[rows]):
                raise InputError(
                    f"{key} is a list, which would never advance in a loop. Give `step` the coming values as "
                    f"{'prices' if is_price else 'limits'}, or under `drsls run --site` give a [schedule]"
                )

    @cached_property
    def _stated_lists(self) -> list[tuple[str, Indices, bool]]:
        rows = self._task.rows
        found = [(f"cost.price.{name}", own, True) for name, own in self.priced.items() if np.ptp(rows.prices[own])]
        sides = (
            (table, side, own)
            for table in self.tables
            for side, by_column in self.limits[table].items()
            for own in by_column.values()
        )
        return found + [
            (f"the {side} limit of {table!r}", own, False) for table, side, own in sides if np.ptp(rows.offsets[own])
        ]

    def with_range(self, schedule: Schedule, sides: Mapping[str, Any]) -> Schedule:
        old = schedule.actuators
        ends = {"lower": old.lower.copy(), "upper": old.upper.copy()}
        for side, given in sides.items():
            table = {self._inputs[0]: given} if len(self._inputs) == 1 and not isinstance(given, Mapping) else given
            for name, value in _table(table, side, f"{{{self._inputs[0]!r}: 0}}").items():
                if name not in self._inputs:
                    raise InputError(f"{side}: there is no input {name!r}. {suggestion(str(name), self._inputs)}")
                ends[side][self._inputs.index(name)] = _numbers(as_array(value, f"{side}.{name}", ()), side, 1)[0]
        lower, upper = ends.values()
        for u, (name, levels) in enumerate(zip(self._inputs, self._task.input_rules.levels, strict=True)):
            if lower[u] > upper[u]:
                raise InputError(f"the lower limit of {name!r} would be above its upper limit")
            if len(levels):
                if not len(inside := levels_between(levels, lower[u], upper[u])):
                    raise InputError(f"{name!r} has no level from {lower[u]:g} to {upper[u]:g}")
                lower[u], upper[u] = inside[[0, -1]]
        return self.with_actuators(schedule, Actuators(lower, upper, old.rate))

    def with_actuators(self, schedule: Schedule, limits: Actuators) -> Schedule:
        rows = self._task.rows
        offsets = schedule.offsets.copy()
        for side, levels in (
            ("lower", limits.lower),
            ("upper", limits.upper),
        ):  # a proof holds the range as CVaR limits too
            own = (rows.roles == LIMIT) & (rows.tables == "") & (rows.keys == side)
            offsets[own] = -SIGNS[side] * levels[rows.columns[own] - self._task.signals.n]
        return replace(schedule, offsets=offsets, actuators=limits)

    def courses(self, schedule: Schedule, now: Indices) -> Array:
        """Each different set of offsets that those rows of this step have or will have."""
        steps = np.arange(max([1, *(len(preview.values) for preview in schedule.previews)]))
        courses = np.tile(schedule.offsets[now], (len(steps), 1))
        for preview in schedule.previews:
            courses[:, np.isin(now, preview.rows)] = held(preview.values, steps)[:, None]
        return np.unique(courses, axis=0)
