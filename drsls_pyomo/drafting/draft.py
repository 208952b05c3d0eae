"""Draft a problem file that runs as it is."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..logs.delimited import Format
from ..logs.formats import tables_from_file
from ..logs.reader import expand, read_logs
from ..logs.trajectories import Trajectories
from .pace import Pace, choose_pace, grid_step
from .roles import Roles, assign, structure


@dataclass(frozen=True)
class Wishes:
    """What the user has already decided."""

    roles: Roles
    form: Format
    no_time: bool = False
    horizon: int | None = None
    downsample: int | None = None
    step: float | str | None = None


@dataclass(frozen=True, eq=False)
class Draft:
    text: str
    roles: Roles
    step: float | str | None
    pace: Pace
    choices: list[str]  # what was chosen, and why
    notes: tuple[str, ...]


def _toml(value: Any) -> str:
    if isinstance(value, np.ndarray | list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, float):
        return f"{value:.9g}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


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


def draft_problem(logs: Sequence[str], target: Path, wishes: Wishes) -> Draft:
    """The draft that is to be saved at `target`."""
    paths, form = expand(logs), wishes.form
    tables = [table for path in paths for table in tables_from_file(path, form)]

    def step_for(roles: Roles) -> float | str | None:
        return wishes.step or grid_step(tables, roles, form.time_format)

    def read(roles: Roles) -> Trajectories:
        return read_logs(paths, **vars(roles), **vars(form), step=step_for(roles))

    def read_to_judge(roles: Roles) -> Trajectories:
        """A grid would smooth the inputs and hide what drives what, so whole rows are taken as they are."""
        if len(tables) > 1 or roles.tag is not None or step_for(roles) is None:
            return read(roles)
        with suppress(InputError):  # each row may hold only the signals that changed
            rows = read_logs(paths, **vars(replace(roles, time=None)), **vars(form))
            if 2 * rows.leads_on.sum() > len(tables[0].frame):
                return rows
        return read(roles)

    found, free = structure(tables, wishes.roles, wishes.no_time)
    roles = assign(found, free, read_to_judge, tables[0].source)
    step, logged = step_for(roles), read(roles)
    pace = choose_pace(logged, wishes.horizon, wishes.downsample)
    data = logged.downsampled(pace.downsample)
    data.window_starts(pace.horizon, pace.horizon)  # refuses a horizon that the log cannot serve
    choices = _choices(logged, step, pace)
    settings = {"files": [_seen_from(target, path) for path in paths], **vars(form)}
    unused = [signal.key for signal in free if signal.key not in [*roles.states, *roles.inputs, *roles.disturbances]]
    lines = _heading(logged, pace, choices) + _data(roles, settings, step, pace, unused) + _design(logged, data)
    return Draft("\n".join(lines) + "\n", roles, step, pace, choices, data.notes)


def _choices(logged: Trajectories, step: float | str | None, pace: Pace) -> list[str]:
    def lasting(steps: int) -> str:
        return f"{steps} logged steps" + (
            f" ({steps * logged.step:.4g} in data.time's unit, or seconds)" if logged.step else ""
        )

    found = [] if step is None else [f"step = {step}, since the signals do not share one even clock"]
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
        f"x0 = {_toml(logged.values[last + 1, :n])}  # the start; this is the last state logged",
        f"u0 = {_toml(logged.values[last, n : n + m])}  # the input before it",
    ]


def _data(roles: Roles, settings: dict[str, Any], step: float | str | None, pace: Pace, unused: list[Any]) -> list[str]:
    def optional(key: str, value: Any, example: str, remark: str) -> str:
        return f"{key} = {_toml(value)}  # {remark}" if value else f"# {key} = {example}  # {remark}"

    return [
        "",
        "[data]",
        *(f"{key} = {_toml(value)}" for key, value in settings.items() if value is not None),
        *(
            [f"tag = {_toml(roles.tag)}  # long form: each row's signal", f"value = {_toml(roles.value)}"]
            if roles.tag
            else []
        ),
        f"states = {_toml(roles.states)}  # what is measured",
        f"inputs = {_toml(roles.inputs)}  # what the controller sets",
        optional("disturbances", roles.disturbances, "[]", "measured, but not controlled"),
        optional("time", roles.time, '"time"', "shows gaps and rows out of order"),
        optional("run", roles.run, '"run"', "tells the runs in one file apart"),
        optional("step", step, '"15min"', "puts every signal on one grid"),
        optional(
            "downsample", pace.downsample * (pace.downsample > 1), "5", "the controller acts once in so many rows"
        ),
        *([f"# Signals left out: {_toml(unused[:20])}"] if unused else []),
    ]


def _design(logged: Trajectories, data: Trajectories) -> list[str]:
    n, m = len(data.states), len(data.inputs)
    mean, spread, _ = data.moments
    inputs = logged.values[logged.transitions(), n : n + m]
    weights = [[float(f"{weight:.3g}") for weight in row] for row in np.diag(1 / spread[:n])[:m]]
    return [
        "",
        "[model]",
        "fit = true  # or give A, B, error_A and error_B",
        'lags = "auto"',
        'delay = "auto"',
        "confidence = 0.9",
        "",
        "[ambiguity]",
        'bound = "sampled"  # statistical; "sharp" is a proof, for a plant whose whole state is measured',
        "",
        "[cost]  # the sum over the steps of |Q (x - x_ref)|",
        f"x_ref = {_toml(_rounded(mean[:n], spread[:n]))}  # the target; this is the logged mean",
        f"Q = {_toml(weights)}" + ("  # only as many states as there are inputs can be held" if m < n else ""),
        "",
        "[actuators]  # hard limits; these are the logged range",
        f"lower = {_toml(dict(zip(data.inputs, inputs.min(axis=0), strict=True)))}",
        f"upper = {_toml(dict(zip(data.inputs, inputs.max(axis=0), strict=True)))}",
        "",
        "# [[constraints]]  # the worst beta share of runs stays within this on average",
        '# name = "limit"',
        "# beta = 0.2",
        "# per_step = true",
        f"# upper = {_toml({data.states[0]: logged.values[:, 0].max()})}",
    ]
