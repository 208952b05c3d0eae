"""How a loop has run, from its record: error and travel by day, time at limits, alarms, and the model's fit."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from ..control.design.replay import innovations_over
from ..control.handle import Handle
from ..control.runtime.design import LoopDesign
from ..core.task import SIDE_PAIRS, SIGNS
from ..data.delimited import Format
from ..data.formats import tables_from_file
from ..data.names import clean, set_point_columns
from ..data.reader import read_logs
from ..data.table import Table, table_from_frame
from ..data.trajectories import Trajectories
from ..model.autoregression import before_each
from ..model.curve_fit import straightened
from ..support.arrays import Array, Indices, Mask

_DAY = 86400
_MOST_PERIODS = 60
_PARTS = 6
_LEAST_PART = 50
_AT_END = 1e-6  # spreads
_FIT_ROWS = 20_000  # the latest, on which the model's fit is judged
_NOISE_LAGS, _ROUNDS = 8, 4  # of the autoregression that whitens the innovations, and of fitting it with the gains
_SOUND, _CHANGED = 1.2, 1.5  # factors on a gain: what a fit may be off by, and what is worth a new test
_LEAST_MOVED = 0.1  # spreads, of a set point or a measured disturbance
_SURE = 3.0  # standard errors
_SURPRISED = 3.0  # times the log's innovations
_SHARES = (1, 1 / 2, 1 / 4)  # of the record, from its end: a change need not have been there from the start


@dataclass(frozen=True, eq=False)
class Record:
    data: Trajectories  # with set points
    statuses: list[str]  # by row, where the record has them
    alarms: list[str]
    has_set_points: bool


def _words(table: Table, name: str, data: Trajectories) -> list[str]:
    places = [place for place in range(len(table.names)) if table.name(place) in (name, f"loop {name}", f"{name}_")]
    if not places or data.origins is None:
        return []
    cells = pd.Series(table.frame[places[-1]].to_numpy(), table.lines).reindex(data.origins.lines)
    return list(cells.fillna("").astype(str))


def read_record(handle: Handle, source: Path | pd.DataFrame) -> Record:
    """What `--record` wrote, or `Loop.log()`."""
    design = handle.design
    is_frame = isinstance(source, pd.DataFrame)
    table = table_from_frame(source, "the loop's log") if is_frame else next(tables_from_file(source, Format()))
    names = [table.name(place) for place in range(len(table.names))]
    aims = set_point_columns(design.states, names)
    for output in design.states:
        for name in {clean(f"{output} set point"), clean(f"{output}_ref")}.intersection(names):
            aims[output] = name
    clock = next((name for name in names if name.lower() in ("time (utc)", "time", "timestamp")), None)
    roles: dict[str, Any] = {"outputs": design.states, "inputs": design.inputs, "disturbances": design.disturbances}
    data = read_logs(source, **roles, set_points=aims or None, time=None if clock in design.columns else clock)
    data = data.realigned(design.early) if design.early else data
    known = np.full((len(data.values), design.n), np.nan) if data.set_points is None else data.set_points
    data = replace(data, set_points=np.where(np.isnan(known), handle.schedule.set_points[-1], known))
    return Record(data, _words(table, "status", data), _words(table, "alarms", data), bool(aims))


def _periods(data: Trajectories) -> Iterator[tuple[str, Indices]]:
    """By day. A long record goes by several days, and a short one, or one with no clock, in equal parts."""
    rows = np.arange(len(data.values))
    if data.times is not None and data.in_seconds and np.ptp(data.times) > _DAY:
        days = (data.times // _DAY).astype(np.intp)
        groups = (days - days.min()) // -(-(np.ptp(days) + 1) // _MOST_PERIODS)
        for own in (rows[groups == group] for group in np.unique(groups)):
            ends = dict.fromkeys(str(np.datetime64(int(day), "D")) for day in days[own[[0, -1]]])
            yield " to ".join(ends), own
        return
    for own in np.array_split(rows, np.clip(len(rows) // _LEAST_PART, 1, _PARTS)):
        yield f"steps {own[0] + 1} to {own[-1] + 1}", own


def error_and_travel(data: Trajectories, rows: Indices) -> tuple[Array, Array]:
    """The means over those rows: by output, of the distance from the set point, and by input, of the move."""
    assert data.set_points is not None
    n = len(data.states)
    moving = rows[data.leads_on[rows]]
    inputs = data.values[:, n : n + len(data.inputs)]
    means = (
        pd.DataFrame(np.abs(part)).mean().to_numpy()
        for part in (data.values[rows, :n] - data.set_points[rows], inputs[moving + 1] - inputs[moving])
    )
    return next(means), next(means)


def by_period(design: LoopDesign, data: Trajectories) -> pd.DataFrame:
    rows = {}
    for label, own in _periods(data):
        error, travel = error_and_travel(data, own)
        rows[label] = np.append(error[design.tracked], travel)
    errors = [f"error of {name}" for name, is_tracked in zip(design.states, design.tracked, strict=True) if is_tracked]
    return pd.DataFrame(rows, index=[*errors, *(f"travel of {name}" for name in design.inputs)]).T


def time_at_limits(handle: Handle, data: Trajectories) -> dict[str, float]:
    """The share of the rows, for each actuator's end and each limit on one column that is the same at every step."""
    design = handle.design
    shares = {}
    for side in SIDE_PAIRS[0]:
        for u, end in enumerate(getattr(handle.schedule.actuators, side)):
            if np.isfinite(end):
                beyond = SIGNS[side] * (data.values[:, design.n + u] - end)
                shares[f"{design.inputs[u]} at its {side} end"] = np.mean(beyond >= -_AT_END * design.input_spread[u])
        rows = replace(design.rows, offsets=handle.schedule.offsets).take(design.rows.keys == side)
        for table in rows.table_names:
            for column in np.unique(rows.columns[rows.tables == table]):
                levels = -SIGNS[side] * rows.offsets[(rows.tables == table) & (rows.columns == column)]
                if not np.ptp(levels):
                    beyond = SIGNS[side] * (data.values[:, column] - levels[0])
                    name = f"{design.columns[column]} past the {side} level of {table}"
                    shares[name] = np.mean(beyond > _AT_END * design.baseline.spread[column])
    return {name: float(share) for name, share in shares.items()}


