"""Draft a problem file that runs as it is."""

import os
import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ...data.assembly import needed_step
from ...data.delimited import Format
from ...data.formats import tables_from_file
from ...data.long_form import keep_rows
from ...data.names import loop_part, set_point_columns
from ...data.reader import expand, read_logs
from ...data.signals import KeyColumns
from ...data.table import Column
from ...data.trajectories import Trajectories
from ...errors import InputError
from ...model.fit import STEPS_PER_UNKNOWN
from ...support.arrays import Array
from ...support.durations import lasting
from ...support.toml_text import toml
from ..model_keys import stated_signs
from ..readings import sensor_ranges, trusted, wrapping
from .pace import Pace, choose_pace
from .roles import DISTURBANCE, judge
from .structure import OfferedColumn, Roles, constant_columns, structure

_MOST_JUDGED = 10  # signals; more than that are surely not all wanted
_MOST_LEVELS = 7  # an input that took no more values than these may have no others
_OFTEN, _LEAST_SWITCHES = 0.15, 12  # inputs that are on for less, or switch less, may have missed each other by chance


@dataclass(frozen=True)
class Decided:
    """What the user has already decided."""

    roles: Roles
    form: Format
    no_time: bool = False
    horizon: int | None = None
    downsample: int | None = None
    step: float | str | None = None
    keep: dict[str, object] = field(default_factory=dict)
    signs: dict[str, dict[str, int]] = field(default_factory=dict)
    command: str = "drsls init LOG"  # as typed, less the roles


@dataclass(frozen=True, eq=False)
class Draft:
    text: str
    roles: Roles
    step: float | str | None
    pace: Pace
    choices: list[str]  # what was chosen, and why
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def _rounded(values: Any, spreads: Any) -> list[float]:
    """To a thousandth of each column's spread, which keeps 101325.2 Pa and shortens 21.3333333."""
    return [
        round(float(value), 3 - int(np.floor(np.log10(spread)))) for value, spread in zip(values, spreads, strict=True)
    ]


def _seen_from(target: Path, path: Path) -> str:
    try:
        seen = Path(os.path.relpath(path.resolve(), target.resolve().parent))
    except ValueError:  # Windows has no relative path to another drive
        seen = path.resolve()
    return seen.as_posix()


def _assign(roles: Roles, columns: list[OfferedColumn], read: Callable[[Roles], Trajectories], command: str) -> Roles:
    """Give the free signals their roles, or ask. Roles that were given are complete."""
    given = [OfferedColumn(key, str(key), 0) for key in (*roles.states, *roles.inputs)]
    taken = {str(key).casefold() for key in (*roles.states, *roles.inputs, *roles.disturbances)}
    columns = [column for column in columns if str(column.key).casefold() not in taken]
    free = [column for column in columns if column.is_signal]
    by_part = {part: [one.key for one in free if loop_part(one.name)[1] == part] for part in ("pv", "op")}
    if (roles.states or by_part["pv"]) and (roles.inputs or by_part["op"]):  # a control system's own tags
        roles = replace(roles, states=roles.states or by_part["pv"], inputs=roles.inputs or by_part["op"])
        free = [one for one in free if one.key not in [*roles.states, *roles.inputs]]
    if roles.states and roles.inputs:  # a measured disturbance can only help, and its name is plain enough
        return replace(
            roles, disturbances=roles.disturbances or [one.key for one in free if DISTURBANCE.search(one.name)]
        )
    signals = given + free
    guess = roles
    has_reason = False
    if 1 < len(signals) <= _MOST_JUDGED:
        most = max(one.readings for one in signals)
        order = sorted(signals, key=lambda one: 2 * one.readings < most)  # the first lends its clock to the rest
        data = read(replace(roles, states=[order[0].key], inputs=[one.key for one in order[1:]], disturbances=[]))
        stated = ([order.index(one) for one in given if one.key in keys] for keys in (roles.states, roles.inputs))
        found = judge(data, [one.name for one in order], *stated)
        states, inputs, outside = (
            [one.key for one in order if order.index(one) in part]
            for part in (found.states, found.inputs, found.disturbances)
        )
        guess = replace(roles, states=states, inputs=inputs, disturbances=roles.disturbances or outside)
        if found.is_clear:
            return guess
        has_reason = found.has_reason
    listed = list(dict.fromkeys([*guess.inputs, *guess.states, *(one.key for one in free + columns)]))
    shown = guess if has_reason else roles
    measured, moved = (shlex.join(map(str, keys)) or "COLUMN" for keys in (shown.states, shown.inputs))
    history = ". A history of demand alone needs model.equations; see `drsls example stock`" * (len(listed) == 1)
    raise InputError(
        f"cannot tell which signals are measured and which are set; name them with --states and --inputs. These could "
        f"serve, the likeliest inputs first: {str(listed)[1:-1] or 'none'}. For example: {command} --states {measured} "
        f"--inputs {moved}{history}"
    )


