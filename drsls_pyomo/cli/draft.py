"""Draft a problem file for a log: guess the columns' roles, and fill in settings that run as they are."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..logs.delimited import Format, table_from_file
from ..logs.reader import expand, read_logs
from ..logs.table import Column, Table
from ..logs.trajectories import Trajectories
from ..support.arrays import Array

_SAMPLE_CAP = 50
_TIME = re.compile(
    r"time|date|stamp|epoch|zeit|^(k|step|index|sample|sec(onds)?|min(utes)?)\b|(?-i:^t\b)", re.IGNORECASE
)
_RUN = re.compile(
    r"^(run|traj(ectory)?|experiment|exp|batch|episode|trial|test)([\s_]?(id|no\.?|number))?$", re.IGNORECASE
)
_INPUT = re.compile(
    r"^[uq]_?\d*\b|^p[a-z]?\b|input|heater|power|valve|pump|fan|command|cmd|duty|pwm|torque|force|throttle",
    re.IGNORECASE,
)
_DISTURBANCE = re.compile(r"^d_?\d*\b|^ta\b|ambient|outdoor|outside|disturb|solar|wind", re.IGNORECASE)
_SET_POINT = re.compile(r"set[\s_]?point|^sp\d*\b|reference|target", re.IGNORECASE)


@dataclass
class Roles:
    states: list[Column]
    inputs: list[Column]
    disturbances: list[Column]
    run: Column | None
    time: Column | None


def _label(table: Table, column: int) -> Column:
    """The column's name where that finds it again, and otherwise its number."""
    try:
        return name if (name := table.name(column)) and table.find(name, "") == column else column + 1
    except InputError:
        return column + 1


def _numeric_columns(table: Table) -> dict[int, Array]:
    found = {}
    for column in range(len(table.names)):
        values, words = table.numbers(column)
        known = values[np.isfinite(values)]
        if len(known) > max(words.sum(), 0.3 * len(values)):
            found[column] = known
    return found


def _counts_up(values: Array) -> bool:
    steps = np.diff(values)
    usual = np.median(steps) if len(steps) else 0
    return bool(usual > 0 and (np.abs(steps - usual) <= 0.2 * usual).mean() >= 0.75)


def _roughness(values: Array) -> float:
    """Large for a signal that jumps, or is held for long, as inputs are."""
    steps = np.diff(values)
    return float(steps.std() / values.std() + (steps == 0).mean())


def guess_roles(table: Table, given: Roles) -> Roles:
    numeric = _numeric_columns(table)
    stated = [*given.states, *given.inputs, *given.disturbances, given.run, given.time]
    taken = {table.find(column, "the options") for column in stated if column is not None}
    free = [column for column in range(len(table.names)) if column not in taken]

    def claim(columns: Sequence[int]) -> list[Column]:
        free[:] = [column for column in free if column not in columns]
        return [_label(table, column) for column in columns]

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [column for column in free if pattern.search(table.name(column))]

    def is_clock(column: int) -> bool:
        if column in numeric:
            return _counts_up(numeric[column]) or (
                column in named(_TIME) and (np.diff(numeric[column]) > 0).mean() > 0.6
            )
        cells = table.frame[column].dropna().astype(str).head(200)
        return bool(
            len(cells)
            and cells.str.contains(r"\d[:/.-]\d").mean() > 0.8
            and cells.nunique() > 0.5 * len(cells)
        )

    run = given.run or next(iter(claim(named(_RUN)[:1])), None)
    clocks = [column for column in dict.fromkeys([*named(_TIME), *free]) if is_clock(column)]
    time = given.time or next(iter(claim(clocks)), None)
    claim(clocks + named(_SET_POINT))
    claim([column for column in free if column not in numeric or np.ptp(numeric[column]) == 0])
    disturbances = given.disturbances or claim(named(_DISTURBANCE))
    inputs = given.inputs or (claim(named(_INPUT)) if given.states or len(named(_INPUT)) < len(free) else [])
    if not inputs and free:
        inputs = claim([max(free, key=lambda column: _roughness(numeric[column]))])
    states = given.states or claim(list(free))
    if not states or not inputs:
        raise InputError(
            f"{table.source}: found too few varying columns for a state and an input; "
            "name them with --states and --inputs"
        )
    return Roles(states, inputs, disturbances, run, time)


