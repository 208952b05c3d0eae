"""Read any number of files or frames into one set of trajectories."""

import datetime
import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.arrays import Array
from ..support.labels import either
from .assembly import Selection, by_rows, by_signals, holds_all
from .delimited import Format
from .formats import tables_from_file
from .history import History
from .history_reader import read_history
from .history_rows import Wanted
from .long_form import keep_rows
from .names import find_column
from .signals import KeyColumns
from .stretches import Stretches
from .table import Column, Table, table_from_frame
from .trajectories import Origins, Trajectories

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Moment = float | str | datetime.date | datetime.time


def expand(patterns: Sequence[str | os.PathLike[str]], folder: Path = Path()) -> list[Path]:
    """The files behind paths and globs, relative to `folder`. A file that is named twice counts once."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        literal = folder / (whole := os.path.expanduser(pattern))  # noqa: PTH111  Path's own raises on "~$log.xlsx"
        names = (folder / name for name in glob.iglob(whole, root_dir=folder, recursive=True))  # noqa: PTH207
        globbed = (name for name in names if name.is_file() and not name.name.startswith("~$"))
        if literal.name.startswith("~$") and literal.exists():
            raise InputError(
                f"{literal} is Excel's lock on an open workbook, and holds no data; name {literal.name[2:]}"
            )
        matches = [literal] if literal.exists() else sorted(globbed)
        if not matches:
            raise InputError(f"data.files: no file matches {literal}")
        for match in matches:
            found.setdefault(match.resolve(), match)
    return list(found.values())


def as_pandas(source: Any) -> Any:
    """A Series, or a frame of another library such as Polars, as a pandas frame. All else stays as it is."""
    if isinstance(source, pd.Series):
        return source.to_frame()
    if not isinstance(source, pd.DataFrame) and hasattr(source, "columns") and hasattr(source, "to_dict"):
        return pd.DataFrame({name: source[name].to_numpy() for name in source.columns})
    return source


def _as_columns(columns: Any, key: str, may_be_empty: bool = False) -> list[Column]:
    listed = [columns] if isinstance(columns, str | int) else list(columns)
    if any(isinstance(column, bool) or not isinstance(column, str | int) for column in listed):
        raise InputError(f"{key} must list columns by name or by number from 1, not {columns!r}")
    if not listed and not may_be_empty:
        raise InputError(f"{key} must list at least one column")
    return listed


def read_logs(
    sources: Source | Sequence[Source],
    *,
    states: Sequence[Column] | None = None,
    inputs: Sequence[Column] = (),
    run: Column | None = None,
    time: Column | Sequence[Column] | None = None,
    disturbances: Sequence[Column] = (),
    downsample: int = 1,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    time_format: str | None = None,
    step: float | str | datetime.timedelta | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    tag: Column | None = None,
    value: Column | None = None,
    keep: Mapping[str, Any] | None = None,
    outputs: Sequence[Column] | None = None,
    set_points: Mapping[str, Column] | None = None,
    forecasts: Mapping[str, Column] | None = None,
    forecast_lead: int = 1,
    aggregate: str | Mapping[str, str] | None = None,
    missing: str | None = None,
    available: Column | None = None,
    item: Column | Sequence[Column] | None = None,
) -> Any:
    """Read logs, or a history. The arguments are the problem file's `data` keys, which docs/reference/log-
    formats.md describes.

    Args:
        sources: Paths, globs or pandas frames: one, or a list.
        outputs, inputs, disturbances: The signals, by name or by column number from 1. `states` is another name for
            `outputs`. A history for `model.equations` has disturbances alone.
        set_points: By output, the column with the set point of the controller that ran while it was logged.
        forecasts, forecast_lead: In a history, by disturbance, the column that holds what had been forecast for it, and
            how many steps ahead that was issued.
        aggregate, missing: How a history's rows become one step, "sum" or "mean"; and what a step with no row means,
            "zero", "closed" or "unknown".
        available: A column that is false where the item had run out, so that its sales are only a lower bound.
        item: The column, or columns, that name the item of a catalogue.
        run, time: The columns that tell runs apart, and that give each row's time. A frame's `DatetimeIndex` is its
            time, unless another is named.
        tag, value: For a log in long form, the columns with each row's signal name and its value.
        keep: By column, the value or the values of the rows to read, such as {"quality": "Good"}.
        step: Put every signal on a grid of this step. Without it, nothing is resampled.
        start, end: Use only this stretch, ends included: times, or row numbers where there is no `time`.
        downsample: Keep one state in so many, with the mean of the inputs in between.
        separator, decimal, encoding, header, sheet, time_format: For a file that leaves its form open.

    Returns:
        A log's `Trajectories`, or a history on its calendar. Their `notes` say what was skipped, split,
        reordered or resampled.

    Example:
        >>> drsls.read_logs("data/oven_log.csv", states=["Air", "Wall"], inputs=["Heater"], time="Timestamp").step
        60.0
    """
    keys = dict(locals())
    if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\n\r'):
        raise InputError(f'data.separator must be one ASCII character (" " for runs of spaces), not {separator!r}')
    if decimal not in (None, ".", ","):
        raise InputError(f'data.decimal must be "." or ",", not {decimal!r}')
    form = Format(separator, decimal, encoding, header, sheet, time_format)
    states = either(states, outputs, "data.states", "data.outputs")
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    listed = list(map(as_pandas, listed))
    if not listed or not all(isinstance(source, str | os.PathLike | pd.DataFrame) for source in listed):
        raise InputError("data.files must list at least one path, glob or pandas frame, and nothing else")
    if (tag is None) != (value is None):
        raise InputError("data.tag and data.value go together: the columns with a row's signal name and its value")
    if states is None and not _as_columns(inputs, "data.inputs", True) and np.size(disturbances):
        return _read_history(listed, form, {key: value for key, value in keys.items() if key != "sources"})
    if stated := [key for key in ("forecasts", "aggregate", "missing", "available", "item") if keys[key] is not None]:
        raise InputError(f"data.{stated[0]} is for a history, which has disturbances and no outputs or inputs")
    groups = {
        "data.states": _as_columns(() if states is None else states, "data.states"),
        "data.inputs": _as_columns(inputs, "data.inputs"),
        "data.disturbances": _as_columns(disturbances, "data.disturbances", may_be_empty=True),
        "data.set_points": _companions(set_points, "data.set_points"),
    }
    for key, column in (("run", run), ("time", time), ("tag", tag), ("value", value)):
        _as_columns([] if column is None else [column], f"data.{key}", may_be_empty=True)
    wanted = [(key, column) for key, columns in groups.items() for column in columns]
    given = {"run": run, "time": time, "tag": tag, "value": value, "downsample": downsample, "step": step}
    if time is None and not isinstance(start, int) and not isinstance(end, int):  # those would be row numbers
        time = _index_clock(listed)
    if not isinstance(time, str | int | None):
        raise InputError("data.time takes one column for a log; only a history's may be several")
    measured = len(groups["data.states"])  # these are needed in a run's last row too
    selection = Selection(wanted, measured, KeyColumns(run, time, tag, value, time_format), step, start, end)

    parts: dict[str, Stretches] = {}
    notes: list[str] = []
    names: list[tuple[str, ...]] = []
    apart: list[Table] = []  # the tables that are read signal by signal
    if keep and (time is None or not isinstance(keep, Mapping)):
        raise InputError("data.keep must be a table by column, and needs data.time to show where rows were left out")
    as_text = {"data.run": run, "data.tag": tag, "data.time": time if time_format else None}
    for table in tables_of(listed, form, as_text, [column for _, column in wanted]):
        table = keep_rows(table, dict(keep or {}))
        if complete := holds_all(table, selection):
            found = [[table.find(column, key) for column in columns] for key, columns in groups.items()]
            own = _names(table, list(groups.values()), found)
            _refuse_moved_columns(table.source, names, own)
            names = names or own
        if step is not None or not complete:
            apart.append(table)
            continue
        if part := by_rows(table, selection):
            parts[table.source] = part
        notes += table.notes
    # Among whole logs, or with no clock to join on, a file that lacks a column is a mistake.
    joinable = len(apart) > 1 and not names and (time is not None or len(apart[0].names) == 2)
    if apart and step is None and tag is None and not joinable:
        by_rows(apart[0], selection)  # raises, and names that column
    if apart:
        late: list[str] = []
        parts |= dict(by_signals(apart, selection, late))
        notes += dict.fromkeys([*(note for table in apart for note in table.notes), *late])
        names = names or [tuple(map(str, columns)) for columns in groups.values()]
    if not parts:
        between = "" if start is None and end is None else " between data.start and data.end"
        raise InputError(f"the logs have no time{between} at which every signal is known. " + "; ".join(notes[:5]))
    _refuse_mixed_steps(parts)

    offsets = np.cumsum([0, *(part.runs.max() + 1 for part in parts.values())])
    runs = np.concatenate(
        [part.runs[part.first] + offset for part, offset in zip(parts.values(), offsets, strict=False)]
    )
    first = np.concatenate([*(part.first for part in parts.values()), [True]])
    blocks = [part.values for part in parts.values()]
    numbers = {
        str(column): name
        for given, named in zip(groups.values(), names, strict=True)
        for column, name in zip(given, named, strict=True)
        if isinstance(column, int)
    }
    values = blocks[0] if len(blocks) == 1 else np.vstack(blocks)
    usual = next((part.step for part in parts.values() if part.step), None)
    origins = Origins(
        tuple(f"{source}, {part.unit}" for source, part in parts.items()),
        np.repeat(np.arange(len(parts), dtype=np.int32), [len(block) for block in blocks]),
        np.concatenate([part.lines for part in parts.values()]),
    )
    starts = np.flatnonzero(first)
    clocks = [part.times for part in parts.values() if part.times is not None]
    signals, aims = np.split(values, [sum(map(len, names[:3]))], axis=1)
    data = Trajectories(
        signals,
        starts,
        runs,
        names[0],
        names[1],
        names[2],
        notes=tuple(notes),
        numbers=numbers,
        step=usual,
        origins=origins,
        in_seconds=any(part.in_seconds for part in parts.values()),
        set_points=_beside(names[0], set_points, aims, "data.set_points"),
        keys=given | {"step": step.total_seconds() if isinstance(step, datetime.timedelta) else step},
        times=np.concatenate(clocks) if len(clocks) == len(parts) else None,
    )
    return data.downsampled(downsample)


def _read_history(sources: Sequence[Source], form: Format, keys: dict[str, Any]) -> History:
    def named(key: str) -> list[Column]:
        return _as_columns([] if keys[key] is None else keys[key], f"data.{key}", may_be_empty=True)

    columns = {
        "data.disturbances": named("disturbances"),
        "data.forecasts": _companions(keys["forecasts"], "data.forecasts"),
        "data.available": named("available"),
    }
    wanted = Wanted(
        [(key, column) for key, own in columns.items() for column in own],
        named("time"),
        named("item"),
        keys["tag"],
        keys["value"],
        form.time_format,
        form.decimal,
        has_missing=keys["missing"] is not None,
    )
    names = [*(column for _, column in wanted.columns), *wanted.time, *wanted.item, wanted.tag, wanted.value]
    tables = tables_of(sources, form, headings=[name for name in names if isinstance(name, str)])
    return read_history((keep_rows(table, dict(keys["keep"] or {})) for table in tables), wanted, keys)


def _companions(table: Mapping[str, Column] | None, key: str) -> list[Column]:
    if table is not None and not isinstance(table, Mapping):
        raise InputError(f"{key} must be a table that names a column for each signal, not {table!r:.60}")
    return _as_columns((table or {}).values(), key, may_be_empty=True)


def _beside(owners: tuple[str, ...], table: Mapping[str, Column] | None, values: Array, key: str) -> Array | None:
    """A column for each owner, with NaN for those that the table leaves out."""
    if not table:
        return None
    found = np.full((len(values), len(owners)), np.nan)
    found[:, [find_column(str(name), [[owner] for owner in owners], key) for name in table]] = values
    return found


def _index_clock(sources: Sequence[Source]) -> str | None:
    """The name of the index, where every source is a frame indexed by time. Business days leave no gaps."""
    names = set()
    for source in sources:
        if not isinstance(source, pd.DataFrame) or not isinstance(source.index, pd.DatetimeIndex | pd.TimedeltaIndex):
            return None
        if isinstance(source.index.freq, pd.offsets.BusinessDay):
            return None
        names.add(str(source.index.name or "index"))
    return names.pop() if len(names) == 1 else None


def tables_of(
    sources: Sequence[Source],
    form: Format,
    as_text: Mapping[str, Column | None] | None = None,
    wanted: Sequence[Column] = (),
    headings: Sequence[str] = (),
) -> Iterator[Table]:
    frames = [source for source in sources if isinstance(source, pd.DataFrame)]
    for count, frame in enumerate(frames, start=1):
        yield table_from_frame(frame, f"frame {count}")
    for path in expand([source for source in sources if not isinstance(source, pd.DataFrame)]):
        yield from tables_from_file(path, form, as_text, wanted or headings, headings)


def _names(table: Table, given: list[list[Column]], found: list[list[int]]) -> list[tuple[str, ...]]:
    """The user's name for each column; for one given by number, its header or else x1, u1, d1 and so on."""
    headers = [table.name(column) for group in found for column in group]

    def name(column: Column, position: int, fallback: str) -> str:
        header = table.name(position)
        if isinstance(column, str):
            return column
        return header if header and headers.count(header) == 1 else fallback

    return [
        tuple(name(*pair, f"{letter}{i + 1}") for i, pair in enumerate(zip(columns, positions, strict=True)))
        for letter, columns, positions in zip("xudr", given, found, strict=True)
    ]


def _refuse_moved_columns(source: str, earlier: list[tuple[str, ...]], own: list[tuple[str, ...]]) -> None:
    before = [name for group in earlier for name in group]
    now = [name for group in own for name in group]
    for old, new in zip(before, now, strict=False):
        if old != new and new in before:
            raise InputError(f"{source} has {new!r} where the first file has {old!r}; give the columns by name")


def _refuse_mixed_steps(parts: dict[str, Stretches]) -> None:
    steps = {source: part.step for source, part in parts.items() if part.step}
    if steps and max(steps.values()) > 1.1 * min(steps.values()):
        slow = max(steps, key=steps.__getitem__)
        fast = min(steps, key=steps.__getitem__)
        raise InputError(
            f"{fast} is sampled every {steps[fast]:.6g} but {slow} every {steps[slow]:.6g} (data.time); "
            "one model cannot describe both"
        )