@dataclass(frozen=True, eq=False)
class Reading:
    paths: Sequence[Path]
    roles: Roles
    set_points: dict[str, str]
    unused: list[Column]
    step: float | str | None
    logged: Trajectories


def read_as_drafted(logs: Sequence[str], wishes: Decided) -> Reading:
    """With whatever the user has left open guessed from the columns."""
    paths = expand(logs)
    form = wishes.form
    keep = wishes.keep or None
    asked = [*wishes.roles.states, *wishes.roles.inputs]
    tables = [keep_rows(table, wishes.keep) for path in paths for table in tables_from_file(path, form, None, asked)]

    def step_for(roles: Roles) -> float | str | None:
        keys = KeyColumns(roles.run, roles.time, roles.tag, roles.value, form.time_format)
        return wishes.step or needed_step(tables, keys, [*roles.states, *roles.inputs, *roles.disturbances])

    def read(roles: Roles, set_points: dict[str, str] | None = None) -> Trajectories:
        return read_logs(paths, **vars(roles), **vars(form), step=step_for(roles), keep=keep, set_points=set_points)

    def read_to_judge(roles: Roles) -> Trajectories:
        """A grid would smooth the inputs and hide what drives what, so whole rows are taken as they are."""
        if len(tables) == 1 and roles.tag is None and step_for(roles) is not None:
            with suppress(InputError):  # each row may hold only the signals that changed
                rows = read_logs(paths, **vars(replace(roles, time=None)), **vars(form), keep=keep)
                if 2 * rows.leads_on.sum() > len(tables[0].frame):
                    return rows
        return read(roles)

    found, columns = structure(tables, wishes.roles, wishes.no_time)
    roles = _assign(found, columns, read_to_judge, wishes.command)
    unused = [one.key for one in columns if one.key not in [*roles.states, *roles.inputs, *roles.disturbances]]
    full = [
        one.key for one in columns if one.key in unused and one.readings == max(other.readings for other in columns)
    ]
    set_points = set_point_columns(roles.states, full + constant_columns(tables[0]) * (len(tables) == 1))
    unused = [key for key in unused if key not in set_points.values()]
    return Reading(paths, roles, set_points, unused, step_for(roles), read(roles, set_points))


def draft_problem(logs: Sequence[str], target: Path, wishes: Decided) -> Draft:
    """The draft that is to be saved at `target`."""
    reading = read_as_drafted(logs, wishes)
    roles = reading.roles
    step = reading.step
    logged = reading.logged
    sound = trusted(logged, sensor_ranges(None, logged), "drop")
    pace = choose_pace(sound, wishes.horizon, wishes.downsample, stated_signs(wishes.signs, logged))
    data = logged.downsampled(pace.downsample)
    data.window_starts(pace.horizon, pace.horizon)  # refuses a horizon that the log cannot serve
    if (steps := data.leads_on.sum()) < (needed := STEPS_PER_UNKNOWN * (len(data.columns) + 1)):
        raise InputError(f"{reading.paths[0]} is too short: it has {steps} steps, and a fit needs at least {needed}")
    choices = _choices(logged, step, pace)
    settings = {"files": [_seen_from(target, path) for path in reading.paths], **vars(wishes.form)}
    settings |= {"keep": wishes.keep or None, "set_points": reading.set_points or None}
    choices += [f"{name!r} as the set point of {output!r} in the log" for output, name in reading.set_points.items()]
    lines = (
        _heading(logged, pace, choices)
        + _data(roles, settings, step, pace, reading.unused)
        + _design(logged, data, wishes.signs)
    )
    return Draft("\n".join(lines) + "\n", roles, step, pace, choices, data.notes, (*wrapping(logged), *pace.warnings))


def _choices(logged: Trajectories, step: float | str | None, pace: Pace) -> list[str]:
    def time(rows: int) -> str:
        return lasting(rows, logged.step, logged.in_seconds)

    found = [] if step is None else [f"step = {step}, since the signals do not share one even clock"]
    if (m := len(logged.inputs)) < len(logged.states):
        found.append(f"to track {list(logged.states[:m])}, since each input can hold one output; cost.Q changes that")
    seen = "the log does not show how long the plant takes to respond"
    if pace.integrators:
        seen = f"the input integrates into {' and '.join(map(repr, pace.integrators))}, as far as the log shows"
    elif pace.response:
        seen = f"the plant takes about {time(pace.response)} to respond" + ", which is longer" * (not pace.spans)
    pacing = f"downsample = {pace.downsample} and horizon = {pace.horizon}: a step of {time(pace.downsample)}"
    return [*found, f"{pacing}, and a plan of {time(pace.downsample * pace.horizon)}; {seen}"]


