"""Order one table's rows and cut them into unbroken stretches. Whatever is left out is reported."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Array, Indices, Mask
from . import cells
from .rounding import shortest, unrounded
from .table import Table
from .times import read_times

# A step outside this range, in units of the usual step, breaks a run.
_SHORTEST = 0.5
_LONGEST = 1.5
JITTER = 0.2  # a step that is further than this from the usual one is reported


@dataclass(frozen=True)
class Stretches:
    values: Array
    first: Mask  # rows that begin a stretch
    runs: Indices
    step: float | None  # the usual time between rows
    lines: Indices  # where each row stands in its source
    unit: str  # what those numbers count
    in_seconds: bool = False  # whether the step is
    times: Array | None = None  # of each row


def split_runs(
    table: Table, columns: list[int], n: int, run: int | None, time: int | None, time_format: str | None
) -> Stretches:
    """`columns` lists the n states, and then the inputs and disturbances."""
    values, filled, remarks = read_values(table, columns)
    labels = read_labels(table, run, filled)
    clock = None if time is None else read_times(table, time, filled, time_format)
    times = None if clock is None else unrounded(table, clock.values, values[:, :n])
    in_seconds = clock is not None and clock.kind != "number"
    moments = None if clock is None else clock.origin + clock.values
    if tidy := _already_tidy(table, values, n, labels, times):
        return replace(tidy, in_seconds=in_seconds, times=moments)
    placed = filled & (labels >= 0) & (True if times is None else ~np.isnan(times))
    table.note(np.flatnonzero(filled & ~placed), "row(s) lack their run or time and were left out")
    rows = np.flatnonzero(placed)
    if not len(rows):
        raise InputError(f"{table.source} has no row with values in the chosen columns")
    if (np.diff(labels[rows]) < 0).any():
        rows = rows[np.argsort(labels[rows], kind="stable")]
    if times is None:
        runs = labels[rows]
        step = None
        broken = _breaks_by_position(table, rows, runs, ~placed & ~remarks)
    else:
        rows, runs = order_by_time(table, rows, labels[rows], times, values)
        rows, runs, broken, step = _breaks_by_time(table, rows, runs, times, values)

    values = values if len(rows) == len(values) and (np.diff(rows) == 1).all() else values[rows]
    first = np.concatenate([[True], broken | (runs[1:] != runs[:-1])])
    last = np.append(first[1:], True)
    missing = np.isnan(values)
    # Cells may have moved left in a short row. Only at a run's end is it plain that the inputs are
    # what it lacks.
    unusable = missing[:, :n].any(axis=1) | (table.short[rows] & ~last)
    ends = unusable | missing[:, n:].any(axis=1)
    table.note(rows[unusable | (ends & ~last)], "row(s) with a missing value split or shorten a run")
    first[1:] |= ends[:-1]
    if ends.all():
        empty = [table.name(c) or c + 1 for i, c in enumerate(columns) if missing[:, i].all()]
        cause = f"column {empty[0]!r} has no values" if empty else "every row lacks a value"
        raise InputError(f"{table.source}: {cause}")
    if unusable.any():
        values, first, runs, rows = (part[~unusable] for part in (values, first, runs, rows))
    return Stretches(
        values, first, runs, step, table.lines[rows], table.unit, in_seconds, None if moments is None else moments[rows]
    )


def _already_tidy(table: Table, values: Array, n: int, labels: Indices, times: Array | None) -> Stretches | None:
    """A quick way through for the usual long log, which has nothing to sort, split or report."""
    first = np.concatenate([[True], labels[1:] != labels[:-1]])
    inner = ~first[1:]
    if not inner.any() or labels[0] < 0 or (labels[1:] < labels[:-1]).any():
        return None
    if np.isnan(values[:, :n]).any() or ((np.isnan(values[:-1, n:]).any(axis=1) | table.short[:-1]) & inner).any():
        return None
    if times is None:
        return Stretches(values, first, labels, None, table.lines, table.unit)
    steps = np.diff(times) if inner.all() else np.diff(times)[inner]
    usual = usual_step(steps, times[-1])
    even = 0 < (1 - JITTER) * usual <= steps.min() and steps.max() <= (1 + JITTER) * usual
    return (
        Stretches(values, first, labels, usual, table.lines, table.unit) if even and not np.isnan(times).any() else None
    )


def read_values(table: Table, columns: list[int]) -> tuple[Array, Mask, Mask]:
    """The numbers, the rows that hold some, and the comment lines."""
    parsed = [table.numbers(column) for column in columns]
    values = np.array([numbers for numbers, _ in parsed]).T
    remarks = table.remarks()
    if np.isfinite(values).all():
        return values, np.ones(len(values), dtype=bool), remarks
    words = np.array([mask for _, mask in parsed]).T
    filled = ~np.isnan(values).all(axis=1)
    # A row with no number in it is a remark or a repeated header. A word among numbers is a mistake.
    wrong = (words & (filled[:, None] | ~filled.any())) | np.isinf(values)
    if wrong.any():
        row, which = np.argwhere(wrong)[0]
        cell = table.frame[columns[which]].iloc[row]
        raise InputError(
            f"{table.place(row, columns[which])}: {str(cell)!r} is not a finite number. "
            "Correct it, or empty the cell to split the run there"
            + (
                "; if the decimal mark is misjudged, set data.decimal"
                if cells.is_number(str(cell).strip("inf"))
                else ""
            )
        )
    inside = np.arange(len(filled)) < len(filled) - filled[::-1].argmax()
    blank = ~filled & ~words.any(axis=1) & ~remarks
    blank[blank] = table.frame[blank].isna().all(axis=1).to_numpy()
    table.note(np.flatnonzero(~filled & (inside | ~blank)), "empty, comment or text row(s) hold no data")
    return values, filled, remarks


def read_labels(table: Table, column: int | None, filled: Mask) -> Indices:
    """Runs numbered in order of appearance, -1 where the cell is empty."""
    if column is None:
        return np.zeros(len(filled), dtype=np.intp)
    codes, distinct = pd.factorize(table.frame[column].where(filled))
    merged, _ = pd.factorize(np.array([cells.tidy(str(label)) or None for label in distinct], dtype=object))
    return np.append(merged, -1)[codes]


def _breaks_by_position(table: Table, rows: Indices, runs: Indices, lost: Mask) -> Mask:
    """Without a clock, an empty row may stand for a lost sample, so it breaks the run."""
    broken = (np.diff(np.cumsum(lost)[rows]) > 0) & (runs[1:] == runs[:-1])
    if len(rows) > 2 and broken[runs[1:] == runs[:-1]].all():  # a double-spaced file
        return np.zeros_like(broken)
    table.note(rows[1:][broken], "break(s) after empty rows split a run; data.time would show whether data is lost")
    return broken


def _same_values(values: Array, rows: Indices, pairs: Mask) -> Mask:
    """Which of the marked pairs of neighbours hold equal values."""
    same = np.zeros_like(pairs)
    a = values[rows[:-1][pairs]]
    b = values[rows[1:][pairs]]
    same[pairs] = ((a == b) | (np.isnan(a) & np.isnan(b))).all(axis=1)
    return same


def order_by_time(table: Table, rows: Indices, runs: Indices, times: Array, values: Array) -> tuple[Indices, Indices]:
    steps = np.diff(times[rows])
    within = runs[1:] == runs[:-1]
    back = within & (steps < 0)
    if not back.any():
        return rows, runs
    ordered = rows[np.lexsort((times[rows], runs))]
    forward = steps[within & (steps > 0)]
    if len(forward) >= 2 * back.sum():
        # Mostly in order. If sorting would interleave different rows, the clock has started again.
        close = within & (np.diff(times[ordered]) < _SHORTEST * np.median(forward))
        crowded = close & ~_same_values(values, ordered, close)
        if crowded.sum() >= 2:
            table.note(rows[1:][back], "restart(s) of the clock each begin a new run; data.run can name the runs")
            return rows, np.concatenate([[0], np.cumsum(back | ~within)])
    table.note(rows[1:][back], "row(s) were out of order and are sorted by time")
    return ordered, runs


def usual_step(steps: Array, at: float = 0.0) -> float:
    """The median, without the round-off of times as large as `at`. In a long log, that of a random sample."""
    if len(steps) > 50_000:
        steps = steps[np.random.default_rng(0).integers(len(steps), size=50_000)]
    median = float(np.quantile(steps, 0.5, method="lower"))
    return shortest(median, min(4 * np.spacing(abs(at)), 1e-3 * abs(median)))


def _breaks_by_time(
    table: Table, rows: Indices, runs: Indices, times: Array, values: Array
) -> tuple[Indices, Indices, Mask, float | None]:
    tied = (runs[1:] == runs[:-1]) & (np.diff(times[rows]) == 0)
    if tied.any():
        copies = _same_values(values, rows, tied)
        clashes = tied & ~copies
        if clashes.sum() > max(2, len(rows) // 5):
            raise InputError(
                f"{table.source}, {table.unit} {table.lines[rows[1:][clashes][0]]}: "
                f"{clashes.sum()} rows repeat a "
                "time with other values. If they are separate runs, "
                "set data.run; if the clock is coarser than "
                "the sampling, leave out data.time"
            )
        moment = np.concatenate([[0], np.cumsum(~tied)])
        disputed = np.isin(moment, moment[1:][clashes])
        repeated = np.concatenate([[False], copies]) & ~disputed
        table.note(rows[repeated], "exactly repeated row(s) were left out")
        table.note(rows[disputed], "row(s) share a time but differ, and were left out, which splits the run")
        rows = rows[~repeated & ~disputed]
        runs = runs[~repeated & ~disputed]
        if not len(rows):
            raise InputError(f"{table.source}: all rows share one time; check data.time")
    steps = np.diff(times[rows])
    within = runs[1:] == runs[:-1]
    if not within.any():
        return rows, runs, np.zeros_like(within), None
    usual = usual_step(steps[within], times[rows[-1]])
    gaps = within & (steps > _LONGEST * usual)
    hasty = within & (steps < _SHORTEST * usual)
    table.note(rows[1:][gaps], f"gap(s) in time split a run; the usual step is {usual:.6g}")
    table.note(rows[1:][hasty], f"step(s) of under half the usual {usual:.6g} split a run")
    if 4 * (gaps | hasty).sum() > within.sum():
        table.notes.append(f"{table.source}: the steps are uneven; data.step would put the log on an even grid")
    uneven = within & ~gaps & ~hasty & (np.abs(steps - usual) > JITTER * usual)
    table.note(rows[1:][uneven], f"step(s) differ from the usual {usual:.6g} by over 20 % and count as one step")
    return rows, runs, gaps | hasty, usual
