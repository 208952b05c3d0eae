"""Draft a problem file that runs as it is."""

import os
import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..identification.excitation import followers
from ..identification.fit import STEPS_PER_UNKNOWN
from ..logs.assembly import needed_step
from ..logs.delimited import Format
from ..logs.formats import tables_from_file
from ..logs.long_form import keep_rows
from ..logs.reader import expand, read_logs
from ..logs.signals import Keys
from ..logs.trajectories import Trajectories
from ..support.toml_text import toml
from .pace import Pace, choose_pace
from .roles import DISTURBANCE, judge
from .structure import Candidate, Roles, structure

_MOST_JUDGED = 10  # signals; more than that are surely not all wanted
_MOST_LEVELS = 7  # an input that took no more values than these may have no others


@dataclass(frozen=True)
class Wishes:
    """What the user has already decided."""

    roles: Roles
    form: Format
    no_time: bool = False
    horizon: int | None = None
    downsample: int | None = None
    step: float | str | None = None
    keep: dict[str, object] = field(default_factory=dict)
    command: str = "drsls init LOG"  # as typed, less the roles


@dataclass(frozen=True, eq=False)
class Draft:
    text: str
    roles: Roles
    step: float | str | None
    pace: Pace
    choices: list[str]  # what was chosen, and why
    notes: tuple[str, ...]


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


def _assign(roles: Roles, columns: list[Candidate], read: Callable[[Roles], Trajectories], command: str) -> Roles:
    """Give the free signals their roles, or ask. Roles that were given are complete."""
    given = [Candidate(key, str(key), 0) for key in (*roles.states, *roles.inputs)]
    taken = {str(key).casefold() for key in (*roles.states, *roles.inputs, *roles.disturbances)}
    columns = [column for column in columns if str(column.key).casefold() not in taken]
    free = [column for column in columns if column.is_signal]
    if roles.states and roles.inputs:  # a measured disturbance can only help, and its name is plain enough
        return replace(
            roles, disturbances=roles.disturbances or [one.key for one in free if DISTURBANCE.search(one.name)]
        )
    signals, guess = given + free, roles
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
    listed = list(dict.fromkeys([*guess.inputs, *guess.states, *(one.key for one in free + columns)]))
    measured, moved = (shlex.join(map(str, keys)) or "COLUMN" for keys in (guess.states, guess.inputs))
    raise InputError(
        "cannot tell which signals are measured and which are set; name them with --states and --inputs. These could "
        f"serve, the likeliest inputs first: {str(listed)[1:-1] or 'none'}. For example: {command} --states {measured} "
        f"--inputs {moved}"
    )


def draft_problem(logs: Sequence[str], target: Path, wishes: Wishes) -> Draft:
    """The draft that is to be saved at `target`."""
    paths, form, keep = expand(logs), wishes.form, wishes.keep or None
    asked = [*wishes.roles.states, *wishes.roles.inputs]
    tables = [keep_rows(table, wishes.keep) for path in paths for table in tables_from_file(path, form, None, asked)]

    def step_for(roles: Roles) -> float | str | None:
        keys = Keys(roles.run, roles.time, roles.tag, roles.value, form.time_format)
        return wishes.step or needed_step(tables, keys, [*roles.states, *roles.inputs, *roles.disturbances])

    def read(roles: Roles) -> Trajectories:
        return read_logs(paths, **vars(roles), **vars(form), step=step_for(roles), keep=keep)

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
    step, logged = step_for(roles), read(roles)
    pace = choose_pace(logged, wishes.horizon, wishes.downsample)
    data = logged.downsampled(pace.downsample)
    data.window_starts(pace.horizon, pace.horizon)  # refuses a horizon that the log cannot serve
    if (steps := data.leads_on.sum()) < (needed := STEPS_PER_UNKNOWN * (len(data.columns) + 1)):
        raise InputError(f"{tables[0].source} is too short: it has {steps} steps, and a fit needs at least {needed}")
    choices = _choices(logged, step, pace)
    settings = {"files": [_seen_from(target, path) for path in paths], **vars(form), "keep": keep}
    unused = [one.key for one in columns if one.key not in [*roles.states, *roles.inputs, *roles.disturbances]]
    lines = _heading(logged, pace, choices) + _data(roles, settings, step, pace, unused) + _design(logged, data)
    return Draft("\n".join(lines) + "\n", roles, step, pace, choices, (*data.notes, *followers(data)))


def _choices(logged: Trajectories, step: float | str | None, pace: Pace) -> list[str]:
    def lasting(steps: int) -> str:
        return f"{steps} logged steps" + (
            f" ({steps * logged.step:.4g} in data.time's unit, or seconds)" if logged.step else ""
        )

    found = [] if step is None else [f"step = {step}, since the signals do not share one even clock"]
    if (m := len(logged.inputs)) < len(logged.states):
        found.append(f"to track {list(logged.states[:m])}, since each input can hold one state; cost.Q changes that")
    seen = "the log does not show how long the plant takes to respond"
    if pace.response:
        seen = f"the plant takes about {lasting(pace.response)} to respond"
    short = "" if pace.spans else ". The log is too short for more; a longer one would allow it"
    span = lasting(pace.downsample * pace.horizon)
    return [*found, f"downsample = {pace.downsample} and horizon = {pace.horizon}, which span {span}; {seen}{short}"]


def _heading(logged: Trajectories, pace: Pace, choices: list[str]) -> list[str]:
    n, m, last = len(logged.states), len(logged.inputs), logged.transitions()[-1]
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


def _design(logged: Trajectories, data: Trajectories) -> list[str]:
    n, m = len(data.states), len(data.inputs)
    mean, spread, _ = data.moments
    inputs = logged.values[logged.transitions(), n : n + m]
    weights = [[float(f"{weight:.3g}") for weight in row] for row in np.diag(1 / spread[:n])[:m]]
    seen = zip(data.inputs, map(np.unique, inputs.T), strict=True)
    levels = {name: values for name, values in seen if len(values) <= _MOST_LEVELS}
    return [
        "",
        "[model]",
        "fit = true  # or give A, B, error_A and error_B",
        'lags = "auto"',
        'delay = "auto"',
        'curves = "auto"',
        "confidence = 0.9",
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
        *([f"# levels = {toml(levels)}  # if it can take no others; for `drsls run`"] if levels else []),
        "",
        "# [[constraints]]  # the worst beta share of runs stays within this on average",
        '# name = "limit"',
        "# beta = 0.2",
        "# per_step = true",
        f"# upper = {toml({data.states[0]: logged.values[:, 0].max()})}",
    ]