def _heading(logged: Trajectories, pace: Pace, choices: list[str]) -> list[str]:
    n = len(logged.states)
    m = len(logged.inputs)
    last = logged.transitions()[-1]
    return [
        "# A first draft from `drsls init`. Check the columns' roles, then set x0, x_ref and the limits.",
        "# `drsls inspect` shows what is read and fitted, `drsls solve` designs, and `drsls run` controls.",
        *(f"# Chosen: {choice}." for choice in choices),
        f"horizon = {pace.horizon}  # steps to look ahead",
        f"x0 = {toml(logged.values[last + 1, :n])}  # the start; this is the last state logged",
        f"u0 = {toml(logged.values[last, n : n + m])}  # the input before it",
    ]


def _data(roles: Roles, settings: dict[str, Any], step: float | str | None, pace: Pace, unused: list[Any]) -> list[str]:
    def optional(key: str, value: Any, example: str, remark: str) -> str:
        return f"{key} = {toml(value)}  # {remark}" if value else f"# {key} = {example}  # {remark}"

    return [
        "",
        "[data]",
        *(f"{key} = {toml(value)}" for key, value in settings.items() if value is not None),
        *(
            [f"tag = {toml(roles.tag)}  # long form: each row's signal", f"value = {toml(roles.value)}"]
            if roles.tag
            else []
        ),
        f"states = {toml(roles.states)}  # what is measured",
        f"inputs = {toml(roles.inputs)}  # what the controller sets",
        optional("disturbances", roles.disturbances, "[]", "measured, but not controlled"),
        optional("time", roles.time, '"time"', "shows gaps and rows out of order"),
        optional("run", roles.run, '"run"', "tells the runs in one file apart"),
        optional("step", step, '"15min"', "puts every signal on one grid"),
        optional(
            "downsample", pace.downsample * (pace.downsample > 1), "5", "the controller acts once in so many rows"
        ),
        *([f"# Signals left out: {toml(unused[:20])}"] if unused else []),
    ]


def _never_together(names: Sequence[str], inputs: Array) -> list[list[str]]:
    """Pairs of inputs that were each often above their lower end, but never both at once."""
    is_on = inputs > inputs.min(axis=0)
    share = is_on.mean(axis=0)
    switches = np.count_nonzero(np.diff(is_on, axis=0), axis=0)
    often = np.flatnonzero((share > _OFTEN) & (switches >= _LEAST_SWITCHES)).tolist()
    return [[names[i], names[j]] for i, j in combinations(often, 2) if not (is_on[:, i] & is_on[:, j]).any()]


def _design(logged: Trajectories, data: Trajectories, signs: dict[str, dict[str, int]]) -> list[str]:
    n = len(data.states)
    m = len(data.inputs)
    mean, spread, _ = data.moments
    inputs = logged.values[logged.transitions(), n : n + m]
    weights = [[float(f"{weight:.3g}") for weight in row] for row in np.diag(1 / spread[:n])[:m]]
    seen = zip(data.inputs, map(np.unique, inputs.T), strict=True)
    levels = {name: values for name, values in seen if len(values) <= _MOST_LEVELS}
    apart = _never_together(data.inputs, inputs)
    outputs = logged.values[:, :n]
    return [
        "",
        "[model]",
        "fit = true  # or give A, B, error_A and error_B",
        'lags = "auto"',
        'delay = "auto"',
        'curves = "auto"',
        "confidence = 0.9",
        *[f"signs = {toml(signs)}"] * bool(signs),
        "",
        "[ambiguity]",
        'bound = "sampled"  # statistical; "sharp" is a proof, for a plant whose whole state is measured',
        "",
        "[cost]  # the sum over the steps of |Q (x - x_ref)|",
        f"x_ref = {toml(_rounded(mean[:n], spread[:n]))}  # the target; this is the logged mean",
        f"Q = {toml(weights)}",
        "",
        "[actuators]  # hard limits; these are the logged range",
        f"lower = {toml(dict(zip(data.inputs, inputs.min(axis=0), strict=True)))}",
        f"upper = {toml(dict(zip(data.inputs, inputs.max(axis=0), strict=True)))}",
        *[f"exclusive = {toml(apart)}  # the log never has both on; for `drsls run`"] * bool(apart),
        *([f"# levels = {toml(levels)}  # if it can take no others; for `drsls run`"] if levels else []),
        "",
        "# [[constraints]]  # the worst beta share of runs stays within these on average; they are the logged range",
        '# name = "limit"',
        "# beta = 0.2",
        "# per_step = true",
        f"# lower = {toml(dict(zip(data.states, outputs.min(axis=0), strict=True)))}",
        f"# upper = {toml(dict(zip(data.states, outputs.max(axis=0), strict=True)))}",
    ]