def _toml(value: Any) -> str:
    if isinstance(value, np.ndarray | list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    return (
        f"{value:.6g}"
        if isinstance(value, float)
        else json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    )


def draft_problem(
    logs: Sequence[str], target: Path, given: Roles, horizon: int | None, form: Format
) -> tuple[str, Roles, Trajectories]:
    """The text of a problem file to be saved at `target`, the roles in it, and the data as it reads them."""
    paths = expand(logs)
    table = table_from_file(paths[0], form)
    roles = guess_roles(table, given)
    data = read_logs(paths, **vars(roles), **vars(form))
    n, m = len(data.states), len(data.inputs)
    horizon = horizon or int(np.clip(min(np.median(data.lengths) - 1, len(data.values) // 8), 1, 10))
    windows = len(data.window_starts(horizon, horizon)[0])
    states, inputs = data.values[:, :n], data.values[data.transitions(), n : n + m]
    weights = [
        np.diag(share / np.where(values.std(axis=0) > 0, values.std(axis=0), 1.0))
        for share, values in ((1, states), (0.05, inputs))
    ]
    listed = [*roles.states, *roles.inputs, *roles.disturbances, roles.run, roles.time]
    unused = [
        label
        for column in range(len(table.names))
        if (label := _label(table, column)) not in listed and column + 1 not in listed
    ]

    files = [Path(os.path.relpath(path.resolve(), target.resolve().parent)).as_posix() for path in paths]

    def optional(key: str, value: Any, example: str, remark: str) -> str:
        return f"{key} = {_toml(value)}  # {remark}" if value else f"# {key} = {example}  # {remark}"

    lines = [
        "# A first draft from `drsls init`. Check the columns' roles, "
        "then set x0, the references and the limits.",
        "# `drsls inspect` shows what is read and fitted, and `drsls solve` designs the controller.",
        f"horizon = {horizon}  # steps to control",
        f"x0 = {_toml(states[-1])}  # the starting state; this is the last one logged",
        "",
        "[data]",
        f"files = {_toml(files)}",
        f"states = {_toml(roles.states)}  # what is measured",
        f"inputs = {_toml(roles.inputs)}  # what the controller sets",
        optional("disturbances", roles.disturbances, "[]", "measured, but not controlled"),
        optional("time", roles.time, '"time"', "shows gaps and rows out of order"),
        optional("run", roles.run, '"run"', "tells the runs in one file apart"),
        "# downsample = 5  # keep every 5th state, if the log is much faster than the plant",
        optional(
            "max_samples",
            _SAMPLE_CAP * (windows > _SAMPLE_CAP),
            str(_SAMPLE_CAP),
            f"of {windows} windows; the rest are held out for `drsls validate`",
        ),
        *(f"{key} = {_toml(value)}" for key, value in vars(form).items() if value is not None),
        *([f"# Columns left out: {_toml(unused)}"] if unused else []),
        "",
        "[model]",
        "fit = true  # or give A, B, error_A and error_B",
        "confidence = 0.9  # that the error bounds cover the true plant",
        "",
        "[ambiguity]",
        'bound = "sharp"',
        'kappa = "cv"  # or a number, which is much quicker',
        "",
        "[cost]  # the sum over the steps of |Q (x - x_ref)| + |R (u - u_ref)|",
        f"x_ref = {_toml(states.mean(axis=0))}  # the target; this is the logged mean",
        f"u_ref = {_toml(inputs.mean(axis=0))}",
        f"Q = {_toml(weights[0])}",
        f"R = {_toml(weights[1])}",
        "",
        "[[constraints]]  # the worst beta share of runs stays within these on average",
        'name = "input range"  # as logged',
        "beta = 0.2",
        f"lower = {_toml(dict(zip(data.inputs, inputs.min(axis=0), strict=True)))}",
        f"upper = {_toml(dict(zip(data.inputs, inputs.max(axis=0), strict=True)))}",
        "",
        "# [[constraints]]",
        '# name = "state limit"',
        "# beta = 0.2",
        f"# upper = {_toml({data.states[0]: states[:, 0].max()})}",
    ]
    return "\n".join(lines) + "\n", roles, data
