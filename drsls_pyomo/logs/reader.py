"""Read any number of files or frames into one set of trajectories."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .delimited import Format, table_from_file
from .stretches import Stretches, split_runs
from .table import Column, Table, table_from_frame
from .trajectories import Trajectories


def expand(patterns: Sequence[str | os.PathLike[str]], folder: Path = Path()) -> list[Path]:
    """The files behind paths and globs, relative to `folder`. A file that is named twice counts once."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        literal = folder / Path(pattern).expanduser()
        names = glob.iglob(str(Path(pattern).expanduser()), root_dir=folder, recursive=True)  # noqa: PTH207
        globbed = (folder / name for name in names if (folder / name).is_file())
        matches = [literal] if literal.exists() else sorted(globbed)
        if not matches:
            raise InputError(f"data.files: no file matches {literal}")
        for match in matches:
            found.setdefault(match.resolve(), match)
    return list(found.values())


def _as_columns(columns: Any, key: str, may_be_empty: bool = False) -> list[Column]:
    listed = [columns] if isinstance(columns, str | int) else list(columns)
    if any(isinstance(column, bool) or not isinstance(column, str | int) for column in listed):
        raise InputError(f"{key} must list columns by name or by number from 1, not {columns!r}")
    if not listed and not may_be_empty:
        raise InputError(f"{key} must list at least one column")
    return listed


def read_logs(
    sources: Any,
    *,
    states: Sequence[Column],
    inputs: Sequence[Column],
    run: Column | None = None,
    time: Column | None = None,
    disturbances: Sequence[Column] = (),
    downsample: int = 1,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    time_format: str | None = None,
) -> Trajectories:
    """Read paths, globs or pandas frames (one, or a list).

    The arguments are the problem file's `data` keys.
    """
    if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\n\r'):
        raise InputError(
            f'data.separator must be one ASCII character (" " for runs of spaces), not {separator!r}'
        )
    if decimal not in (None, ".", ","):
        raise InputError(f'data.decimal must be "." or ",", not {decimal!r}')
    form = Format(separator, decimal, encoding, header, sheet, time_format)
    groups = {
        "data.states": _as_columns(states, "data.states"),
        "data.inputs": _as_columns(inputs, "data.inputs"),
        "data.disturbances": _as_columns(disturbances, "data.disturbances", may_be_empty=True),
    }
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not listed or not all(isinstance(source, str | os.PathLike | pd.DataFrame) for source in listed):
        raise InputError("data.files must list at least one path, glob or pandas frame, and nothing else")
    frames = [source for source in listed if isinstance(source, pd.DataFrame)]
    paths = expand([source for source in listed if not isinstance(source, pd.DataFrame)])

    parts: dict[str, Stretches] = {}
    notes: list[str] = []
    names: list[tuple[str, ...]] = []
    for count, source in enumerate([*frames, *paths], start=1):
        table = (
            table_from_file(source, form, run)
            if isinstance(source, Path)
            else table_from_frame(source, f"frame {count}")
        )
        found = [[table.find(column, key) for column in columns] for key, columns in groups.items()]
        run_column = None if run is None else table.find(run, "data.run")
        time_column = None if time is None else table.find(time, "data.time")
        columns = [column for group in found for column in group]
        taken = [*columns, run_column, time_column]
        if twice := [column for column in taken if column is not None and taken.count(column) > 1]:
            raise InputError(
                f"{table.source}: column {table.name(twice[0]) or twice[0] + 1!r} is used twice in [data]"
            )
        own = _names(table, list(groups.values()), found)
        _refuse_moved_columns(table.source, names, own)
        names = names or own
        parts[table.source] = split_runs(table, columns, len(found[0]), run_column, time_column, time_format)
        notes += table.notes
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
    return Trajectories(
        values, np.flatnonzero(first), runs, names[0], names[1], names[2], tuple(notes), numbers
    ).downsampled(downsample)


def _names(table: Table, given: list[list[Column]], found: list[list[int]]) -> list[tuple[str, ...]]:
    """The user's name for each column; for one given by number, its header or else x1, u1, d1 and so on."""
    headers = [table.name(column) for group in found for column in group]

    def name(column: Column, position: int, fallback: str) -> str:
        header = table.name(position)
        return (
            column
            if isinstance(column, str)
            else header
            if header and headers.count(header) == 1
            else fallback
        )

    return [
        tuple(name(*pair, f"{letter}{i + 1}") for i, pair in enumerate(zip(columns, positions, strict=True)))
        for letter, columns, positions in zip("xud", given, found, strict=True)
    ]


def _refuse_moved_columns(source: str, earlier: list[tuple[str, ...]], own: list[tuple[str, ...]]) -> None:
    before, now = [name for group in earlier for name in group], [name for group in own for name in group]
    for old, new in zip(before, now, strict=False):
        if old != new and new in before:
            raise InputError(
                f"{source} has {new!r} where the first file has {old!r}; give the columns by name"
            )


def _refuse_mixed_steps(parts: dict[str, Stretches]) -> None:
    steps = {source: part.step for source, part in parts.items() if part.step}
    if steps and max(steps.values()) > 1.1 * min(steps.values()):
        slow, fast = max(steps, key=steps.__getitem__), min(steps, key=steps.__getitem__)
        raise InputError(
            f"{fast} is sampled every {steps[fast]:.6g} but {slow} every {steps[slow]:.6g} (data.time); "
            "one model cannot describe both"
        )