def shares_of(words: list[str]) -> dict[str, float]:
    counts = Counter(one for cell in words for one in cell.split("; ") if one)
    return {word: count / len(words) for word, count in counts.most_common()}


@dataclass(frozen=True, eq=False)
class Refit:
    """The model against the latest rows of a record."""

    rows: int
    factors: Array  # by input: the plant's gains over the model's
    errors: Array  # their standard errors
    surprise: Array  # by output: the size of its innovations, over the log's

    @property
    def changed(self) -> Mask:
        low = self.factors - _SURE * self.errors
        high = self.factors + _SURE * self.errors
        is_lower = (self.factors < 1 / _CHANGED) & (high < 1 / _SOUND)
        is_higher = (self.factors > _CHANGED) & (low > _SOUND)
        return np.asarray(is_lower | is_higher)

    @property
    def surprised(self) -> Mask:
        return np.asarray(self.surprise > _SURPRISED)


def _factors(innovations: Array, effects: Array) -> tuple[Array, Array]:
    """The gains with the least prediction error, where innovations + effects (factors - 1) is an autoregression.

    Feedback would bias a fit that took the innovations for white. `effects` is indexed [row, output, input].
    """
    rows = np.arange(_NOISE_LAGS, len(innovations))
    change = np.zeros(effects.shape[2])
    for _ in range(_ROUNDS):
        whitened = []
        for own, effect in zip(innovations.T, effects.swapaxes(0, 1), strict=True):
            left = own + effect @ change
            left = left - left.mean()
            lags = np.linalg.lstsq(before_each(left, rows, _NOISE_LAGS), left[rows])[0]
            signals = lfilter(np.append(1, -lags), 1, np.column_stack([own, effect]), axis=0)[rows]
            signals -= signals.mean(axis=0)
            whitened.append(signals / ((signals[:, 0] + signals[:, 1:] @ change).std() or 1))
        target, regressors = np.split(np.vstack(whitened), [1], axis=1)
        change = -np.linalg.lstsq(regressors, target[:, 0])[0]
    information = regressors.T @ regressors + 1e-12 * np.eye(len(change))
    return 1 + change, np.sqrt(np.abs(np.diag(np.linalg.pinv(information, rcond=0))))


def _is_excited(design: LoopDesign, data: Trajectories, rows: Indices) -> bool:
    """Whether anything but the readings moved the inputs. If not, a load looks just like a change of the gain."""
    aims = np.zeros((len(rows), 0)) if data.set_points is None else data.set_points[rows][:, design.tracked]
    measured = data.values[rows, design.input_columns.stop :]
    ranges = np.ptp(np.nan_to_num(np.hstack([aims, measured])), axis=0)
    spreads = np.append(
        design.baseline.spread[: design.n][design.tracked], design.baseline.spread[design.input_columns.stop :]
    )
    return bool((ranges > _LEAST_MOVED * spreads).any() or design.rows.prices.any())


def refit(design: LoopDesign, record: Trajectories) -> Refit | None:
    """Over the longest stretch up to the record's end in which a change shows, or else all. None if it is too short."""
    data = record.only(np.arange(len(record.values)) >= len(record.values) - _FIT_ROWS)
    data = straightened(data, design.curves)
    n = design.n
    rows = data.transitions(design.horizon) + 1
    if len(rows) < _LEAST_PART:
        return None

    def innovations(values: Array) -> Array:
        return innovations_over(design.estimator, replace(data, values=values), True, design.horizon)[rows, :n]

    found = innovations(data.values)
    deviations = data.values - np.nanmean(data.values, axis=0)
    doubled = (data.values + deviations * (np.arange(len(data.columns)) == n + u) for u in range(design.m))
    effects = np.stack([innovations(values) - found for values in doubled], axis=2)
    fits = []
    for count in (round(share * len(rows)) for share in _SHARES if share * len(rows) >= _LEAST_PART):
        surprise = np.sqrt((found[-count:] ** 2).mean(axis=0)) / design.baseline.least_noise.max(axis=0)
        factors, errors = _factors(found[-count:], effects[-count:])
        fits.append(Refit(count, factors, np.where(_is_excited(design, data, rows[-count:]), errors, np.inf), surprise))
    return max(fits, key=lambda fit: (fit.changed.any(), fit.surprised.any()))
